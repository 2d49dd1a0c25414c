"""Fits and steps on a CUDA device, beside the same on the CPU of the same machine."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

import torchctsne as ct
from experiments.benchmarks.data import Workload
from experiments.benchmarks.quality import Judge
from experiments.study import Report

Fit = Callable[[NDArray, NDArray], Any]

_WARM_UP_ROWS = 2000
_EXACT_KL_UP_TO = 100_000  # The exact KL divergence takes time n², so larger embeddings get none.


def run(workload: Workload, device: str = "cuda") -> Report:
    """Time whole fits at each size, and single steps at the largest size that the data has."""
    if device == "cuda" and not torch.cuda.is_available():
        return Report(tables={"gpu": pd.DataFrame({"note": ["There is no CUDA device to measure."]})})
    card = torch.cuda.get_device_name() if device == "cuda" else device
    machine = pd.DataFrame([{"card": card, "torch": torch.__version__, "CPU threads": workload.threads}])
    tables = {"gpu_steps": _steps(workload, device), "gpu_fits": _fits(workload, device)}
    return Report(tables={"gpu": machine} | tables)


def _fits(workload: Workload, device: str) -> pd.DataFrame:
    rows = []
    for size in sorted(workload.sizes):
        X, labels = workload.rows(size)
        if len(X) < size:
            X, labels = workload.grown(size)
        judge = Judge(X, with_kl=size <= _EXACT_KL_UP_TO, n_rows=1000)
        for (name, where), fit in _contenders(workload, device, size).items():
            fit(X[:_WARM_UP_ROWS], labels[:_WARM_UP_ROWS])
            if device == "cuda":
                torch.cuda.reset_peak_memory_stats()
            started = time.perf_counter()
            Y = np.asarray(fit(X, labels))
            row = {
                "rows": f"{size:,}",
                "fit": name,
                "device": where,
                "seconds": time.perf_counter() - started,
            }
            if where == "cuda":
                row["device GB"] = torch.cuda.max_memory_allocated() / 1e9
            if "labels" not in name:  # A conditioned embedding has another aim.
                row["recall"] = judge.recall(Y)
                if judge.loss is not None and "UMAP" not in name:
                    row["KL"] = judge.kl(Y)
            rows.append(row)
            print(row, file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


def _contenders(workload: Workload, device: str, size: int) -> dict[tuple[str, str], Fit]:
    def ours(estimator: Any, where: str, is_conditioned: bool, X: NDArray, labels: NDArray) -> NDArray:
        model = estimator(device=where, n_jobs=workload.threads, random_state=0, verbose=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The verdict on these labels is beside the point.
            return model.fit_transform(X, labels if is_conditioned else None)

    jobs = {
        "t-SNE": (ct.ConditionalTSNE, False),
        "t-SNE, labels": (ct.ConditionalTSNE, True),
        "UMAP": (ct.ConditionalUMAP, False),
    }
    fits: dict[tuple[str, str], Fit] = {
        (name, where): partial(ours, estimator, where, is_conditioned)
        for name, (estimator, is_conditioned) in jobs.items()
        for where in ("cpu", device)
    }
    if device == "cuda" and find_spec("torchdr") and size <= 10_000:  # Its time and memory grow as n².
        fits["TorchDR's t-SNE", device] = _torch_dr
    return fits


def _torch_dr(X: NDArray, labels: NDArray) -> NDArray:
    from torchdr import TSNE

    return TSNE(device="cuda", random_state=0).fit_transform(X)


def _steps(workload: Workload, device: str) -> pd.DataFrame:
    """The time of `CTSNELoss`'s value and gradient on each back end, and its error against exact sums."""
    X, labels = workload.rows()
    finished = torch.tensor(ct.ConditionalTSNE(random_state=0, verbose=False).fit_transform(X))
    P, rows = ct.perplexity_affinities(X).thinned(), []
    backends = [("barnes_hut", "cpu"), ("fft", device), *[("keops", device)] * (device == "cuda")]
    for prior in (None, ct.LabelPrior(labels)):
        exact = _gradient(ct.CTSNELoss(P, prior, backend=ct.backends.BarnesHut(theta=0)), finished.double())
        for backend, where in backends:
            loss, y = ct.CTSNELoss(P, prior, backend=backend).to(where), finished.to(where)
            error = (_gradient(loss, y) - exact).norm() / exact.norm()
            stamps = []
            for _ in range(3 if workload.quick else 21):
                _gradient(loss, y)  # Its copy to the host waits for the device to finish.
                stamps.append(time.perf_counter())
            row = {"labels": 1 if prior is None else len(set(labels)), "back end": backend, "device": where}
            rows.append(row | {"step, ms": 1e3 * np.median(np.diff(stamps)), "error": f"{error:.1e}"})
            print(rows[-1], file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


def _gradient(loss: torch.nn.Module, y: torch.Tensor) -> torch.Tensor:
    """With some exaggeration, because the gradient of a finished embedding is otherwise nearly 0."""
    y = y.detach().requires_grad_()
    return torch.autograd.grad(loss(y, 2.0), y)[0].cpu()
