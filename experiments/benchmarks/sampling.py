"""Monte Carlo: its speed against peapods, the cost of temperatures and of a target, its noise."""

import json
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.timing import Row, best_times, seconds
from experiments.common import random_models, rms

STANDARD_MODELS = Path(__file__).parents[2] / "tests" / "data" / "standard_models.json"
TEMPERATURES = np.linspace(1.0, 2.0, 16)
SWEEPS, BURN_IN, REPLICAS, INTERVAL = 1000, 500, 2, 10
PEER_SAMPLES = 4  # its time is proportional to the samples


def _peapods_jobs(couplings: str) -> list:
    """Both ways to use the cores. It measures after each sweep, so only the last tenth counts."""
    import peapods

    model = peapods.Ising((8, 8, 8), couplings, TEMPERATURES, REPLICAS, PEER_SAMPLES)
    options = {"pt_interval": INTERVAL, "warmup_ratio": 1 - 1 / INTERVAL}
    return [
        lambda way=way: model.sample(SWEEPS + BURN_IN, sequential=way, **options)
        for way in (True, False)
    ]


def against_peapods() -> Iterator[Row]:
    graph = jl.graphs.cubic(8, periodic=True)
    method = jl.MonteCarlo(sweeps=SWEEPS, burn_in=BURN_IN, chains=REPLICAS, interval=INTERVAL)
    updates = graph.n_spins * len(TEMPERATURES) * REPLICAS * (SWEEPS + BURN_IN)
    for title, J, couplings, count in (
        ("1,024 ±J samples", jl.ensembles.PlusMinus(), "bimodal", 1024),
        ("64 Gaussian samples", jl.ensembles.Gaussian(), "gaussian", 64),
    ):

        def average(J: object = J, count: int = count) -> dict:
            return jl.disorder_average(jl.Ensemble(graph, J), 1 / TEMPERATURES, count, method).mean

        ours, *peer = 1e9 * np.array(best_times(average, *_peapods_jobs(couplings))) / updates
        ours, theirs = ours / count, min(peer) / PEER_SAMPLES
        figure = f"{theirs / ours:.3g}x ({ours:.2g} ns; peapods {theirs:.3g} ns)"
        yield f"{title}: updates per second, against peapods", figure


def temperatures() -> Iterator[Row]:
    models = {
        "a 16x16 lattice": random_models(jl.graphs.square(16), 1)[0],
        "an 8x8x8 ±J torus": jl.Ensemble(jl.graphs.cubic(8, periodic=True)).draw(1)[0],
    }
    for title, model in models.items():
        eight, coldest = best_times(
            *(lambda x=model, b=b: jl.solve(x, b, "mc") for b in (np.linspace(0.3, 1, 8), 1.0))
        )
        figure = f"{eight / coldest:.2f}x ({eight:.2g} s)"
        yield f"8 values of β from 0.3 to 1 on {title}, against β = 1 alone", figure


def generator() -> Iterator[Row]:
    """Gaussian couplings without any spread are the same model, for the real kernel."""
    beta, graph = float(np.arcsinh(1) / 2), jl.graphs.square(16, periodic=True)
    with jax.enable_x64(True):
        slope = jax.grad(lambda beta: jl.closed_forms.kaufman_log_z(16, beta) / graph.n_spins)
        exact = {"energy": -slope(beta), "specific_heat": beta**2 * jax.grad(slope)(beta)}
        exact = {name: float(value) for name, value in exact.items()}
    method = jl.MonteCarlo(sweeps=25_000, burn_in=1000, chains=16, rungs=2)
    for kernel, J, count in (("packed", 1.0, 32_768), ("real", jl.ensembles.Gaussian(1, 0), 1024)):
        result = jl.disorder_average(jl.Ensemble(graph, J), beta, count, method, specific_heat=True)
        updates = count * graph.n_spins * method.chains * method.sweeps
        for name, value in exact.items():
            mean, error = result.mean[name], result.error[name]
            figure = f"{mean:.6f} ± {error:.6f}; exact {value:.6f}"
            yield f"{kernel} kernel, {updates:.0e} updates: {name.replace('_', ' ')}", figure


def standard_models() -> Iterator[Row]:
    method, solutions, errors, first, again = jl.MonteCarlo(target=5e-3), [], [], [], []
    for case in json.loads(STANDARD_MODELS.read_text()):
        model = jl.Ising(jl.Graph(case["n_spins"], case["edges"]), case["J"], case["h"])

        def solve(model: jl.Ising = model, beta: list = case["beta"]) -> jl.Solution:
            solutions.append(jl.solve(model, beta, method))
            return solutions[-1]

        first.append(seconds(solve))
        again.append(seconds(solve))
        solutions.pop()
        gaps = (rms(getattr(solutions[-1], x), case[x]) for x in ("magnetization", "correlation"))
        errors += np.maximum(*gaps).tolist()
    flagged = sum(int((~solution.converged).sum()) for solution in solutions)
    title = f"target=5e-3 on {len(errors)} cells of {len(first)} standard models"
    yield title, f"{flagged} flagged; {sum(first):.0f} s, or {sum(again):.0f} s once compiled"
    yield (
        "a compiled model's time: median and largest",
        f"{np.median(again):.1f} s, {max(again):.0f} s",
    )
    yield (
        "RMS difference to the reference: median and largest",
        f"{np.median(errors):.4f}, {max(errors):.4f} ({sum(x > 5e-3 for x in errors)} above 0.005)",
    )
