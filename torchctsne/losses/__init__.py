"""The objectives. Their public names are exported by `torchctsne` itself."""
