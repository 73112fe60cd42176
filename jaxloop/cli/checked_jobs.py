"""The main jobs on models whose answers are known without JAX, for `jaxloop info --check`.

Each takes the number of samples, and builds a `CheckedJob`.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloop import graphs
from jaxloop.chains import Chains
from jaxloop.disorder.driver import disorder_average
from jaxloop.engine.solver import solve
from jaxloop.ensembles import Ensemble, PlusMinus
from jaxloop.ground.solver import ground_state
from jaxloop.inverse.fit import fit
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype

_SIDE = 32  # of the square lattice
_PLAQUETTE_BONDS = np.array([(0, 1), (0, 2), (1, 3), (2, 3)])
_STANDARD_ERRORS = 5  # by which a sampled value may miss


class CheckedJob(NamedTuple):
    """A job, the values that it must give, and the work by which its speed is stated."""

    run: Callable[[], np.ndarray]
    exact: np.ndarray
    tolerance: float
    work: float
    unit: str


def _all_states(n_spins: int) -> Float[np.ndarray, "states N"]:
    """List all states of a few spins."""
    return np.array(list(itertools.product([-1.0, 1.0], repeat=n_spins)))


def _rounding() -> float:
    """Give the error that a deterministic solution may have, from rounding and from its `tol`."""
    return 1e-6 if float_dtype() == np.float64 else 2e-4


class _Plaquettes(NamedTuple):
    """Lattices whose couplings vanish between 2x2 plaquettes, and their exact values at beta 1."""

    models: Ising
    magnetization: Float[np.ndarray, "S N"]
    log_z: Float[np.ndarray, " S"]
    ground_energy: Float[np.ndarray, " S"]


def _plaquettes(n_samples: int, n_bonds: int = 4, side: int = _SIDE) -> _Plaquettes:
    """Draw the models, with `n_bonds` couplings in each plaquette, and enumerate its 16 states."""
    graph, rng = graphs.square(side), np.random.default_rng(0)
    spins = np.arange(side**2).reshape(side // 2, 2, side // 2, 2).swapaxes(1, 2).reshape(-1, 4)
    bonds, states = _PLAQUETTE_BONDS[:n_bonds], _all_states(4)
    h, couplings = (rng.uniform(-1, 1, (n_samples, len(spins), k)) for k in (4, n_bonds))
    log_weights = h @ states.T + couplings @ states[:, bonds].prod(axis=2).T
    weights = np.exp(log_weights)
    means = weights @ states / weights.sum(axis=2, keepdims=True)

    edge_of = {pair: k for k, pair in enumerate(map(tuple, graph.edges.tolist()))}
    J, order = np.zeros((n_samples, graph.n_edges)), np.argsort(spins.ravel())
    edges = [edge_of[tuple(pair)] for pair in spins[:, bonds].reshape(-1, 2).tolist()]
    J[:, edges] = couplings.reshape(n_samples, -1)
    return _Plaquettes(
        Ising(graph, J, h.reshape(n_samples, -1)[:, order]),
        means.reshape(n_samples, -1)[:, order],
        np.log(weights.sum(axis=2)).sum(axis=1),
        -log_weights.max(axis=2).sum(axis=1),
    )


def _solving(method: str, known: _Plaquettes) -> CheckedJob:
    """Check ln Z per spin, and its gradient by the fields, for a method that is exact here."""

    def run() -> np.ndarray:
        solution = solve(known.models, 1.0, method)
        return np.column_stack([solution.magnetization, solution.log_z / _SIDE**2])

    exact = np.column_stack([known.magnetization, known.log_z / _SIDE**2])
    return CheckedJob(run, exact, _rounding(), len(exact), "solves")


def belief_propagation(n_samples: int) -> CheckedJob:
    """Check `lbp` on 32x32 lattices whose couplings form a forest."""
    return _solving("lbp", _plaquettes(8 * n_samples, n_bonds=3))


def loop_expansion(n_samples: int) -> CheckedJob:
    """Check `cl` on 32x32 lattices whose couplings form separate loops."""
    return _solving("cl", _plaquettes(2 * n_samples))


def boundary_mps(n_samples: int) -> CheckedJob:
    """Check `mps` on such lattices too. An accelerator truncates its states in another way."""
    return _solving("mps", _plaquettes(max(1, n_samples // 16)))


def sampling(n_samples: int) -> CheckedJob:
    """Check the magnetizations of `Chains`, by their mean square error over its expected value."""
    known, n_chains, n_sweeps = _plaquettes(n_samples), 64, 640
    start = Chains.start(0, known.models, 1.0, n_chains=n_chains, tempering=False)
    variance = (1 - known.magnetization**2) / n_chains

    def run() -> np.ndarray:
        means = np.asarray(start.advance(known.models, n_sweeps).spins).mean(axis=1)
        return np.mean((means - known.magnetization) ** 2 / variance)

    # The four spins of a plaquette count as one, since they are correlated.
    tolerance = _STANDARD_ERRORS * np.sqrt(2 / (variance.size / 4))
    return CheckedJob(run, np.array(1.0), tolerance, variance.size * n_chains * n_sweeps, "updates")


def packed_average(n_samples: int) -> CheckedJob:
    """Check the energy of the cubic +-J glass on Nishimori's line: -tanh(beta) for each bond."""
    beta, count, lattice = 0.4, 16 * n_samples, graphs.cubic(8, periodic=True)
    ensemble = Ensemble(lattice, PlusMinus((1 + np.tanh(beta)) / 2))

    def run() -> np.ndarray:
        method = MonteCarlo(sweeps=512)
        return np.asarray(disorder_average(ensemble, beta, count, method).mean["energy"]) / 3

    # On that line the bonds' energies are independent, which bounds the samples' variance.
    tolerance = _STANDARD_ERRORS / np.cosh(beta) / np.sqrt(count * lattice.n_edges)
    return CheckedJob(run, -np.tanh(np.array(beta)), tolerance, count, "samples")


def fitting(n_samples: int) -> CheckedJob:
    """Check that a fit to all states of 12 spins, with their exact weights, finds the couplings."""
    states, graph = _all_states(12), graphs.complete(12)
    J = np.random.default_rng(0).uniform(-0.3, 0.3, (n_samples, graph.n_edges))
    weights = np.exp(J @ states[:, graph.edges].prod(axis=2).T)
    rows = np.broadcast_to(states, (n_samples, *states.shape))

    def run() -> np.ndarray:
        return np.asarray(fit(rows, graph, "pseudolikelihood", weights=weights, l2=0).model.J)

    return CheckedJob(run, J, 2e-3, n_samples, "fits")


def searching(n_samples: int) -> CheckedJob:
    """Check the ground-state energy per spin that the search finds."""
    known = _plaquettes(n_samples // 4, side=_SIDE // 2)
    n_spins = known.models.graph.n_spins

    def run() -> np.ndarray:
        return np.asarray(ground_state(known.models, "search", max_sweeps=500).energy) / n_spins

    exact = known.ground_energy / n_spins
    return CheckedJob(run, exact, _rounding(), len(exact), "ground states")


JOBS: dict[str, Callable[[int], CheckedJob]] = {
    "lbp": belief_propagation,
    "cl": loop_expansion,
    "mps": boundary_mps,
    "chains": sampling,
    "packed average": packed_average,
    "fit": fitting,
    "search": searching,
}
