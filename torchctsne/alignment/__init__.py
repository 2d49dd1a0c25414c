"""Moving the rows of different labels onto each other.

`aligner` is the model. For each part of the prior, `factor` fits the `trend` and `slopes` of its numbers or
the moves of its `labels`. Those start from `shifts`, and follow the `correspondences` between the labels'
`centroids` as far as the `evidence` and the `mixing` support.
"""

from .aligner import Aligner, align_labels
from .anchors import Anchors
from .encoding import Encoding
from .factor import FactorMoves
from .labels import LabelMoves
from .model import Alignment
from .moves import KernelWarp, Procrustes
from .slopes import LocalSlopes

PARTS = (Alignment, Anchors, Encoding, FactorMoves, LabelMoves, LocalSlopes, KernelWarp, Procrustes)
"""What a fitted `Aligner` is made of. Saved models hold these by their names and fields."""

__all__ = ["PARTS", "Aligner", "align_labels"]
