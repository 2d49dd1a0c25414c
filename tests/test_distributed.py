import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import two_ranks
from reference import relative_error

import torchctsne as ct
from torchctsne._ranks import Ranks


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Each rank's results, exit code and error output. Rank 1 ends by dying in the middle of a fit."""
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(ct.__file__).parents[1]),
    }
    ranks = [
        subprocess.Popen(
            [sys.executable, two_ranks.__file__, rank, folder],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        errors = [rank.communicate(timeout=200)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert len(list(folder.glob("*.pickle"))) == 2, errors
    results = [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in "01"]
    return results, [rank.returncode for rank in ranks], errors


@pytest.mark.parametrize("case", [*two_ranks.CASES, "whole P", "large"])
def test_two_ranks_give_the_loss_and_gradient_of_one(run, case):
    X = two_ranks.LARGE if case == "large" else two_ranks.X
    value, gradient, _ = two_ranks.evaluate(case if case in two_ranks.CASES else "barnes_hut", X=X)
    for results in run[0]:
        assert results[case][0] == pytest.approx(value, rel=1e-12)
        assert relative_error(results[case][1], gradient) < 1e-12


def test_each_rank_holds_only_its_rows_of_p(run):
    first, second = (results["barnes_hut"][2] for results in run[0])
    assert first[350:].nnz == second[:350].nnz == 0
    np.testing.assert_allclose((first + second).toarray(), two_ranks.evaluate("barnes_hut")[2].toarray())


def test_with_an_index_each_rank_holds_the_whole_rows_of_a_region(run):
    parts = [results["large"][2] for results in run[0]]
    is_first, is_second = (np.diff(part.indptr) > 0 for part in parts)
    assert (is_first != is_second).all() and is_first.sum() == len(is_first) // 2
    assert is_second[parts[0].indices].mean() < 0.15  # of consecutive rows, half


def test_ranks_store_a_large_p_by_halves_too(run):
    (first, value, own_rows), (second, other_value, _) = (results["halved"] for results in run[0])
    sample, expected, P = two_ranks.halved()
    assert abs(first + second - sample).max() < 1e-12 * sample.max()
    assert value == other_value == pytest.approx(expected, rel=1e-12)
    rows = np.flatnonzero(np.diff(own_rows.indptr))
    assert len(rows) == P.shape[0] // 2 and (own_rows[rows] != P.to_scipy()[rows]).nnz == 0


def test_a_rank_that_needs_no_index_holds_up_no_other(run):
    assert sum(results["one is exact"] for results in run[0]) == pytest.approx(1)


def test_the_ranks_end_with_the_same_map_of_equal_quality(run):
    alone = ct.ConditionalTSNE(random_state=0).fit(two_ranks.X, two_ranks.BATCH)
    (first, kl, share), (second, *_) = (results["fit"] for results in run[0])
    np.testing.assert_array_equal(first, second)
    assert kl == pytest.approx(alone.kl_divergence_, rel=0.03)
    assert share == pytest.approx(alone.cross_label_share_)


def test_ranks_share_a_descent_from_coarse_to_fine(run):
    (first, kl), (second, _) = (results["levels"] for results in run[0])
    np.testing.assert_array_equal(first, second)
    assert kl == pytest.approx(two_ranks.fit_on_levels()[1], rel=0.03)


def test_one_ranks_callback_stops_both_and_mistakes_are_named(run):
    for results in run[0]:
        assert results["stopped"] == 3
        assert "different data" in results["different data"]
        assert "different maps" in results["different maps"]
        assert "one state per rank" in results["other state"]
        assert "fixed kernel" in results["learnable"] and "fixed kernel" in results["captured"]
        assert results["beta"] == pytest.approx(two_ranks.gradient_of_beta())
        assert "only one rank's rows" in results["forgot the group"]


def test_ranks_with_different_rows_are_refused(run):
    for results in run[0]:
        assert all("ranks were given different" in message for message in results["different rows"])


def test_a_model_that_holds_its_loss_survives_ddp(run):
    (first, rows, gradient), (second, other_rows, other_gradient) = (results["ddp"] for results in run[0])
    assert first[0] == first[1] != second[0] == second[1]
    assert rows != other_rows and gradient == other_gradient


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_gloos_threads_are_scheduled_as_before_once_a_message_is_through(run):
    assert run[0][0]["scheduling"] == ({os.SCHED_BATCH}, {os.SCHED_OTHER})


def test_when_one_rank_dies_the_other_ends_with_an_error(run):
    _, exit_codes, errors = run
    assert exit_codes[1] == 9
    assert exit_codes[0] != 0
    assert "RuntimeError" in errors[0]


@pytest.mark.parametrize(
    ("config", "expected"),
    [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo,cuda:gloo", "cpu")],
)
def test_messages_go_where_the_group_has_a_back_end(config, expected, monkeypatch):
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda _: config)
    assert Ranks(object(), 0, 2)._device == expected
