"""Figure 5: the error of the magnetizations by IL, IS and LBP, in random fields."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import panels, plot_errors, random_models, rms, save_figure

TEMPERATURES = np.array([0.5, 0.75, 1, 1.5, 2, 3, 4])


def lattice(side: int, count: int, field: float) -> tuple[jl.Ising, jl.Solution]:
    """Models and their true moments. Where `exact` is too wide, the MPS is good to 1e-4."""
    models = random_models(jl.graphs.square(side), count, field)
    return models, jl.solve(
        models, 1 / TEMPERATURES, "exact" if side <= 12 else jl.BoundaryMPS(bond_dim=8)
    )


def draw(quick: bool) -> Any:
    figure, axes = panels(1, 2, sharey=True)
    for ax, (side, count) in zip(axes, [(3, 2)] if quick else [(10, 32), (32, 6)], strict=False):
        models, exact = lattice(side, count, 1.0)
        ax.set(
            xlabel="T",
            ylabel="RMS error of m",
            yscale="log",
            title=f"{side}x{side}, {count} samples",
        )
        for method in ("il", "is", "lbp"):
            solution = jl.solve(models, 1 / TEMPERATURES, method)
            plot_errors(
                ax, TEMPERATURES, rms(solution.magnetization, exact.magnetization), solution
            )
    axes[0].legend()
    return figure


if __name__ == "__main__":
    save_figure(draw, "fig5")
