"""The accuracy table and the error-against-time plot of docs/choosing.md."""

import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxloop as jl
from experiments.common import COLOURS, markdown, moment_gap, panels, save_figure, standard_models
from jaxloop.engine.dispatch import compute_and_warn
from jaxloop.engine.moments import solve_problem
from jaxloop.methods.auto.by_graph import suits_mps
from jaxloop.sampling.layout import is_dense

METHODS = ["il", "is", "cl", "lbp", "tree_ep", "gbp", "mps", "mc", "auto"]
# Each panel takes the models whose names hold one of its words, and that no earlier one took.
PANELS = {
    "antiferromagnets": ["antiferromagnet"],
    "ferromagnets": ["ferromagnet", "random fields", "Curie"],
    "2D glasses": ["square"],
    "3D glasses": ["cubic"],
    "sparse random graphs": ["sparse"],
    "SK and a Boltzmann machine": [""],
}


class Measured(NamedTuple):
    error: np.ndarray  # at each beta
    is_flagged: np.ndarray
    seconds: float  # for one beta, without compilation


def applies(name: str, graph: jl.Graph) -> bool:
    return {"mps": suits_mps(graph), "gbp": not is_dense(graph)}.get(name, True)


def measure(model: jl.Ising, case: dict[str, Any], name: str) -> Measured:
    """As `solve` does it, but with the flag that is otherwise only a warning."""
    print(f"{case['name']}: {name}", file=sys.stderr, flush=True)
    for _ in range(2):
        start = time.perf_counter()
        solution, flags = compute_and_warn(solve_problem, model, case["beta"], name)
    seconds = (time.perf_counter() - start) / len(case["beta"])
    is_flagged = ~flags.converged | ~flags.physical | flags.trapped
    return Measured(moment_gap(solution, case), np.asarray(is_flagged), seconds)


def cell(measured: Measured | None, k: int) -> str:
    if measured is None:
        return ""
    error = measured.error[k]
    text = f"{error:.3f}" if error < 0.1 else f"{error:.2f}" if error < 10 else ">10"
    return ("NaN" if np.isnan(error) else text) + "†" * bool(measured.is_flagged[k])


def summary(name: str, results: list[dict[str, Measured]]) -> list[str]:
    own = [each[name] for each in results if name in each]
    error, is_flagged = (np.concatenate([x[part] for x in own]) for part in (0, 1))
    is_right = error <= 0.01
    counts = (is_right & ~is_flagged, is_flagged, ~is_right & ~is_flagged)
    seconds = np.median([x.seconds for x in own])
    return [f"`{name}`", *(str(x.sum()) for x in counts), f"{seconds:.1g}"]


def draw(quick: bool) -> Any:
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    names, rows, results = ["lbp"] if quick else METHODS, [], []
    for model, case in standard_models()[: 1 if quick else None]:
        own = {name: measure(model, case, name) for name in names if applies(name, model.graph)}
        results.append(own)
        for k, beta in enumerate(case["beta"]):
            title = "" if k else f"{case['name']}, {case['n_spins']}"
            rows.append([title, f"{beta:g}", *(cell(own.get(name), k) for name in names)])
        has_word = [any(word in case["name"] for word in words) for words in PANELS.values()]
        for name, (error, is_flagged, seconds) in own.items():
            for marker, chosen in (("o", ~is_flagged), ("x", is_flagged)):
                shown = np.clip(np.nan_to_num(error[chosen], nan=np.inf), 5e-4, 2)
                ax = axes[has_word.index(True)]
                ax.loglog(np.full(len(shown), seconds), shown, marker, color=COLOURS[name])
        jax.clear_caches()
    for ax, title in zip(axes, PANELS, strict=True):
        ax.set(xlabel="seconds per instance", ylabel="RMS error of the moments", title=title)
        ax.axhline(0.01, color="grey", linewidth=0.5)
    for name in names:
        axes[0].plot([], [], "o", color=COLOURS[name], label=name)
    figure.legend(loc="outside right center")
    figure.suptitle(
        "Each point is one temperature. Crosses are flagged; errors above 2 are drawn at 2"
    )
    header = ["method", "within 0.01", "flagged", "further off, unflagged", "seconds"]
    print(markdown(header, (summary(name, results) for name in names)), end="\n\n")
    print(markdown(["model, spins", "β", *names], rows))
    return figure


if __name__ == "__main__":
    save_figure(draw, "choosing")
