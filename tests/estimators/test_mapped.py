"""Rows that are mapped from a file."""

import pickle
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torchctsne as ct
from torchctsne import _mapped
from torchctsne.cli import main


@pytest.fixture(autouse=True)
def _map_small_files(monkeypatch):
    monkeypatch.setattr(_mapped, "LARGE", 1000)


def rows(n_rows=300, n_columns=12):
    rng = np.random.default_rng(0)
    return 100 + rng.normal(size=(n_rows, 6)).astype("f4") @ rng.normal(0, 5, (6, n_columns)).astype("f4")


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def model(**settings):
    return ct.ConditionalTSNE(max_iter=20, random_state=0, **settings)


def peak_of(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error:.*not writable")
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "correlation"])
@pytest.mark.parametrize(
    ("dtype", "order"), [("f4", "C"), ("f8", "F"), ("u1", "C"), ("f2", "C"), (">f4", "C")]
)
def test_a_mapped_array_gives_the_map_of_a_loaded_one(tmp_path, metric, dtype, order):
    X, labels = rows().astype(dtype, order=order), np.arange(300) % 2
    loaded, on_disk = (model(metric=metric).fit(each, labels) for each in (X, mapped(X, tmp_path)))
    np.testing.assert_array_equal(on_disk.embedding_, loaded.embedding_)
    np.testing.assert_array_equal(on_disk.transform(X[:9] + 1), loaded.transform(X[:9] + 1))


def test_neither_a_fit_nor_the_command_copies_the_rows(tmp_path):
    X, labels = mapped(rows(30_000, 1500), tmp_path), np.arange(30_000) % 2
    ct.perplexity_affinities(X[:9000, :200], 5)  # compiling takes memory too
    assert peak_of(lambda: model(perplexity=5).fit(X, labels).transform(X[:5])) < 0.6 * X.nbytes
    command = ["embed", str(tmp_path / "X.npy"), "--perplexity", "5", "-o", str(tmp_path / "map.csv"), "-q"]
    assert peak_of(lambda: main(command)) < 0.6 * X.nbytes
    assert len(pd.read_csv(tmp_path / "map.csv")) == len(X)


def test_a_saved_model_outlives_the_file_and_another_says_that_it_has_changed(tmp_path):
    fitted, new = model().fit(mapped(rows(), tmp_path)), rows()[:9] + 1
    places, pickled = fitted.transform(new), pickle.dumps(fitted)
    fitted.save(tmp_path / "model.npz")
    for other in (rows()[::-1], rows(2)):
        np.save(tmp_path / "X.npy", other)
        for use in (lambda: fitted.transform(new), lambda: fitted.save(tmp_path / "model.npz")):
            with pytest.raises(ValueError, match="has changed"):
                use()
    for copy in (ct.load(tmp_path / "model.npz"), pickle.loads(pickled)):
        np.testing.assert_array_equal(copy.transform(new), places)


def test_a_gap_far_down_is_found(tmp_path):
    X = rows(9000)
    X[8500, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in row 8500, column 3"):
        model().fit(mapped(X, tmp_path))


def test_no_room_to_convert_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(OSError, match="Set TMPDIR"):
        model().fit(mapped(rows().astype(np.uint8), tmp_path))
