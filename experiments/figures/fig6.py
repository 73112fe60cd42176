"""Figure 6: the errors of IL, CL, LBP and GBP, without and with fields."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import panels, plot_errors, rms, save_figure
from experiments.figures.fig5 import TEMPERATURES, lattice


def print_gain_from_distance(models: jl.Ising, exact: jl.Solution) -> None:
    for distance in (0, 2):
        solution = jl.solve(models, 1 / TEMPERATURES, jl.CorrelatedLoops(distance=distance))
        errors = rms(solution.correlation, exact.correlation).mean(axis=0)
        print(f"all correlations, cl with d* = {distance}", *(f"{x:8.2g}" for x in errors))


def draw(quick: bool) -> Any:
    small, large = ((3, 2), (3, 2)) if quick else ((10, 32), (32, 6))
    figure, axes = panels(2, 2, sharey=True)
    for size, field, (ax, *of_spins) in (
        (small, 0, axes[:1]),
        (large, 0, axes[1:2]),
        (large, 1, axes[2:]),
    ):
        models, exact = lattice(*size, field)
        loops = ~np.asarray(jl.loops.spanning_tree(models))[:, None]
        title = f"{size[0]}x{size[0]}, {'random fields' if field else 'h = 0'}"
        for each, label in zip([ax, *of_spins], ["c on the loops", "m"], strict=False):
            each.set(xlabel="T", ylabel=f"RMS error of {label}", yscale="log", title=title)
        for method in ("il", "cl", "lbp", "gbp"):
            solution = jl.solve(models, 1 / TEMPERATURES, method)
            plot_errors(
                ax, TEMPERATURES, rms(solution.correlation, exact.correlation, loops), solution
            )
            for each in of_spins:
                plot_errors(
                    each, TEMPERATURES, rms(solution.magnetization, exact.magnetization), solution
                )
    axes[0].legend()
    if not quick:
        print_gain_from_distance(*lattice(*small, 1))
    return figure


if __name__ == "__main__":
    save_figure(draw, "fig6")
