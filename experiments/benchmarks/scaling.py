"""Growth with the size of the model: time, memory and compilation."""

import functools
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.speed import FIXED
from experiments.benchmarks.timing import Row, in_new_process, median_times, peak_memory, seconds
from experiments.common import random_models, suited_to
from jaxloop.engine.moments import solve_problem
from jaxloop.engine.problem import build_problem
from jaxloop.methods import METHODS, as_method


def _one_model(side: int) -> jl.Ising:
    graph, rng = jl.graphs.square(side), np.random.default_rng(0)
    return jl.Ising(graph, rng.uniform(-1, 1, graph.n_edges), rng.uniform(-1, 1, graph.n_spins))


def one_lattice(side: int, name: str) -> dict[str, float]:
    method, posed = FIXED if name == "lbp" else name, []

    def set_up() -> None:
        model = _one_model(side)
        posed.append(build_problem(model, 0.5, as_method(method)))

    figures, programs = {"set_up": seconds(set_up)}, []
    figures["compile"] = seconds(lambda: programs.append(solve_problem.lower(posed[0]).compile()))
    figures["time"] = (
        median_times(lambda: programs[0](posed[0]), rounds=1 if side > 500 else 9)[0] / side**2
    )
    sizes = programs[0].memory_analysis()
    total = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return figures | {"memory": total / side**2, "peak": peak_memory()}


def sizes() -> Iterator[Row]:
    for name in ("lbp", "il", "cl"):
        small, large = (in_new_process(one_lattice, side, name) for side in (100, 1024))
        for what, unit, scale in (("time", "µs", 1e6), ("memory", "kB", 1e-3)):
            ratio = large[what] / small[what]
            figure = f"{ratio:.2f}x ({scale * small[what]:.2g} to {scale * large[what]:.2g} {unit})"
            yield f"{name}: {what} per spin, 100x100 to 1024x1024", figure
        figure = f"{large['set_up']:.1f} s, {large['peak'] / 1e9:.1f} GB"
        yield f"{name}: set-up and peak memory at 1024x1024", figure
        yield (
            f"{name}: compilation, 100x100 and 1024x1024",
            f"{small['compile']:.1f} s, {large['compile']:.1f} s",
        )


def first_call(function: str, side: int, name: str, cache: str | None = None) -> float:
    if cache:
        jl.use_compilation_cache(cache)
    model = suited_to(name, _one_model(side))
    return seconds(lambda: getattr(jl, function)(model, 1.0, name))


def first_calls() -> Iterator[Row]:
    jobs = [("solve", 32, name) for name in METHODS if name != "exact"]  # which refuses 32x32
    jobs += [("susceptibility", 8, name) for name in ("lbp", "cl", "tree_ep")]
    for job in jobs:
        with tempfile.TemporaryDirectory() as cache:
            cold, _, warm = (in_new_process(first_call, *job, x) for x in (None, cache, cache))
        function, side, name = job
        yield f"{name}: first `{function}` on {side}x{side}", f"{cold:.1f} s; cached {warm:.1f} s"


def gradient_memory() -> Iterator[Row]:
    def overlap(sweeps: int, models: jl.Ising) -> jax.Array:
        return (jl.solve(models, 1.0, jl.LoopyBP(tol=0, max_iter=sweeps)).magnetization ** 2).sum()

    models = random_models(jl.graphs.square(32), 64)
    programs = [
        jax.jit(jax.grad(functools.partial(overlap, n))).lower(models).compile()
        for n in (100, 10_000)
    ]
    few, many = (program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs)
    yield "memory of a gradient, 100 and 10,000 sweeps", f"{few:.1f} MB, {many:.1f} MB"
