"""`prior=` and `use_y=`, alone and through scikit-learn's pipelines, cross-validation and routing."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.datasets import make_blobs
from sklearn.model_selection import cross_val_score, cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline

import torchctsne as ct

X, TARGET = make_blobs(240, 8, centers=4, cluster_std=3, random_state=0)
BATCH = np.random.default_rng(0).integers(2, size=240)
SHIFTED = X + 40 * BATCH[:, None]
ESTIMATORS = [ct.ConditionalEmbedding, ct.ConditionalTSNE, ct.ConditionalLargeVis, ct.ConditionalUMAP]
KINDS = [ct.Aligner, *(partial(kind, align=True, max_iter=20, random_state=0) for kind in ESTIMATORS)]
every_kind = pytest.mark.parametrize("make", KINDS, ids=["Aligner", *(kind.__name__ for kind in ESTIMATORS)])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pipeline(step):
    return Pipeline([("step", step), ("classifier", KNeighborsClassifier())])


@every_kind
def test_prior_takes_the_place_of_y(make):
    positional, named = make(), make()
    expected = positional.fit_transform(SHIFTED, BATCH)
    np.testing.assert_array_equal(named.fit_transform(SHIFTED, TARGET, prior=BATCH), expected)
    new, wrong = SHIFTED + 0.1, 1 - BATCH
    np.testing.assert_array_equal(named.transform(new, wrong, prior=BATCH), positional.transform(new, BATCH))
    assert not np.allclose(named.transform(new, prior=wrong), positional.transform(new, BATCH))


@every_kind
def test_without_use_y_the_target_is_ignored(make):
    np.testing.assert_array_equal(
        make(use_y=False).fit_transform(SHIFTED, BATCH), make().fit_transform(SHIFTED)
    )
    model = make(use_y=False).fit(SHIFTED, prior=BATCH)
    np.testing.assert_array_equal(model.transform(SHIFTED + 0.1, 1 - BATCH), model.transform(SHIFTED + 0.1))


def test_a_classifier_after_the_embedding_keeps_its_accuracy():
    step = ct.ConditionalUMAP(use_y=False, max_iter=100, random_state=0)
    assert cross_val_score(pipeline(step), X, TARGET, cv=2).mean() > 0.9


@pytest.mark.parametrize("make", KINDS[:3:2], ids=["Aligner", "ConditionalTSNE"])
@pytest.mark.parametrize(
    "prior", [BATCH, pd.Series(BATCH), ct.LabelPrior(BATCH)], ids=["array", "series", "prior"]
)
@pytest.mark.parametrize("is_routed", [False, True])
def test_cross_validation_gives_each_fold_its_part_of_the_prior(make, prior, is_routed):
    with sklearn.config_context(enable_metadata_routing=is_routed):
        params = {"prior" if is_routed else "step__prior": prior}
        found = cross_validate(
            pipeline(make()), SHIFTED, TARGET, cv=2, params=params, return_estimator=True, return_indices=True
        )
    rows, step = found["indices"]["train"][0], found["estimator"][0]["step"]
    np.testing.assert_allclose(
        step.transform(SHIFTED), make().fit(SHIFTED[rows], prior[rows]).transform(SHIFTED), atol=1e-2
    )


def test_routing_brings_the_prior_to_transform():
    with sklearn.config_context(enable_metadata_routing=True):
        model = Pipeline([("step", ct.Aligner())]).fit(SHIFTED, TARGET, prior=BATCH)
        moved = model.transform(SHIFTED, prior=1 - BATCH)
    np.testing.assert_array_equal(moved, model["step"].transform(SHIFTED, 1 - BATCH))


@every_kind
def test_wrong_column_names_are_reported_before_the_values_that_they_left_missing(make):
    table = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="feature names"):
        make().fit(table).transform(table.reindex(columns=list("abcdefgh")))
