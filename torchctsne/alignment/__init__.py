"""Batch correction: taking the effects of a known factor out of the samples.

`mixture` is the statistical model. `choice` fits it under several assumptions, and takes the best `score`.
A `correction` does that on a `sample`. For each part of the prior, `factor` chains its corrections, and
`fitting` chains the parts. `aligner` is the public class. The tuning constants are in `constants`.
"""

from .aligner import Aligner, align_labels
from .anchors import Anchors
from .correction import Correction
from .encoding import Encoding
from .factor import FactorCorrections
from .legacy import FactorMoves, KernelWarp, LabelMoves, LocalSlopes, Procrustes
from .mixture import Mixture
from .model import Alignment
from .report import Outcome

PARTS = (
    *(Alignment, Anchors, Encoding, FactorCorrections, Correction, Mixture, Outcome),
    *(FactorMoves, LabelMoves, LocalSlopes, KernelWarp, Procrustes),
)
"""What a fitted `Aligner` is made of. Saved models hold these by their names and fields."""

__all__ = ["PARTS", "Aligner", "align_labels"]
