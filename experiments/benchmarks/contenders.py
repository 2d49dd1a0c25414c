"""Each library's fit at its defaults, with perplexity 30 and the given threads."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Mark = Callable[[], None]  # called when the descent begins


class Contender(NamedTuple):
    fit: Callable[[NDArray, NDArray, int, Mark], NDArray]
    module: str
    growth: float = 1.1  # its time grows about as n to this power; a grid has a large fixed cost

    @property
    def installed(self) -> bool:
        return find_spec(self.module) is not None


def marking(owner: Any, method: str, mark: Mark) -> None:
    """Make a peer's method announce its start."""
    original = getattr(owner, method)

    def marked(*args: Any, **kwargs: Any) -> Any:
        mark()
        return original(*args, **kwargs)

    setattr(owner, method, marked)


def ours(estimator: str, conditioned: bool = False, **options: Any) -> Contender:
    def fit(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
        import torchctsne
        from torchctsne.estimators import base

        model = getattr(torchctsne, estimator)(n_jobs=threads, random_state=0, verbose=False, **options)
        marking(base, "descend", mark)
        return model.fit_transform(X, labels if conditioned else None)

    return Contender(fit, "torchctsne")


def open_tsne(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    import openTSNE

    marking(openTSNE.TSNEEmbedding, "optimize", mark)
    return np.asarray(openTSNE.TSNE(n_jobs=threads, random_state=0).fit(X))


def scikit_learn(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    from sklearn.manifold import TSNE

    marking(TSNE, "_tsne", mark)
    return TSNE(n_jobs=threads, random_state=0).fit_transform(X)


def intelex(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    from sklearnex.manifold import TSNE

    marking(TSNE, "_daal_tsne", mark)
    return TSNE(n_jobs=threads, random_state=0).fit_transform(X)


def h2pack(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    from tsne_h2pack import TSNE, manifold

    marking(type(manifold.get_backend()), "fit_transform_with_knn_distances", mark)
    return TSNE(n_jobs=threads, random_state=0).fit_transform(X)


def torch_dr(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    from torchdr import TSNE

    marking(TSNE, "_init_embedding", mark)
    return np.asarray(TSNE(random_state=0).fit_transform(X))


def umap_learn(X: NDArray, labels: NDArray, threads: int, mark: Mark) -> NDArray:
    from umap import UMAP

    marking(UMAP, "_fit_embed_data", mark)
    return UMAP(n_jobs=threads).fit_transform(X)  # a seed would limit it to one thread


CONTENDERS = {
    "torchctsne": ours("ConditionalTSNE"),
    "torchctsne, labels": ours("ConditionalTSNE", conditioned=True),
    "torchctsne, labels, align": ours("ConditionalTSNE", conditioned=True, align=True),
    "openTSNE": Contender(open_tsne, "openTSNE", growth=0.6),
    "scikit-learn": Contender(scikit_learn, "sklearn"),
    "scikit-learn-intelex": Contender(intelex, "sklearnex"),
    "tsne-h2pack": Contender(h2pack, "tsne_h2pack"),
    "TorchDR": Contender(torch_dr, "torchdr", growth=2),
    "torchctsne UMAP": ours("ConditionalUMAP"),
    "umap-learn": Contender(umap_learn, "umap"),
}
