"""Large two-dimensional glasses: the determinant, the matching, and states drawn from an MPS."""

import itertools
import os
from collections.abc import Iterator

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxloop as jl
from experiments.benchmarks.timing import Row, in_new_process, median_times, peak_memory, seconds
from experiments.common import rms
from jaxloop.graphs.graph import find_edges
from jaxloop.numerics.arrays import precision

GLASSES = {
    "Gaussian": jl.ensembles.Gaussian(),
    "±J": jl.ensembles.PlusMinus(),
    "11% negative": jl.ensembles.PlusMinus(0.89),
}
BOUNDARIES = ("open", "periodic")


class KacWard:
    """ln Z of an open square lattice from Kac and Ward's determinant, by scipy's sparse LU."""

    def __init__(self, side: int) -> None:
        self.n_spins, edges = side**2, jl.graphs.square(side).edges
        tail, head = np.concatenate([edges, edges[:, ::-1]]).T
        steps = np.arange(len(tail))
        arrives, leaves = (scipy.sparse.csr_array((0 * x + 1, (steps, x))) for x in (head, tail))
        first, second = (arrives @ leaves.T).nonzero()
        first, second = (x[head[second] != tail[first]] for x in (first, second))
        direction = head % side - tail % side + 1j * (head // side - tail // side)
        half_turn = np.sqrt(direction[second] / direction[first])
        self.turns = scipy.sparse.csc_array((half_turn, (first, second)))

    def log_z(self, K: np.ndarray) -> float:
        matrix = scipy.sparse.eye_array(2 * len(K)) - self.turns * np.tile(np.tanh(K), 2)
        pivots = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix)).U.diagonal()
        return self.n_spins * np.log(2) + np.log(np.cosh(K)).sum() + np.log(abs(pivots)).sum() / 2


def glasses(side: int, count: int, kind: str = "Gaussian", periodic: bool = False) -> jl.Ising:
    return jl.Ensemble(jl.graphs.square(side, periodic), GLASSES[kind]).draw(count)


def transposed(model: jl.Ising, side: int) -> jl.Ising:
    """The same lattice with rows and columns exchanged, which is dissected in another order."""
    spins = np.arange(side**2).reshape(side, side).T.ravel()
    moved = find_edges(model.graph, *np.sort(spins[model.graph.edges]).T)
    return jl.Ising(model.graph, model.J[..., moved])


def race_on_one_core(side: int, count: int) -> list[float]:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    models, peer = glasses(side, count), KacWard(side)
    jobs = [
        lambda: np.array([peer.log_z(K) for K in np.asarray(models.J)]),
        lambda: jl.log_z(models, 1.0, "planar"),
        lambda: jl.solve(models, 1.0, "planar"),
    ]
    gap = float(abs(jobs[0]() - jobs[1]()).max())
    return [gap, *(time / count for time in median_times(*jobs))]


def one_lattice(side: int, periodic: bool) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    model = glasses(side, 1, periodic=periodic)[0]
    times = [seconds(lambda: jl.solve(model, 1.0, "planar")) for _ in range(2)]
    return [*times, peak_memory()]


def determinant() -> Iterator[Row]:
    gap, peer, *ours = in_new_process(race_on_one_core, 64, 32)
    for what, time in zip(("ln Z", "ln Z and all correlations"), ours, strict=True):
        figure = f"{peer / time:.1f}x ({1e3 * time:.1f} ms; sparse LU {1e3 * peer:.0f} ms)"
        yield f"32 glasses of 64x64 on one core: {what}, against ln Z by Kac-Ward", figure
    yield "the largest difference in ln Z between the two", f"{gap:.0e}"
    for side, periodic in ((64, False), (512, False), (64, True), (128, True)):
        first, again, memory = in_new_process(one_lattice, side, periodic)
        figure = f"{again:.2g} s, after {first - again:.0f} s to set up and compile"
        title = f"one glass of {side}x{side}, {BOUNDARIES[periodic]}"
        yield title, f"{figure}; {memory / 1e9:.1f} GB"


def _gaps_between_orders(models: jl.Ising) -> str:
    one, other = (jl.solve(x, 3.0, "planar") for x in (models, transposed(models, 64)))
    gaps = np.abs(one.log_z - other.log_z)
    is_good = np.asarray(one.converged & one.physical & other.converged & other.physical)
    return (
        f"median {np.nanmedian(gaps):.0e}, {np.sum(~(gaps <= 1e-5))} over 1e-5; "
        f"{np.sum(~is_good)} flagged, the others at most {gaps[is_good].max(initial=0):.0e}"
    )


def _coldest_unflagged(kind: str, periodic: bool, is_double: bool) -> float:
    """Give the median over samples of the largest beta up to which none is flagged."""
    betas = np.arange(0.5, 10.01, 0.5)
    with precision(is_double):
        solution = jl.solve(glasses(64, 9, kind, periodic), betas, "planar")
    is_good = np.asarray(solution.converged & solution.physical)
    return float(np.median(np.append(0, betas)[np.cumprod(is_good, axis=1).sum(axis=1)]))


def rounding() -> Iterator[Row]:
    for kind in GLASSES:
        with precision(is_double=True):
            figure = _gaps_between_orders(glasses(64, 100, kind))
        yield f"100 open glasses, {kind}, β = 3: ln Z by two orders of dissection", figure
    for periodic, kind in itertools.product((False, True), GLASSES):
        coldest = (_coldest_unflagged(kind, periodic, is_double) for is_double in (True, False))
        title = f"{BOUNDARIES[periodic]}, {kind}: the largest β without a flag in float64, float32"
        yield title, ", ".join(f"{x:g}" for x in coldest)


def match_glass(side: int) -> tuple[float, str, bool]:
    model, found = glasses(side, 1)[0], []
    time = seconds(lambda: found.append(jl.ground_state(model)))
    return time, found[0].method, bool(found[0].proven)


def draw_cold_glass(is_double: bool) -> list[float]:
    """Give the seconds, the acceptance, and the moments' RMS gap to `mps` over its expectation."""
    jax.config.update("jax_enable_x64", is_double)
    gaussian, beta, count, drawn = jl.ensembles.Gaussian(), 1 / 0.3, 1000, []
    model = jl.Ensemble(jl.graphs.square(64), gaussian, gaussian).draw(1)[0]
    time = seconds(
        lambda: drawn.extend(jl.sample(model, beta, count, with_acceptance=True)) or drawn
    )
    states, solution = np.asarray(drawn[0], float), jl.solve(model, beta, jl.Auto(target=1e-4))
    ours = np.concatenate([states, states[:, model.graph.edges].prod(axis=2)], axis=1).mean(axis=0)
    exact = np.concatenate([solution.magnetization, solution.correlation]).astype(float)
    noise = np.sqrt(np.mean(1 - exact**2) / count)
    return [time, float(drawn[1]), float(rms(ours, exact)), float(noise)]


def states() -> Iterator[Row]:
    time, route, is_proven = in_new_process(match_glass, 256)
    verdict = "proven" if is_proven else "not proven"
    yield "the ground state of a 256x256 glass", f"{time:.1f} s by `{route}`, {verdict}"
    for bits in (64, 32):
        time, acceptance, gap, noise = in_new_process(draw_cold_glass, bits == 64)
        title = f"1,000 states of a 64x64 glass in fields at T = 0.3, float{bits}, with compilation"
        figure = f"{time:.0f} s, {acceptance:.1%} accepted"
        yield title, f"{figure}; moments {gap:.4f} from `mps`, and their noise is {noise:.4f}"
