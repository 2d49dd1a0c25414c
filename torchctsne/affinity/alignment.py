"""Moving the rows of different labels onto each other."""

import torch
from torch import Tensor

from .._inputs import MatrixLike, as_points
from .._labels import Labels, encode_labels

ALIGNED_BETA = 0.1


def align_labels(X: MatrixLike, labels: Labels) -> Tensor:
    """Return X with each label's mean moved onto the mean of all rows."""
    points = as_points(X)
    points = points if isinstance(points, Tensor) else torch.from_numpy(points.toarray())
    codes = torch.from_numpy(encode_labels(labels, len(points))[0]).to(points.device)
    sums = points.new_zeros(int(codes.max()) + 1, points.shape[1]).index_add_(0, codes, points)
    return points - (sums / codes.bincount()[:, None])[codes] + points.mean(dim=0)
