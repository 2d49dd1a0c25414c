"""The graph over the input rows. Its public names are exported by `torchctsne` itself."""
