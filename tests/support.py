"""Independent answers by enumeration, and inputs that several test files use."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp

import jaxloop as jl

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
PUBLIC = Path(os.environ.get("JAXLOOP_DATA", ROOT.parent / "shared" / "data"))

needs_public_data = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public data files are absent; set JAXLOOP_DATA"
)
tolerate_flags = pytest.mark.filterwarnings("ignore::jaxloop.JaxloopWarning")
slow = pytest.mark.slow
optimized = [slow, pytest.mark.optimized]  # as `marks=`; the slow tests that CI runs too


def slow_in_ci(test):
    return slow(pytest.mark.optimized(test))


def close(actual, expected, tol=1e-9):
    assert np.shape(expected) in [(), np.shape(actual)]
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


def rms(actual, expected):
    return np.sqrt(np.mean((np.asarray(actual) - np.asarray(expected)) ** 2, axis=-1))


def random_model(graph, seed=0, batch=(), field=1.0):
    rng = np.random.default_rng(seed)
    J, h = (rng.uniform(-1, 1, (*batch, size)) for size in (graph.n_edges, graph.n_spins))
    return jl.Ising(graph, J, field * h)


def enumerate_model(model, beta=1.0):
    graph = model.graph
    states = np.array(list(itertools.product([-1.0, 1.0], repeat=graph.n_spins)))
    if model.clamped is not None:
        states = states[(states * np.asarray(model.clamped) >= 0).all(axis=1)]
    bonds = states[:, graph.edges[:, 0]] * states[:, graph.edges[:, 1]]
    J, h = np.asarray(model.J, float), np.asarray(model.h, float)
    energies = float(model.offset) - states @ h - bonds @ J
    log_z = logsumexp(-beta * energies)
    p = np.exp(-beta * energies - log_z)
    p /= p.sum()  # which ln Z's rounding leaves off by eps ln Z
    m, energy = p @ states, p @ energies
    return SimpleNamespace(
        log_z=log_z,
        magnetization=m,
        correlation=p @ bonds,
        energy=energy,
        entropy=log_z + beta * energy,
        susceptibility=(states.T * p) @ states - np.outer(m, m),
        specific_heat=beta**2 * p @ (energies - energy) ** 2,
        states=states,
        energies=energies,
        probabilities=p,
    )


def assert_same(solution, truth, tol=1e-9, index=()):
    for name in ("log_z", "magnetization", "correlation"):
        expected = truth[name] if isinstance(truth, dict) else getattr(truth, name)
        close(np.asarray(getattr(solution, name))[index], expected, tol)


def assert_same_model(actual, expected, tol=1e-12):
    assert actual.graph == expected.graph
    for name in ("J", "h", "offset"):
        close(getattr(actual, name), getattr(expected, name), tol)
    assert np.array_equal(actual.clamped, expected.clamped)


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def model_of(case):
    return jl.Ising(jl.Graph(case["n_spins"], case["edges"]), case["J"], case["h"])


def python(*arguments, **environment):
    """Start Python on this checkout."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
