"""From raw counts to features, beside scanpy's usual recipe."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

import torchctsne as ct
from experiments.benchmarks.data import Workload
from experiments.benchmarks.isolated import call_apart
from experiments.study import Report
from torchctsne.io._prepare import Options, prepare
from torchctsne.io._read import read_table

_N_KINDS = 12


def generate_counts(n_cells: int, n_genes: int = 12_000) -> tuple[sparse.csr_matrix, NDArray]:
    """Negative binomial counts of kinds that each differ in 2% of the genes, at depths of 500 to 5,000."""
    rng = np.random.default_rng(0)
    changes = rng.normal(0, 1.2, (_N_KINDS, n_genes)) * (rng.random((_N_KINDS, n_genes)) < 0.02)
    shares = rng.lognormal(0, 1.6, n_genes) * np.exp(changes)
    shares /= shares.sum(axis=1, keepdims=True)
    kinds, blocks = rng.integers(_N_KINDS, size=n_cells), []
    for part in np.array_split(kinds, n_cells // 1000 + 1):
        means = 500 * 10 ** rng.random((len(part), 1)) * shares[part]
        blocks.append(sparse.csr_matrix(rng.poisson(rng.gamma(4, means / 4)).astype(np.float32)))
    return sparse.vstack(blocks, "csr"), kinds


def ours(path: Path) -> NDArray:
    return prepare(read_table(path), Options(normalize="counts")).matrix()


def by_scanpy(path: Path, scales: bool) -> NDArray:
    import scanpy as sc

    cells = sc.read_h5ad(path)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=2000, subset=True)
    if scales:
        sc.pp.scale(cells, max_value=10)
    sc.pp.pca(cells, 50)
    return cells.obsm["X_pca"]


def run(workload: Workload) -> Report:
    """Time and memory from the file to 50 components, and the purity of their t-SNE map."""
    from anndata import AnnData

    recipes: dict[str, Callable[[Path], NDArray]] = {
        "--normalize counts": ours,
        "scanpy": partial(by_scanpy, scales=False),
        "scanpy, with scaling": partial(by_scanpy, scales=True),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.h5ad"), Path(folder, "cells.h5ad")
        AnnData(generate_counts(100, 3000)[0]).write_h5ad(small)
        for n_cells in [200] if workload.quick else [5000, 50_000]:
            counts, kinds = generate_counts(n_cells)
            AnnData(counts).write_h5ad(path)
            for name, recipe in recipes.items():
                X, seconds, gb = call_apart(recipe, path, warm_up=small)
                purity = ct.metrics.label_purity(ct.ConditionalTSNE(random_state=0).fit_transform(X), kinds)
                rows.append(
                    {"cells": f"{n_cells:,}", "recipe": name, "seconds": seconds, "GB": gb, "purity": purity}
                )
    return Report(tables={"counts": pd.DataFrame(rows)})
