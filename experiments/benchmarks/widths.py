"""The methods with a width: against quimb, on the hard models, and their own errors."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.quimb_peer import loop_clusters
from experiments.benchmarks.timing import Row, median_times, timed_solve
from experiments.common import moment_gap, random_models, rms, standard_models


class Contest(NamedTuple):
    graph: jl.Graph
    beta: float
    widths: dict[str, tuple[int, ...]]  # for quimb, the most spins in a loop


class Point(NamedTuple):
    setting: Any
    seconds: float  # for one instance, without compilation
    error: float  # of ln Z: the RMS over the samples


CONTESTS = {
    "open 10x10, T = 1": Contest(
        jl.graphs.square(10),
        1.0,
        {"il": (1, 2, 4, 8), "clusters": (2, 3, 4, 6, 8), "quimb": (4, 6, 8)},
    ),
    "open 4x4x5, T = 2": Contest(
        jl.graphs.cubic((4, 4, 5)),
        0.5,
        {"il": (1, 2, 4, 8), "clusters": (2, 4, 6, 9), "quimb": (4, 6)},
    ),
}
_SAMPLES = 4
_METHODS: dict[str, Callable[[Any], Any]] = {
    "il": lambda width: jl.IndependentLoops(width=width),
    "clusters": lambda width: jl.LoopClusters(width=width),
    "gbp": lambda _: "gbp",
    "mc": lambda sweeps: jl.MonteCarlo(sweeps=sweeps),
}


def _in_double_precision(section: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
    def run() -> Iterator[Row]:
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", True)
        try:
            yield from section()
        finally:
            jax.config.update("jax_enable_x64", before)

    return run


def curves(contest: Contest) -> dict[str, list[Point]]:
    """quimb's is left out where it is not installed."""
    models = random_models(contest.graph, _SAMPLES)
    singly, truth = [models[k] for k in range(_SAMPLES)], jl.log_z(models, contest.beta, "exact")

    def point(name: str, setting: Any) -> Point:
        if name == "quimb":
            values, time = loop_clusters(models, contest.beta, setting)
        else:
            job = functools.partial(jl.log_z, beta=contest.beta, method=_METHODS[name](setting))
            values = [job(model) for model in singly]
            (time,) = median_times(lambda: job(singly[0]))
        return Point(setting, time, float(rms(values, truth)))

    names = [x for x in contest.widths if x != "quimb" or importlib.util.find_spec(x)]
    return {name: [point(name, x) for x in contest.widths[name]] for name in names}


def speedups(title: str, points: dict[str, list[Point]]) -> Iterator[Row]:
    """Each of quimb's results, against the fastest clusters that are at least as accurate."""
    for peer in points.get("quimb", []):
        able = [x for x in points["clusters"] if x.error <= peer.error]
        job = f"{title}: quimb's loops of up to {peer.setting} spins"
        theirs = f"{peer.error:.0e} in {peer.seconds:.2g} s"
        if not able:
            yield job, f"{theirs}; no width reached that"
            continue
        own = min(able, key=lambda x: x.seconds)
        ours = f"width {own.setting}: {own.error:.0e} in {1e3 * own.seconds:.2g} ms"
        yield job, f"{peer.seconds / own.seconds:.0f}x ({theirs}; {ours})"


@_in_double_precision
def against_quimb() -> Iterator[Row]:
    for title, contest in CONTESTS.items():
        widths = {name: contest.widths[name] for name in ("clusters", "quimb")}
        yield from speedups(title, curves(contest._replace(widths=widths)))


def _stated(solution: jl.Solution) -> np.ndarray:
    return np.maximum(rms(solution.magnetization_error, 0), rms(solution.correlation_error, 0))


@_in_double_precision
def hard_models() -> Iterator[Row]:
    standard = {case["name"]: (model, case) for model, case in standard_models()}
    wide = [jl.IndependentLoops(width=8), jl.IndependentLoops(width=14)]
    for name, beta, methods in (
        ("sparse random, glass in fields", 2, wide[:1]),
        ("cubic torus, glass in fields", 1, [*wide, jl.LoopClusters(width=15)]),
    ):
        model, case = standard[name]
        for method in ["tree_ep", "gbp", *methods]:
            solution, time = timed_solve(model, float(beta), method)
            error = rms(solution.magnetization, case["magnetization"][case["beta"].index(beta)])
            yield f"{name}, β = {beta}: `{method}`", f"{error:.4f}, {time:.0f} s"


@_in_double_precision
def large_torus() -> Iterator[Row]:
    model = random_models(jl.graphs.square(64, periodic=True), 1)[0]
    solution, time = timed_solve(model, 2.0, jl.LoopClusters(width=8))
    # Far from the cut, the open lattice has the torus's magnetizations.
    is_kept = np.isin(np.abs(np.diff(model.graph.edges)[:, 0]), (1, 64))
    cut = jl.Ising(jl.Graph(64**2, model.graph.edges[is_kept]), model.J[is_kept], model.h)
    inner = np.arange(64**2).reshape(64, 64)[16:-16, 16:-16].ravel()
    gap = rms(solution.magnetization[inner], jl.solve(cut, 2.0, "mps").magnetization[inner])
    yield (
        "64x64 torus, β = 2, `clusters` of width 8: its middle, against `mps` on the cut torus",
        f"{gap:.4f}, {time:.0f} s; it states {_stated(solution):.1g}",
    )
    (own, time), (sampled, longer) = (
        timed_solve(model, 0.7, x) for x in ("auto", jl.MonteCarlo(target=jl.Auto.target))
    )
    gap = rms(own.magnetization, sampled.magnetization)
    yield (
        "the same at β = 0.7 by the default, against `mc` to the same target",
        f"{gap:.4f}, {time:.0f} s by `{own.method.name}`; "
        f"`mc` states {rms(sampled.magnetization_error, 0):.4f} after {longer:.0f} s",
    )


@_in_double_precision
def own_errors() -> Iterator[Row]:
    for method in (jl.IndependentLoops(width=6), jl.LoopClusters(width=6)):
        cells = []
        for model, case in standard_models():
            # One instance at a time, so that the models on one graph share a program.
            each = [jl.solve(model, float(beta), method) for beta in case["beta"]]
            solution = jax.tree.map(lambda *x: np.stack(x), *each)
            gap = np.abs(solution.log_z - case["log_z"]) - 3 * np.array(case["log_z_error"])
            is_sound = solution.converged & solution.physical
            of_log_z = gap / solution.log_z_error
            cells.append([is_sound, moment_gap(solution, case), _stated(solution), of_log_z])
        is_sound, gap, stated, of_log_z = np.concatenate(cells, axis=1)
        is_sound = is_sound.astype(bool)
        ratios = (gap / stated)[is_sound & (gap > 0.003)]
        yield (
            f"`{method}` on the {len(gap)} standard cells",
            f"{(~is_sound).sum()} flagged, {(is_sound & (gap <= 0.01)).sum()} within 0.01",
        )
        yield (
            f"its true over its stated error, in the {len(ratios)} unflagged cells beyond 0.003",
            f"median {np.median(ratios):.2f}, largest {ratios.max():.2f}; "
            f"for ln Z at most {of_log_z[is_sound].max():.2f}",
        )
        jax.clear_caches()
