"""Pictures of maps: on matplotlib axes, or as one linked page to explore."""

from torchctsne.plot._explorer import Explorer
from torchctsne.plot._figures import embedding, laplacian_scores, side_by_side

__all__ = ["Explorer", "embedding", "laplacian_scores", "side_by_side"]
