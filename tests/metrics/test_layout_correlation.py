import numpy as np
import pytest
import scipy.sparse as sp

from torchctsne.metrics import layout_correlation

X = np.random.default_rng(0).normal(size=(60, 5))


def test_it_follows_its_definition():
    i, j = np.triu_indices(60, 1)
    ranks = [np.linalg.norm(rows[i] - rows[j], axis=1).argsort().argsort() for rows in (X, X[:, :2])]
    for rows in (X, X + 1e6, sp.csr_array(X)):
        assert layout_correlation(rows, X[:, :2]) == pytest.approx(np.corrcoef(ranks)[0, 1])
    assert layout_correlation(X, -3 * X, max_samples=20) == pytest.approx(1)


def test_refusals():
    with pytest.raises(ValueError, match="60 rows but Y has 59"):
        layout_correlation(X, X[1:])
    with pytest.raises(ValueError, match="undefined"):
        layout_correlation(X, np.zeros((60, 2)))
