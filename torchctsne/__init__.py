"""Conditional t-SNE, LargeVis and UMAP in PyTorch."""

__version__ = "0.1.0"
