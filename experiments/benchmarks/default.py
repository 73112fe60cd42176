"""The default method: on the standard models, in a small sweep, and at a million spins."""

import subprocess
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.timing import (
    Row,
    in_new_process,
    median_times,
    peak_memory,
    seconds,
    timed_solve,
)
from experiments.common import moment_gap, random_models, rms, standard_models
from experiments.competing_phases import draw_model, errors_off
from jaxloop.numerics.compiling import count_memory_maps

SWEEP = "sweep -g cubic -L 4 -p -J pm:0.5 -T 0.9 1.1 1.5 2.5 -n 8"


def standard_passes() -> list[list[float]]:
    """The seconds of each standard model in a first pass over all of them, and in a second."""
    jax.config.update("jax_enable_x64", True)
    return [[timed_solve(x, case["beta"])[1] for x, case in standard_models()] for _ in range(2)]


def on_standard_models() -> Iterator[Row]:
    (first, again), flagged, gaps, ratios = in_new_process(standard_passes), [], [], []
    for model, case in standard_models():
        solution = jl.solve(model, case["beta"])
        flagged += np.ravel(~(solution.converged & solution.physical)).tolist()
        totals = [np.abs(getattr(solution, x) - np.array(case[x])) for x in ("energy", "log_z")]
        gaps.append([moment_gap(solution, case), *(x / case["n_spins"] for x in totals)])
        for name in ("energy", "log_z", "magnetization", "correlation"):
            gap, error = (
                getattr(solution, name) - np.array(case[name]),
                getattr(solution, f"{name}_error"),
            )
            gap, error = (rms(x, 0) if x.ndim > 1 else np.abs(x) for x in (gap, error))
            combined = np.hypot(error, case[f"{name}_error"])
            ratios += (gap[combined > 0] / combined[combined > 0]).tolist()
    title = f"{len(flagged)} cells of {len(first)} standard models"
    yield title, f"{sum(flagged)} flagged; {sum(first):.0f} s, or {sum(again):.0f} s once compiled"
    yield (
        "a compiled model's time: median and largest",
        f"{np.median(again):.1f} s, {max(again):.0f} s",
    )
    largest = np.concatenate(gaps, axis=1).max(axis=1)
    yield (
        "largest difference: moments, energy and ln Z per spin",
        ", ".join(f"{x:.2g}" for x in largest),
    )
    covered = f"{np.mean(np.array(ratios) <= 2):.0%}; the largest is {max(ratios):.1f} errors"
    yield "differences within two combined errors", covered


def whole_jobs() -> Iterator[Row]:
    command = [sys.executable, "-m", "jaxloop", *SWEEP.split(), "--no-cache"]
    time = seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
    yield f"`jaxloop {SWEEP}`, with compilation", f"{time:.0f} s"
    model = random_models(jl.graphs.square(20), 1)[0]
    ours, exact = median_times(*(lambda x=x: jl.solve(model, 1.0, x) for x in ("auto", "exact")))
    yield "an open 20x20 lattice, and the same by `exact`", f"{ours:.2f} s, {exact:.1f} s"
    for kind, periodic in (("open", False), ("periodic", True)):
        solution, time = timed_solve(random_models(jl.graphs.square(1000, periodic), 1)[0], 0.5)
        verdict = "meets the target" if solution.converged else "flagged"
        title = f"1000x1000, {kind}, β = 0.5, with compilation"
        yield title, f"{time:.0f} s by `{solution.method.name}`, {verdict}"


def solve_cold_glass(is_double: bool) -> tuple[float, str, bool]:
    jax.config.update("jax_enable_x64", is_double)
    graph, rng = jl.graphs.square(64), np.random.default_rng(0)
    model = jl.Ising(graph, rng.normal(size=graph.n_edges), rng.normal(size=graph.n_spins))
    solution, time = timed_solve(model, 1 / 0.3)
    return time, solution.method.name, bool(solution.converged)


def cold_glass() -> Iterator[Row]:
    for bits in (64, 32):
        time, name, converged = in_new_process(solve_cold_glass, bits == 64)
        title = f"an open 64x64 Gaussian glass in fields at T = 0.3, float{bits}, with compilation"
        yield title, f"{time:.0f} s by `{name}`, {'meets the target' if converged else 'flagged'}"


def solve_many_graphs(count: int) -> tuple[int, int, int]:
    """Give the number of sampled graphs, the most memory maps and the peak memory."""
    rng, n_sampled, most_maps = np.random.default_rng(0), 0, 0
    for k in range(count):
        graph = (
            jl.graphs.erdos_renyi(100 + k, 5.0, seed=k),
            jl.graphs.erdos_renyi(30 + k // 5, 3.0, seed=k),
            jl.graphs.square((3 + k % 7, 4 + k // 5)),
            jl.graphs.complete(10 + k // 5),
            jl.graphs.square((8 + k % 4, 8 + k // 20), periodic=True),
        )[k % 5]
        J = rng.normal(size=graph.n_edges) * np.sqrt(graph.n_spins / graph.n_edges)
        solution = jl.solve(jl.Ising(graph, J, 0.2 * rng.normal(size=graph.n_spins)), 0.4)
        n_sampled += solution.method.name == "mc"
        most_maps = max(most_maps, count_memory_maps())
    return n_sampled, most_maps, peak_memory()


def many_graphs() -> Iterator[Row]:
    n_sampled, n_maps, memory = in_new_process(solve_many_graphs, 300)
    title = f"300 different graphs in one process, of which {n_sampled} are sampled"
    yield title, f"at most {n_maps:,} memory maps and {memory / 1e9:.1f} GB"


def competing_phases() -> Iterator[Row]:
    flagged, ratios = 0, []
    for seed in range(3000, 3200):
        model, beta, truth = draw_model(seed)
        solution = jl.solve(model, beta)
        if solution.converged and solution.physical:
            ratios.append(errors_off(solution, truth))
        else:
            flagged += 1
    title = f"{flagged + len(ratios)} models with competing phases"
    yield title, f"{flagged} flagged; the others are at most {max(ratios):.1f} errors off"
