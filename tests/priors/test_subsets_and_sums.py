"""However a prior is derived from others, its weights, its parts and its samples agree."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchctsne as ct

N = 80


def weights(prior):
    index = torch.arange(prior.n_rows)
    return prior(index[:, None], index, torch.float64).numpy()


def random_part(rng):
    beta = rng.uniform(0.01, 0.99)
    return [
        lambda: ct.LabelPrior(rng.integers(4, size=N), beta),
        lambda: ct.ContinuousPrior(rng.normal(size=N), beta, n_knots=3),
        lambda: ct.MembershipPrior(7 * rng.random((N, 3)), beta),
    ][rng.integers(3)]()


@pytest.mark.parametrize("seed", range(25))
def test_any_sequence_of_operations_follows_the_matrix_of_weights(seed):
    rng = np.random.default_rng(seed)
    prior, rows, total = random_part(rng), np.arange(N), 1.0
    expected = weights(prior)
    for operation in rng.integers(5, size=6):
        if operation == 0:
            chosen = rng.permutation(len(rows))[5:]
            prior, rows, expected = prior[chosen], rows[chosen], expected[chosen][:, chosen]
        elif operation == 1:
            part = random_part(rng).subset(rows)
            prior, expected, total = prior + part, (total * expected + weights(part)) / (total + 1), total + 1
        elif operation == 2:
            prior, total = 2 * prior, 2 * total
        elif operation == 3:
            beta = rng.uniform(0.01, 0.99)
            expected = beta + (expected - prior.beta) * (1 - beta) / (1 - prior.beta)
            prior.beta = 1.0  # The parts' relative strengths must survive this.
            prior.beta = beta
        else:
            state, prior, total = (
                prior.state_dict(),
                copy.deepcopy(prior).subset(rng.permutation(len(rows))),
                1.0,
            )
            prior.load_state_dict(state)
            break
        np.testing.assert_allclose(weights(prior), expected)
    np.testing.assert_allclose(weights(prior), expected)
    np.testing.assert_allclose(weights(3 * prior), expected)


def test_a_subset_is_aligned_and_judged_as_a_prior_of_its_own_rows():
    X, batch, _ = ct.datasets.make_synthetic(500, random_state=0)
    table = pd.DataFrame({"batch": batch, "age": X[:, 7]})
    rows = np.random.default_rng(0).permutation(np.flatnonzero(batch != 0))
    prior = ct.LabelPrior(table["batch"]) + ct.ContinuousPrior(table["age"])
    model = ct.ConditionalTSNE(align=True, random_state=0).fit(X[rows], prior=prior.subset(rows))
    assert ct.metrics.label_mixing(model.embedding_, batch[rows]) > 0.9
    assert list(model.verdict_.index) == ["batch", "age"]
    assert model.aligner_.report_["rows"].iloc[:-1].to_dict() == table["batch"][rows].value_counts().to_dict()


def test_a_subset_needs_rows():
    for rows in (3, [], np.zeros(N, bool)):
        with pytest.raises(ValueError, match="at least one row"):
            ct.LabelPrior(np.arange(N) % 2).subset(rows)
