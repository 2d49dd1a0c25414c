"""The studies of the ct-SNE paper, on the public API alone. Run them with ``python -m experiments``."""
