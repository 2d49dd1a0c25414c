"""The loop of Kang et al., live: look at a map, select, see why, discount, and look again."""

from torchctsne.explorer._exploration import Exploration
from torchctsne.explorer._opening import explore

__all__ = ["Exploration", "explore"]
