"""Fits to spike rasters and with hidden spins. Each likelihood is checked independently."""

import importlib.util
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxloop as jl
from experiments import spikes
from experiments.benchmarks.fits import FOLDER
from experiments.benchmarks.timing import Row, in_new_process, seconds
from experiments.common import rms

HIDDEN = 100


def _timed_fit(*arguments: Any, **options: Any) -> tuple[jl.Fit, str, float]:
    start = time.perf_counter()
    fit = jl.fit(*arguments, **options)
    taken = time.perf_counter() - start
    return fit, f"{taken:.0f} s by {fit.method}, converged: {fit.converged}", taken


def common_input(n_neurons: int, hidden: int) -> list[Row]:
    training, test, of_generator = spikes.common_input(n_neurons)
    fit, report, _ = _timed_fit(training, hidden=hidden)
    stated = fit.log_likelihood(test)
    checked = (spikes.machine_likelihood if hidden else spikes.pairwise_likelihood)(fit.model, test)
    title = f"{n_neurons} neurons with common input, "
    title += f"{hidden} hidden spins" if hidden else "pairwise"
    return [
        (
            title,
            f"{report}; {stated.value:.3f} ± {stated.log_z_error:.3f}, checked {checked:.3f}; "
            f"independent {spikes.independent_likelihood(training, test):.2f}, "
            f"generator {of_generator:.2f}",
        )
    ]


def planted_network() -> list[Row]:
    raster, W = spikes.planted_network()
    fit, report, _ = _timed_fit(raster)
    true = W[tuple(fit.model.graph.edges.T)]
    return [
        (
            "100 neurons of a planted network: the RMS error of the 0/1 couplings",
            f"{report}; {rms(fit.binary_parameters.J, true):.3f}, "
            f"and {rms(0 * true, true):.3f} for all zeros",
        ),
        ("its standard errors", f"{seconds(fit.standard_errors):.0f} s"),
    ]


def rasters() -> Iterator[Row]:
    for n_neurons, hidden in ((120, 0), (200, 0), (120, 10)):
        yield from map(tuple, in_new_process(common_input, n_neurons, hidden))
    yield from map(tuple, in_new_process(planted_network))


def _plants() -> list[np.ndarray]:
    return [
        (np.asarray(jl.read_samples(FOLDER / f"plants.{x}.data")) > 0) * 1.0
        for x in ("train", "test")
    ]


def our_machine() -> list:
    training, test = _plants()
    fit, report, taken = _timed_fit(training, hidden=HIDDEN)
    stated, checked = fit.log_likelihood(test), spikes.machine_likelihood(fit.model, test)
    return [
        f"{report}; {stated.value:.3f} ± {stated.log_z_error:.3f}, checked {checked:.3f}",
        taken,
    ]


def their_machine(budget: float, rate: float) -> float:
    """The test log-likelihood of scikit-learn's machine, after epochs for `budget` seconds."""
    from sklearn.neural_network import BernoulliRBM

    (training, test), rng = _plants(), np.random.default_rng(0)
    machine = BernoulliRBM(HIDDEN, learning_rate=rate, batch_size=100, random_state=0)
    end = time.perf_counter() + budget
    while time.perf_counter() < end:
        for rows in rng.permutation(len(training))[: len(training) // 100 * 100].reshape(-1, 100):
            machine.partial_fit(training[rows])
    # From 0/1 variables to spins.
    J, n_visible = machine.components_.T / 4, training.shape[1]
    h = np.concatenate(
        [machine.intercept_visible_ / 2 + J.sum(1), machine.intercept_hidden_ / 2 + J.sum(0)]
    )
    edges = [(i, n_visible + j) for i in range(n_visible) for j in range(HIDDEN)]
    return spikes.machine_likelihood(jl.Ising(jl.Graph(len(h), edges), J.ravel(), h), test)


def against_bernoulli_rbm() -> Iterator[Row]:
    if not FOLDER.is_dir() or importlib.util.find_spec("sklearn") is None:
        yield "Plants", "skipped: it needs scikit-learn, and the folder samples in JAXLOOP_DATA"
        return
    report, taken = in_new_process(our_machine)
    yield f"Plants with {HIDDEN} hidden spins", report
    rates = (0.1, 0.02)
    scores = [f"{in_new_process(their_machine, taken, x):.3f} at the rate {x}" for x in rates]
    yield "scikit-learn's BernoulliRBM in the same time", ", ".join(scores)
