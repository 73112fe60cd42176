"""Whole jobs: a disorder average, and a large file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks.speed import BETAS
from experiments.benchmarks.timing import Row, in_new_process, median_times, peak_memory
from experiments.common import random_models

UNIFORM = jl.ensembles.Uniform(-1, 1)
ENSEMBLE = jl.Ensemble(jl.graphs.square(16), UNIFORM, UNIFORM)


def average_memory(n_samples: int) -> int:
    jl.disorder_average(ENSEMBLE, BETAS, n_samples, "cl")
    return peak_memory()


def cost_of_own_average(method: str, side: int, n_samples: int) -> float:
    """Both measure the same values. `solve` tests no stability, so the built-in one does not."""
    ensemble = jl.Ensemble(jl.graphs.square(side), UNIFORM, UNIFORM)

    def measure(models: jl.Ising, key: jax.Array) -> dict[str, jax.Array]:
        solution = jl.solve(models, BETAS, method)
        m = solution.magnetization
        totals = {name: getattr(solution, name) for name in ("free_energy", "energy", "entropy")}
        return totals | {"magnetization": m.sum(axis=-1), "overlap": (m**2).sum(axis=-1)}

    own, built_in = median_times(
        lambda: jl.average_of(measure, ensemble, n_samples),
        lambda: jl.disorder_average(ensemble, BETAS, n_samples, method, stability=False),
        rounds=5,
    )
    return own / built_in


def disorder() -> Iterator[Row]:
    few, many = (in_new_process(average_memory, n) for n in (1000, 10_000))
    title = "peak memory of 10,000 samples x 16 temperatures of 16x16 by CL, against 1,000"
    yield title, f"{many / few:.2f}x ({many / 1e9:.2f} GB)"
    batches = [ENSEMBLE.draw(100, first=first) for first in range(0, 1000, 100)]
    driver, bare = median_times(
        lambda: jl.disorder_average(ENSEMBLE, BETAS, 1000, "cl"),
        lambda: [jax.block_until_ready(jl.solve(batch, BETAS, "cl")).log_z for batch in batches],
        rounds=3,
    )
    yield "time of that driver, against bare `solve` calls", f"{driver / bare - 1:+.0%}"
    for method, side, count in [("cl", 16, 1000), ("lbp", 16, 2000), ("exact", 4, 20_000)]:
        title = f"`average_of` around `solve`, against `disorder_average`: {method}, {side}x{side}"
        yield title, f"{cost_of_own_average(method, side, count):.2f}x"


def files() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{count}.txt" for count in (100_000, 1_000_000)]
        for path in paths:
            model = random_models(jl.graphs.random_regular(int(path.stem) * 2 // 3 // 2 * 2, 3), 1)
            np.savetxt(path, np.column_stack([model.graph.edges, model.J[0]]), "%d %d %.6f")
        small, large = median_times(*(lambda path=path: jl.read(path) for path in paths), rounds=2)
    yield "reading a million edges, against 100,000", f"{large:.1f} s, {large / small:.1f}x"
