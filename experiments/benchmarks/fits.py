"""Fits to public data sets, each in a process of its own and with its compilation."""

import importlib.util
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import jaxloop as jl
from experiments.benchmarks.timing import Row, in_new_process, seconds
from experiments.common import rms

FOLDER = Path(os.environ.get("JAXLOOP_DATA", ".")) / "samples"
L1 = 0.02


def default_fit(name: str) -> list[Row]:
    samples = jl.read_samples(FOLDER / name)
    start = time.perf_counter()
    fit = jl.fit(samples)
    rows = [
        (
            f"{name}, {samples.shape[0]:,} x {samples.shape[1]}, default fit by {fit.method}",
            f"{time.perf_counter() - start:.0f} s, converged: {fit.converged}, "
            f"l1 = {fit.l1:.2g}, l2 = {fit.l2:.2g}",
        )
    ]
    if "train" in name:
        score = fit.log_likelihood(FOLDER / name.replace("train", "test"))
        rows.append(("its test log-likelihood", f"{score.value:.3f} ± {score.log_z_error:.3f}"))
    if "plants" in name:
        fresh = np.asarray(jl.sample(fit.model, 1.0, 100_000, seed=1), float)
        pairs = (fresh.T @ fresh / len(fresh))[tuple(fit.model.graph.edges.T)]
        errors = map(rms, (fresh.mean(axis=0), pairs), fit.data_moments)
        title = "RMS error of its means and pair moments, from fresh samples"
        rows.append((title, "{:.4f}, {:.4f}".format(*errors)))
    return rows


def _words() -> Any:
    return scipy.sparse.csc_array(np.asarray(jl.read_samples(FOLDER / "bbc.train.data")) > 0)


def sparse_fit() -> list[float]:
    """The first time, the second, and the couplings."""
    words, fits = _words(), []
    times = [
        seconds(lambda: fits.append(jl.fit(words, method="pseudolikelihood", l1=L1, l2=0)))
        for _ in range(2)
    ]
    assert fits[0].converged
    return [*times, int(np.count_nonzero(fits[0].model.J))]


def regressions() -> list[float]:
    """The time and the couplings. On 0/1 columns a weight is 4 J, and each J occurs twice."""
    from sklearn.linear_model import LogisticRegression

    words = _words().astype(float)
    n_rows, n_words = words.shape
    regression = LogisticRegression(
        l1_ratio=1, C=8 / (n_rows * L1), solver="liblinear", intercept_scaling=10
    )
    start, count = time.perf_counter(), 0
    for k in range(n_words):
        regression.fit(words[:, np.arange(n_words) != k], words[:, [k]].toarray().ravel())
        count += int(np.count_nonzero(regression.coef_))
    return [time.perf_counter() - start, count // 2]


def public_data() -> Iterator[Row]:
    if not FOLDER.is_dir():
        yield "fits", "skipped: JAXLOOP_DATA has no folder samples"
        return
    for name in (
        "nltcs.train.data",
        "plants.train.data",
        "dna.train.data",
        "bbc.train.data",
        "senate.csv",
    ):
        yield from map(tuple, in_new_process(default_fit, name))


def against_scikit_learn() -> Iterator[Row]:
    if not FOLDER.is_dir() or importlib.util.find_spec("sklearn") is None:
        yield "BBC", "skipped: it needs scikit-learn, and the folder samples in JAXLOOP_DATA"
        return
    runs = [[*in_new_process(sparse_fit), *in_new_process(regressions)] for _ in range(3)]
    first, second, ours, other, theirs = np.median(runs, axis=0)
    yield (
        f"BBC, 1,670 x 1,058, pseudolikelihood at l1 = {L1}",
        f"{first:.1f} s, and {second:.1f} s when compiled; {ours:,.0f} couplings",
    )
    yield (
        "scikit-learn's logistic regressions on it",
        f"{other:.1f} s, {other / first:.1f}x and {other / second:.1f}x that; "
        f"{theirs:,.0f} couplings",
    )
