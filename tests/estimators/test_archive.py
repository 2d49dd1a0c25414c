import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from reference import blobs

import torchctsne as ct

FIXTURES = Path(__file__).parents[1] / "fixtures"
X, BLOB = blobs(120)
LABELS = pd.DataFrame({"site": np.array(["x", "y"])[np.arange(120) % 2], "day": pd.Timestamp("2020-01-01")})


@pytest.fixture
def saved(tmp_path):
    ct.ConditionalTSNE(max_iter=5).fit(X, BLOB % 2 + np.arange(120) % 2).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("ConditionalTSNE", {"align": True, "perplexity": [5, 9]}, pd.DataFrame(X, columns=list("abcde"))),
        ("ConditionalTSNE", {"kernel": ct.StudentT(0.5), "backend": ct.backends.BarnesHut(0.3)}, X),
        ("ConditionalLargeVis", {"metric": "cosine"}, sp.csr_array(X)),
        ("ConditionalUMAP", {"init": X[:, :2], "align": True}, torch.tensor(X)),
    ],
)
def test_a_loaded_model_is_whole(name, options, rows, tmp_path):
    model = getattr(ct, name)(max_iter=10, random_state=3, **options).fit(rows, LABELS)
    model.save(tmp_path / "model")
    loaded = ct.load(tmp_path / "model")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    for attribute in vars(model).keys() - {"_reference"}:
        assert type(getattr(loaded, attribute)) is type(getattr(model, attribute))
        np.testing.assert_array_equal(getattr(loaded, attribute), getattr(model, attribute))
    np.testing.assert_array_equal(loaded.transform(rows * 1.1, LABELS), model.transform(rows * 1.1, LABELS))


@pytest.mark.parametrize("name", ["tsne", "largevis", "umap"])
def test_models_of_version_1_still_open(name):
    """These files stand for users' models. Never write them again."""
    model, expected = ct.load(FIXTURES / f"{name}_v1.npz"), np.load(FIXTURES / "expected_v1.npz")
    assert (model.align, model.random_state, model.embedding_.shape) == (True, 0, (100, 2))
    np.testing.assert_allclose(model.transform(expected["X"], expected["y"]), expected[name], atol=1e-4)


def test_a_model_of_version_2_still_opens():
    """It was fitted with `align` to a sum of three priors. Never write it again."""
    model, expected = ct.load(FIXTURES / "tsne_v2.npz"), np.load(FIXTURES / "expected_v2.npz")
    prior = (
        ct.LabelPrior(expected["y"])
        + ct.ContinuousPrior(expected["age"])
        + ct.MembershipPrior(expected["tags"])
    )
    assert list(model.verdict_.index) == ["labels", "covariate", "memberships"]
    np.testing.assert_allclose(model.transform(expected["X"], prior), expected["tsne"], atol=1e-4)


def test_a_model_of_version_3_still_opens():
    """Its aligner has a reference, a rotation, a warp, a trend and slopes. Never write it again."""
    model, expected = ct.load(FIXTURES / "tsne_v3.npz"), np.load(FIXTURES / "expected_v3.npz")
    X, table = expected["X"], pd.DataFrame({"site": expected["y"], "age": expected["age"]})
    assert model.aligner_.report_.loc["a", "evidence"] == "reference"
    np.testing.assert_allclose(model.aligner_.transform(X, table), expected["aligned"], atol=1e-4)
    np.testing.assert_allclose(model.transform(X, table), expected["tsne"], atol=1e-3)


def test_a_model_of_version_4_still_opens():
    """Its aligner has a reference, and a mixture for labels and one for numbers. Never write it again."""
    model, expected = ct.load(FIXTURES / "tsne_v4.npz"), np.load(FIXTURES / "expected_v4.npz")
    X, table = expected["X"], pd.DataFrame({"site": expected["y"], "age": expected["age"]})
    assert model.aligner_.candidates_["chosen"].sum() == 2
    np.testing.assert_allclose(model.aligner_.transform(X, table), expected["aligned"], atol=1e-4)
    np.testing.assert_allclose(model.transform(X, table), expected["tsne"], atol=1e-3)
    np.testing.assert_allclose(model.novelty(X, table), expected["novelty"], atol=0.01)


def test_an_encoder_of_version_4_still_opens():
    """It was fitted with a user's loss that has a parameter. Never write it again."""
    network = torch.nn.Sequential(torch.nn.Linear(10, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    model = ct.load(FIXTURES / "encoder_v4.npz", encoder=network)
    expected = np.load(FIXTURES / "expected_encoder_v4.npz")
    assert model.loss_parameters_["log_z"] == expected["log_z"] != 0
    np.testing.assert_allclose(model.transform(expected["X"]), expected["Y"], atol=1e-4)


def test_a_loaded_aligner_gives_the_same_beta(tmp_path):
    rows, batch, _ = ct.datasets.make_synthetic(300, random_state=0)
    model = ct.ConditionalTSNE(align=True, max_iter=2).fit(rows, batch)
    model.save(tmp_path / "model.npz")
    again = ct.ConditionalTSNE(align=ct.load(tmp_path / "model.npz").aligner_, max_iter=2)
    assert again.fit(rows, batch, affinities=model.make_affinities(model.aligned_)).beta_ == model.beta_


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_model_can_be_saved_again(version, tmp_path):
    model, rows = (
        ct.load(FIXTURES / f"tsne_v{version}.npz"),
        np.load(FIXTURES / f"expected_v{version}.npz")["X"],
    )
    model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(ct.load(tmp_path / "model.npz").transform(rows), model.transform(rows))
    assert model.aligner_ is None and model.reference is None


def test_settings_that_are_code_are_left_out_with_a_warning(tmp_path):
    model = ct.ConditionalTSNE(max_iter=3, kernel=lambda d2: 1 / (2 + d2), callbacks=lambda *_: None).fit(X)
    with pytest.warns(UserWarning, match="kernel=.* not a plain value"):
        model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(ct.load(tmp_path / "model.npz").transform(X + 1), model.transform(X + 1))


def test_truncated_and_damaged_files_are_refused(saved):
    whole = saved.read_bytes()
    flipped = whole[:1000] + bytes([whole[1000] ^ 1]) + whole[1001:]
    for content in [
        b"",
        whole[:10],
        whole[: len(whole) // 2],
        whole[:-1],
        flipped,
        pickle.dumps({}),
        b"a,b\n",
    ]:
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a torchctsne model, or is truncated"):
            ct.load(saved)


def test_foreign_and_newer_archives_are_refused(saved):
    arrays = dict(np.load(saved))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match=r"version 99, which is newer.*Upgrade"):
        ct.load(saved)
    for foreign in ({"X": X}, {"header": np.array([{}], dtype=object)}):
        np.savez(saved, **foreign)
        with pytest.raises(ValueError, match="not a torchctsne model"):
            ct.load(saved)


def test_a_failed_write_leaves_the_old_file_whole(saved, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    before, model = saved.read_bytes(), ct.load(saved)
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
