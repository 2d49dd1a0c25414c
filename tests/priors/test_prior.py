import numpy as np
import pandas as pd
import pytest
import torch
from reference import pair_weights

import torchctsne as ct

CODES = [0, 0, 1, 2, 1, 0]


@pytest.mark.parametrize("seed", range(10))
def test_weights_have_mean_one_over_pairs(seed):
    rng = np.random.default_rng(seed)
    labels, beta = rng.integers(rng.integers(2, 9), size=40), rng.uniform(1e-3, 1)
    index = torch.arange(40)
    prior = ct.LabelPrior(labels, beta=beta)
    w = prior(index[:, None], index, torch.float64).numpy()
    np.testing.assert_allclose(w, pair_weights(labels, beta))
    assert w[~np.eye(40, dtype=bool)].mean() == pytest.approx(1)
    assert ct.LabelPrior(labels, alpha=prior.alpha).beta == pytest.approx(beta)


def test_default_and_explicit_weights():
    assert ct.LabelPrior(CODES).beta == 0.01
    both = ct.LabelPrior(CODES, alpha=7, beta=0.5)
    assert (both.alpha, both.beta) == (7, 0.5)


@pytest.mark.parametrize(
    "labels",
    [
        [-5, -5, 10**12, 3, 10**12, -5],
        np.array([0.5, 0.5, 1.5, 2.5, 1.5, 0.5]),
        ["NA", "NA", "007", "7", "007", "NA"],
        [1, 1, "1", b"1", "1", 1],
        np.array(list("aabcba")),
        torch.tensor([4, 4, 2, 9, 2, 4]),
        pd.Categorical(list("aabcba"), categories=list("zcba")),
        pd.Series(list("aabcba"), index=[9, 8, 7, 6, 5, 4], dtype="category"),
        pd.DataFrame({"sex": list("ffmfmf"), "old": [True, True, True, False, True, True]}),
        np.array([[0, 1], [0, 1], [1, 0], [1, 1], [1, 0], [0, 1]]),
        [("a", 1), ("a", 1), ("a", 2), ("b", 1), ("a", 2), ("a", 1)],
        np.array(CODES)[:, None],
        np.array(CODES, ">i4"),
    ],
)
def test_any_kind_of_label(labels):
    assert ct.LabelPrior(labels).codes.tolist() == CODES


@pytest.mark.parametrize("labels", [["a"] * 5, range(5)])
def test_uninformative_labels_warn_and_give_the_plain_method(labels):
    with pytest.warns(UserWarning, match="nothing to factor out"):
        prior = ct.LabelPrior(labels)
    assert prior.alpha == prior.beta == 1


@pytest.mark.parametrize(
    ("labels", "weights", "message"),
    [
        (["a", None, "b", "a"], {}, "row 1 is missing"),
        ([1.0, 1.0, np.nan], {}, "row 2 is missing"),
        (pd.DataFrame({"a": [1, 1, 2], "b": [1, pd.NA, 2]}), {}, "row 1 of column 'b'"),
        (np.ma.array([0, 0, 1, 1], mask=[0, 1, 0, 0]), {}, "row 1 is missing"),
        (["a"], {}, "at least 2"),
        (CODES, {"beta": 0}, "beta"),
        (CODES, {"beta": 1.5}, "beta"),
        (CODES, {"beta": float("nan")}, "beta"),
        (CODES, {"alpha": 100}, "alpha must be below 3.75"),
    ],
)
def test_refusals(labels, weights, message):
    with pytest.raises(ValueError, match=message):
        ct.LabelPrior(labels, **weights)


def test_a_column_name_is_not_a_list_of_labels():
    with pytest.raises(TypeError, match="one entry per row"):
        ct.LabelPrior("batch")
