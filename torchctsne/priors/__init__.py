"""What the reader already knows. Its public names are exported by `torchctsne` itself."""
