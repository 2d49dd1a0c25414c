"""Pictures of maps: on matplotlib axes, or as one linked page to explore."""

from typing import TYPE_CHECKING, Any

from torchctsne.plot._figures import embedding, laplacian_scores, side_by_side

if TYPE_CHECKING:
    from torchctsne.explorer._offline import Explorer

__all__ = ["Explorer", "embedding", "laplacian_scores", "side_by_side"]


def __getattr__(name: str) -> Any:
    """The page belongs to the explorer. Only its public name is here, and no picture needs it."""
    if name == "Explorer":
        from torchctsne.explorer._offline import Explorer

        return Explorer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
