import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_mutual_info_score

from torchctsne.datasets import make_synthetic


def centres(X, labels):
    return np.array([X[labels == label].mean(axis=0) for label in np.unique(labels)])


def test_default_is_the_papers_size():
    X, five, four = make_synthetic(random_state=0)
    assert (X.shape, X.dtype) == ((1000, 10), np.float32)
    assert (set(five), set(four)) == (set(range(5)), set(range(4)))


def test_geometry():
    X, five, four = make_synthetic(20_000, random_state=0)
    np.testing.assert_allclose(pdist(centres(X[:, :4], five)), 2.5, atol=0.01)
    np.testing.assert_allclose(np.sort(pdist(centres(X[:, 4:6], four))), [2] * 4 + [8**0.5] * 2, atol=0.01)
    np.testing.assert_allclose(X[(five == 0) & (four == 0)].std(axis=0), [0.1] * 6 + [1] * 4, rtol=0.1)
    assert adjusted_mutual_info_score(five, four) < 0.001


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_a_seed_fixes_the_data(seed):
    first, again, other = (make_synthetic(random_state=seed(value))[0] for value in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_wide_data_is_made_without_a_second_copy():
    tracemalloc.start()
    X, _, _ = make_synthetic(20_000, 128)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.25 * X.nbytes


@pytest.mark.parametrize("size", [{"n_samples": 0}, {"n_features": 5}])
def test_impossible_sizes_are_refused(size):
    with pytest.raises(ValueError, match=next(iter(size))):
        make_synthetic(**size)
