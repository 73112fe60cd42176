"""Monte Carlo: its speed against peapods, the cost of temperatures, its noise."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.timing import Row, median_times
from experiments.common import random_models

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

        ours, *peer = 1e9 * np.array(median_times(average, *_peapods_jobs(couplings))) / updates
        ours, theirs = ours / count, min(peer) / PEER_SAMPLES
        figure = f"{theirs / ours:.3g}x ({ours:.2g} ns; peapods {theirs:.3g} ns)"
        yield f"{title}: updates per second, against peapods", figure


def temperatures() -> Iterator[Row]:
    models = {
        "a 16x16 lattice": random_models(jl.graphs.square(16), 1)[0],
        "an 8x8x8 ±J torus": jl.Ensemble(jl.graphs.cubic(8, periodic=True)).draw(1)[0],
    }
    for title, model in models.items():
        eight, coldest = median_times(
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
