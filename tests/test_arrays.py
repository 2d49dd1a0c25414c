import numpy as np
import pytest

from torchctsne import _arrays


@pytest.mark.parametrize("seed", range(8))
def test_medians_and_extremes_are_numpys(seed, monkeypatch):
    monkeypatch.setattr(_arrays, "_IN_CACHE", 20)
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1 + 7 * seed, rng.integers(1, 9))).astype("f4" if seed % 3 else "f8")
    X.flags.writeable = False
    np.testing.assert_array_equal(_arrays.median_row(X), np.median(X, axis=0), strict=True)
    for axis in (None, 0):
        np.testing.assert_array_equal(_arrays.extremes(X, axis), [X.min(axis), X.max(axis)])


def test_ranges_follow_each_other():
    assert _arrays.ranges(np.array([7, 3, 2]), np.array([2, 0, 3])).tolist() == [7, 8, 2, 3, 4]
