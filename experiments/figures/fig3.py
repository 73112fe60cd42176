"""Figure 3: the free energy of the square ferromagnet, by IL and by mean-field loops."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import panels, save_figure


def draw(quick: bool) -> Any:
    side, temperatures = (4, np.array([1.0, 3.0])) if quick else (32, np.linspace(0.6, 5, 45))
    model, betas = jl.Ising(jl.graphs.square(side, periodic=True), 1.0), 1 / temperatures
    exact = -temperatures * jl.closed_forms.kaufman_log_z(side, betas) / side**2
    curves = {
        "IL, random tree": jl.IndependentLoops(tree="random"),
        "IL, chain": jl.IndependentLoops(tree="chain"),
        "MFL": jl.MeanFieldLoops(tree="random", init="ordered", max_iter=500),
        "MFL, cavity": jl.MeanFieldLoops(tree="random", init="ordered", max_iter=500, cavity=True),
    }
    figure, (left, right) = panels(1, 2)
    for ax, title in ((left, "(a)"), (right, "(b)")):
        ax.plot(temperatures, exact, "k", label="exact")
        ax.axvline(2 / np.arcsinh(1), color="black", linestyle=":")
        ax.set(
            xlabel="T",
            ylabel="free energy per spin",
            title=f"{title} {side}x{side} torus; dotted: transitions",
        )
    for k, (label, method) in enumerate(list(curves.items())[: 3 if quick else 4]):
        solution = jl.solve(model, betas, method)
        f, ordered = solution.free_energy / side**2, solution.magnetization.mean(axis=-1) > 0.02
        for ax in [[left, right], [left], [right], [right]][k]:
            ax.plot(temperatures, f, "--", color=f"C{k}", label=label)
        if ordered.any():
            right.axvline(temperatures[ordered].max(), color=f"C{k}", linestyle=":")
        gaps = {t: np.interp(t, temperatures, f - exact).round(3).item() for t in (1, 2.27, 3, 5)}
        print(
            label,
            "f - exact:",
            gaps,
            "least:",
            (f - exact).min(),
            "ordered up to",
            temperatures[ordered].max(initial=0),
        )
    left.legend()
    right.legend()
    return figure


if __name__ == "__main__":
    save_figure(draw, "fig3")
