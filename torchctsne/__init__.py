"""Conditional t-SNE, LargeVis and UMAP in PyTorch: maps that discount what you already know.

The method, and the numbers of its equations, are those of Kang et al. (2019), arXiv:1905.10086.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import backends, datasets, metrics, optim, plot, scanpy  # noqa: F401
    from .affinity.fuzzy import fuzzy_affinities
    from .affinity.graph import Affinities
    from .affinity.initial import initial_embedding
    from .affinity.perplexity import perplexity_affinities
    from .alignment import Aligner, align_labels
    from .estimators.base import ConditionalEmbedding
    from .estimators.largevis import ConditionalLargeVis
    from .estimators.loading import load
    from .estimators.tsne import ConditionalTSNE
    from .estimators.umap import ConditionalUMAP
    from .explorer import Exploration, explore
    from .kernels import Gaussian, StudentT
    from .losses.batched import EdgeSampler
    from .losses.ctsne import CTSNELoss
    from .losses.largevis import LargeVisLoss
    from .losses.layout import LayoutLoss
    from .losses.pair_loss import PairLoss
    from .losses.pairs import pair_sum
    from .losses.sne import SNELoss
    from .losses.umap import UMAPLoss
    from .priors.base import MembershipPrior, Prior
    from .priors.continuous import ContinuousPrior
    from .priors.labels import LabelPrior

__version__ = "0.1.0"

__all__ = [
    "Affinities",
    "Aligner",
    "CTSNELoss",
    "ConditionalEmbedding",
    "ConditionalLargeVis",
    "ConditionalTSNE",
    "ConditionalUMAP",
    "ContinuousPrior",
    "EdgeSampler",
    "Exploration",
    "Gaussian",
    "LabelPrior",
    "LargeVisLoss",
    "LayoutLoss",
    "MembershipPrior",
    "PairLoss",
    "Prior",
    "SNELoss",
    "StudentT",
    "UMAPLoss",
    "align_labels",
    "explore",
    "fuzzy_affinities",
    "initial_embedding",
    "load",
    "pair_sum",
    "perplexity_affinities",
]

# Names are imported on first use, so that `torchctsne --help` does not wait for torch.
_HOMES = {
    "Affinities": "affinity.graph",
    "Aligner": "alignment",
    "CTSNELoss": "losses.ctsne",
    "ConditionalEmbedding": "estimators.base",
    "ConditionalLargeVis": "estimators.largevis",
    "ConditionalTSNE": "estimators.tsne",
    "ConditionalUMAP": "estimators.umap",
    "ContinuousPrior": "priors.continuous",
    "EdgeSampler": "losses.batched",
    "Exploration": "explorer",
    "Gaussian": "kernels",
    "LabelPrior": "priors.labels",
    "LargeVisLoss": "losses.largevis",
    "LayoutLoss": "losses.layout",
    "MembershipPrior": "priors.base",
    "PairLoss": "losses.pair_loss",
    "Prior": "priors.base",
    "SNELoss": "losses.sne",
    "StudentT": "kernels",
    "UMAPLoss": "losses.umap",
    "align_labels": "alignment",
    "explore": "explorer",
    "fuzzy_affinities": "affinity.fuzzy",
    "initial_embedding": "affinity.initial",
    "load": "estimators.loading",
    "pair_sum": "losses.pairs",
    "perplexity_affinities": "affinity.perplexity",
}
_MODULES = ("backends", "datasets", "metrics", "optim", "plot", "scanpy")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
