"""Too little memory."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import pytest

from torchctsne import _memory
from torchctsne.io import _source

resource = pytest.importorskip("resource")
ROWS = (b"0," * 1023 + b"0\n") * 2**9  # a megabyte
HEADER = ",".join(f"g{j}" for j in range(1024)).encode() + b"\n"


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_what_unpacks_to_more_than_the_memory_is_refused_from_its_start(embed, monkeypatch, packer):
    Path("data.csv.x").write_bytes(packer.compress(HEADER) + packer.compress(ROWS) * 1000)
    monkeypatch.setattr(_source, "_WINDOW", 2**21)
    monkeypatch.setattr(_memory, "total_memory", lambda: 1e9)
    counts, read = [], _source._Unpacking.readinto
    monkeypatch.setattr(_source._Unpacking, "readinto", lambda *a: counts.append(read(*a)) or counts[-1])
    assert "needs about" in embed("data.csv.x")
    assert sum(counts) < 3e7  # of a billion letters, a seventh of which would fill the memory


def test_a_zip_file_says_its_size(embed, monkeypatch):
    with zipfile.ZipFile("data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", HEADER + ROWS * 20)
    monkeypatch.setattr(_memory, "total_memory", lambda: 5e7)
    assert "needs about 0.1 GB" in embed("data.zip")


def test_the_limit_of_a_group_above_the_process_holds(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("12345\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    assert _memory.total_memory() == 12345


def test_ulimit_leaves_what_is_not_taken_yet(tmp_path, monkeypatch):
    (tmp_path / "statm").write_text("1000 0 0 0 0 10 0")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**8, 10**8))
    assert _memory.total_memory() == 10**8 - 1000 * resource.getpagesize()
