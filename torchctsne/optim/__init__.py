"""The descent of the estimators, for any loss, and t-SNE's own optimiser."""

from .descent import descend
from .gains import GainsSGD

__all__ = ["GainsSGD", "descend"]
