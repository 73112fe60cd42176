"""Figure 4: free energies of IS and LBP for J = +-1 in fields +-h."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import COLOURS, panels, save_figure
from jaxloop.ensembles import PlusMinus


def draw(quick: bool) -> Any:
    side, count = (3, 2) if quick else (12, 32)
    temperatures = np.linspace(0.2, 3, 2 if quick else 15)
    figure, (left, right) = panels(1, 2)
    for field, style in ((0.5, "-"), (1.0, "--")):
        models = jl.Ensemble(jl.graphs.square(side), PlusMinus(), PlusMinus(scale=field)).draw(
            count
        )
        for method in ("exact", jl.LoopyBP(), jl.IndependentSites(tree="random")):
            solution = jl.solve(models, 1 / temperatures, method)
            name, f = solution.method.name, solution.free_energy.mean(axis=0) / side**2
            look = {
                "color": COLOURS.get(name, "black"),
                "linestyle": style,
                "label": f"{name}, h = {field}",
            }
            left.plot(temperatures, f, **look)
            if name != "exact":
                right.plot(temperatures, solution.converged.mean(axis=0), marker=".", **look)
            print(
                field, name, "f", f[::2].round(3), "converged", solution.converged.mean(axis=0)[::2]
            )
    left.set(xlabel="T", ylabel="free energy per spin", title=f"{side}x{side}, {count} samples")
    right.set(xlabel="T", ylabel="share that converged")
    left.legend()
    return figure


if __name__ == "__main__":
    save_figure(draw, "fig4")
