"""Input that is well formed, and would give a wrong map if it were taken at its word."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import blobs
from scipy.spatial.distance import cdist

import torchctsne as ct
from torchctsne.metrics import label_purity, rank_features

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, BLOB = blobs(150)
D, BATCH = cdist(X, X), np.arange(150) % 2


def purity(rows, **options):
    return label_purity(
        ct.ConditionalTSNE(max_iter=150, random_state=0, **options).fit_transform(rows), BLOB, k=10
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fill_value_is_named_and_harms_no_other_row(dtype):
    rows = X.astype(dtype)
    rows[7, 2] = 9.97e36
    with pytest.warns(UserWarning, match=r"9\.97e\+36 in row 7, column 2"):
        assert purity(rows) > 0.95


def test_a_sparse_column_with_a_huge_offset():
    assert purity(sp.hstack([X + [1e11, 0, 0, 0, 0], sp.csr_array((150, 50_000))], "csr")) > 0.95  # noqa: RUF005


def test_a_start_at_the_wrong_scale_or_place():
    with pytest.warns(UserWarning, match="more than a finished map"):
        assert purity(X, init=1e4 * X[:, 3:]) > 0.95
    assert purity(X, init=1e9 + X[:, :2]) > 0.95


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.triu(D), "half-filled"),
        (np.tril(D), "half-filled"),
        (np.where(np.sort(D)[:, [20]] > D, D, 0), "graph made dense"),
        (np.exp(-D), "similarities"),
        (sp.csr_array(np.exp(-D)), "similarities"),
        (D - 1, "Negative"),
    ],
)
@pytest.mark.parametrize("affinities", [ct.perplexity_affinities, ct.fuzzy_affinities])
def test_what_is_not_distances_is_refused(matrix, message, affinities):
    with pytest.raises(ValueError, match=message):
        affinities(matrix, metric="precomputed")


def test_rounding_and_duplicates_in_distances_are_accepted():
    assert purity(D - 1e-15, metric="precomputed") > 0.95
    assert purity(cdist(BLOB[:, None], BLOB[:, None]), metric="precomputed") > 0.95


def test_an_index_in_another_order_is_named():
    frame, model = pd.DataFrame(X, index=[f"c{i}" for i in range(150)]), ct.ConditionalTSNE(max_iter=2)
    labels = pd.Series(BATCH, frame.index)
    model.fit(frame, labels)
    other = labels.sort_index()
    for call in (model.transform, model.fit, ct.align_labels):
        for y in (other, ct.LabelPrior(other)):
            with pytest.warns(UserWarning, match="row 2 is 'c2' in X and 'c10' in y"):
                call(frame, y)


def test_polars_keeps_its_names():
    pl = pytest.importorskip("polars")
    rows, labels = pl.DataFrame(X, list("abcde")), pl.DataFrame({"p": BATCH, "q": list("uvw") * 50})
    model = ct.ConditionalTSNE(align=True, max_iter=2).fit(rows, labels)
    assert list(model.verdict_.index) == ["p", "q"]
    np.testing.assert_array_equal(
        model.transform(rows * 1.01, labels[["q", "p"]]), model.transform(rows * 1.01, labels)
    )
    assert set(rank_features(rows, BLOB == 0).index) == set("abcde")
    assert '"name":"q"' in ct.plot.Explorer({"map": X[:, :2]}, labels, features=rows).to_html()
