"""Three published losses as subclasses of `PairLoss`, each with a prior. The manual shows the same three."""

from typing import Any

import torch
from torch import Tensor

import torchctsne as ct


class NegTSNE(ct.PairLoss):
    """Neg-t-SNE (Damrich et al. 2023). A pair is an edge with odds w / (1 + d²). Use it with gamma=5."""

    def attraction(self, d2: Tensor, w: Tensor) -> Tensor:
        return torch.log1p((1 + d2) / w)

    def repulsion(self, d2: Tensor, w: Tensor) -> Tensor:
        return torch.log1p(w / (1 + d2))


class NCVis(ct.PairLoss):
    """NCVis (Artemenkov and Panov 2020), which divides those odds by a learned normaliser."""

    def __init__(self, P: Any, prior: ct.Prior | None = None) -> None:
        super().__init__(P, prior, gamma=5.0)
        self.log_z = torch.nn.Parameter(torch.zeros(()))

    def odds(self, d2: Tensor, w: Tensor) -> Tensor:
        return w / (1 + d2) / (self.gamma * self.log_z.exp())

    def attraction(self, d2: Tensor, w: Tensor) -> Tensor:
        return torch.log1p(1 / self.odds(d2, w))

    def repulsion(self, d2: Tensor, w: Tensor) -> Tensor:
        return torch.log1p(self.odds(d2, w))


class PaCMAPLike(ct.PairLoss):
    """The costs of PaCMAP's near and far pairs (Wang et al. 2021), without its mid-near pairs."""

    def attraction(self, d2: Tensor, w: Tensor) -> Tensor:
        return (1 + d2) / (11 + d2)

    def repulsion(self, d2: Tensor, w: Tensor) -> Tensor:
        return w / (2 + d2)
