"""The error of fitted couplings, against temperature and against the size of the data."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import COLOURS, panels, random_models, rms, save_figure

METHODS = [
    "exact",
    "pseudolikelihood",
    "mc",
    "mps",
    "gbp",
    "tree_ep",
    "cl",
    "il",
    "is",
    "lbp",
    "mfl",
    "tree",
    "trw",
    "mf",
]
LOOKS = {
    "exact": ("black", "-"),
    "pseudolikelihood": ("C8", "-"),
    "mfl": ("C9", ":"),
    "tree": ("C0", ":"),
    "trw": ("C2", ":"),
    "mf": ("C3", ":"),
}


def draw(quick: bool) -> Any:
    truth = random_models(jl.graphs.square(3 if quick else 6), 1)[0]
    temperatures, sizes = np.array([0.7, 1, 1.5, 2, 3]), np.array([300, 1000, 3000, 10_000, 30_000])
    if quick:
        temperatures, sizes = temperatures[-2:], sizes[:2]
    exact = jl.solve(truth, 1 / temperatures, "exact")
    moments = jl.Moments(exact.magnetization, exact.correlation)
    samples = np.asarray(
        jl.sample(
            truth,
            0.5,
            int(sizes[-1]),
            method=jl.MonteCarlo(rungs=3, sweeps=8 * int(sizes[-1]) // 32),
        )
    )
    first_rows = np.arange(len(samples)) < sizes[:, None]

    figure, (left, right) = panels(1, 2, sharey=True)
    for name in METHODS[:2] if quick else METHODS:
        colour, style = LOOKS.get(name) or (COLOURS[name], "-")
        method = {
            "mc": jl.MonteCarlo(rungs=3),
            "mps": jl.BoundaryMPS(bond_dim=4),
            "mfl": jl.MeanFieldLoops(max_iter=200),
        }.get(name, name)
        options = {
            "graph": truth.graph,
            "method": method,
            "tol": None if name == "mc" else 1e-5,
            "max_iter": 4000 if name == "mc" else 300,
        }
        fits = [(right, sizes, 2.0, jl.fit(samples, weights=first_rows, **options))]
        if name != "pseudolikelihood":  # which needs samples
            fits.append((left, temperatures, temperatures[:, None], jl.fit(moments, **options)))
        for ax, x, temperature, fit in fits:
            error = rms(temperature * fit.model.J, truth.J) / rms(truth.J, 0)
            ax.loglog(x, error, marker=".", color=colour, linestyle=style, label=name)
            ax.loglog(x[~fit.converged], error[~fit.converged], "x", color=colour, markersize=9)
            print(f"{name:<18}", error.round(4), fit.converged.astype(int), flush=True)
    left.set(
        xlabel="T",
        ylabel="relative error of J",
        title="from exact moments; crosses: flagged",
        ylim=(1e-4, 3),
    )
    left.set_xticks(temperatures, [f"{t:g}" for t in temperatures])
    left.set_xticks([], minor=True)
    right.set(xlabel="samples", title="from samples at T = 2")
    right.legend(ncols=3, fontsize="small", loc="lower center")
    return figure


if __name__ == "__main__":
    save_figure(draw, "inverse")
