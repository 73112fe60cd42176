"""The accuracy table and the error-against-time plot of docs/choosing.md.

The UAI models are added if JAXLOOP_DATA names a folder that holds them in uai/.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxloop as jl
from experiments.common import COLOURS, markdown, panels, random_models, rms, save_figure

METHODS = ["il", "is", "cl", "lbp", "tree_ep", "gbp", "mps", "mc"]
TEMPERATURES = [2.0, 1.0, 0.5]
COUNT = 3
SAMPLED = jl.MonteCarlo(seed=1, sweeps=20_000)

Family = tuple[str, jl.Ising, list[float], str | jl.Method]


def families(quick: bool) -> Iterator[Family]:
    """Too wide for `auto` to be exact, yet with a reference that is, where possible."""
    if quick:
        yield "2D open 3x3", random_models(jl.graphs.square(3), 2), TEMPERATURES, "exact"
        return
    yield (
        "2D open 22x22",
        random_models(jl.graphs.square(22), COUNT),
        TEMPERATURES,
        jl.BoundaryMPS(bond_dim=20),
    )
    yield (
        "2D torus 11x11",
        random_models(jl.graphs.square(11, periodic=True), COUNT),
        TEMPERATURES,
        "exact",
    )
    yield (
        "3D torus 5x5x5",
        random_models(jl.graphs.cubic(5, periodic=True), COUNT),
        TEMPERATURES,
        SAMPLED,
    )
    yield (
        "4-regular, 150",
        random_models(jl.graphs.random_regular(150, 4), COUNT),
        TEMPERATURES,
        SAMPLED,
    )
    dense = random_models(jl.graphs.complete(23), COUNT)
    yield (
        "complete, 23",
        jl.Ising(dense.graph, dense.J * 2 / np.sqrt(22), dense.h),
        TEMPERATURES,
        "exact",
    )
    for path in sorted(Path(os.environ.get("JAXLOOP_DATA", ".")).glob("uai/*.uai")):
        yield path.stem, jl.stack([jl.read(path)]), [1.0], "exact"


def measure(
    models: jl.Ising, temperatures: list[float], method: str | jl.Method
) -> list[tuple[jl.Solution, float]]:
    """Each temperature's solution, and its time for one instance without compilation."""
    solve = (
        jax.jit(lambda models, beta: jl.solve(models, beta, method)).lower(models, 1.0).compile()
    )
    results = []
    for temperature in temperatures:
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(models, 1 / temperature))
        results.append((solution, (time.perf_counter() - start) / len(models.J)))
    return results


def cell(solution: jl.Solution, truth: jl.Solution) -> tuple[float, str]:
    error = rms(solution.magnetization, truth.magnetization).mean()
    text = "<1e-6" if error < 1e-6 else f"{error:.1g}" if error < 1e-3 else f"{error:.2g}"
    return error, text + ("" if (solution.converged & solution.physical).all() else "†")


def draw(quick: bool) -> Any:
    figure, axes = panels(2, 3, sharey=True)
    names, rows = ["lbp", "mps"] if quick else METHODS, []
    for k, (title, models, temperatures, reference) in enumerate(families(quick)):
        ax = axes[min(k, 5)]
        ax.set(
            xlabel="seconds per instance",
            ylabel="RMS error of m",
            title=title if k < 5 else "UAI models",
        )
        truths = measure(models, temperatures, reference)
        chosen = jax.eval_shape(jl.solve, models).method.name
        results = {"exact": truths} if reference == "exact" else {}
        for name in dict.fromkeys([*names, chosen]):
            try:
                results[name] = results.get(name) or measure(models, temperatures, name)
            except jl.InputError:
                continue
        for index, temperature in enumerate(temperatures):
            cells = {
                name: cell(result[index][0], truths[index][0]) for name, result in results.items()
            }
            rows.append(
                [
                    title,
                    f"{temperature:g}",
                    *(cells.get(name, (0, ""))[1] for name in names),
                    f"{cells[chosen][1]} ({chosen})",
                ]
            )
            print(rows[-1], flush=True)
            for name in cells.keys() & set(names) if temperature == 1 else ():
                marker = "x" if cells[name][1].endswith("†") else "o"
                ax.loglog(
                    results[name][index][1],
                    np.clip(cells[name][0], 1e-6, 10),
                    marker,
                    color=COLOURS[name],
                )
        jax.clear_caches()
    for name in names:
        axes[0].plot([], [], "o", color=COLOURS[name], label=name)
    axes[0].legend(ncols=2)
    figure.suptitle("At T = 1. Crosses are flagged; errors are drawn within 1e-6 and 10")
    print(markdown(["model", "T", *names, "auto"], rows))
    return figure


if __name__ == "__main__":
    save_figure(draw, "choosing")
