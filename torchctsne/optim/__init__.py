"""The descent, and t-SNE's own optimiser."""

from .gains import GainsSGD

__all__ = ["GainsSGD"]
