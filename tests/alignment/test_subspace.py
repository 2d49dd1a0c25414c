import numpy as np
import pytest
from reference import blobs

import torchctsne as ct


@pytest.fixture
def wide():
    """Rows in which 80 columns vary more than the others, and random labels."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 300)) * np.where(np.arange(300) < 80, 2, 0.3)
    X[:, :8] += blobs(1500, 8, gap=15)[0][:, :8]
    return X.astype(np.float32), rng.integers(3, size=1500)


def test_a_shift_that_the_leading_components_miss_is_removed(wide):
    X, labels = wide
    X[:, 200] += 1.5 * (labels == 1)
    X[:, 0] += 12 * (labels == 1)
    moved = ct.align_labels(X, labels).numpy()
    gaps = moved[labels == 1].mean(axis=0) - moved[labels != 1].mean(axis=0)
    assert abs(gaps[200]) < 0.3 and abs(gaps[0]) < 2


def test_means_that_differ_by_chance_move_nothing(wide):
    X, labels = wide
    np.testing.assert_array_equal(ct.align_labels(X, labels), X)
