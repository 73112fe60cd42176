"""What the experiments share."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxloop as jl

PICTURES = Path(__file__).parent.parent / "docs" / "figures"
STANDARD_MODELS = Path(__file__).parent.parent / "tests" / "data" / "standard_models.json"
COLOURS = {
    "il": "C0",
    "is": "C4",
    "cl": "C1",
    "lbp": "C2",
    "gbp": "C3",
    "tree_ep": "C5",
    "mps": "C6",
    "mc": "C7",
    "clusters": "C9",
    "quimb": "C8",
    "auto": "black",
}


def random_models(graph: jl.Graph, count: int, field: float = 1.0, seed: int = 0) -> jl.Ising:
    """J uniform in (-1, 1), and h uniform in (-field, field)."""
    uniform = jl.ensembles.Uniform
    return jl.Ensemble(graph, uniform(-1, 1), uniform(-field, field)).draw(count, seed)


def suited_to(method: str, model: jl.Ising) -> jl.Ising:
    """The model, without its fields if the method takes none."""
    return jl.Ising(model.graph, model.J) if method == "planar" else model


def rms(values: Any, truth: Any, where: Any = True) -> np.ndarray:
    return np.sqrt(np.mean((np.asarray(values) - np.asarray(truth)) ** 2, axis=-1, where=where))


def standard_models() -> list[tuple[jl.Ising, dict[str, Any]]]:
    """Each model, with its temperatures and its reference values."""
    cases = json.loads(STANDARD_MODELS.read_text())
    return [(jl.Ising(jl.Graph(x["n_spins"], x["edges"]), x["J"], x["h"]), x) for x in cases]


def moment_gap(solution: jl.Solution, case: dict[str, Any]) -> np.ndarray:
    """The larger of the RMS differences in the magnetizations and in the correlations."""
    return np.maximum(
        *(rms(getattr(solution, x), case[x]) for x in ("magnetization", "correlation"))
    )


def ignore_flags() -> Any:
    """The experiments report the flags themselves."""
    return warnings.catch_warnings(action="ignore", category=jl.JaxloopWarning)


def panels(rows: int, cols: int, **options: Any) -> tuple[Any, np.ndarray]:
    import matplotlib.pyplot as plt

    size = (4.8 * cols, 3.6 * rows)
    figure, axes = plt.subplots(
        rows, cols, figsize=size, layout="constrained", squeeze=False, **options
    )
    return figure, axes.ravel()


def plot_errors(
    ax: Any, temperatures: np.ndarray, errors: np.ndarray, solution: jl.Solution
) -> None:
    """The mean over the samples, with a cross where any is flagged."""
    name, mean = solution.method.name, errors.mean(axis=0)
    spread = errors.std(axis=0) / np.sqrt(len(errors))
    flagged = ~np.asarray(solution.converged & solution.physical).all(axis=0)
    ax.errorbar(temperatures, mean, spread, fmt=".-", color=COLOURS[name], label=name.upper())
    ax.plot(temperatures[flagged], mean[flagged], "x", color=COLOURS[name], markersize=9)
    print(f"{ax.get_title():<34}{name:<4}", *(f"{x:8.2g}" for x in mean))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def save_figure(draw: Callable[[bool], Any], name: str, argv: list[str] | None = None) -> None:
    """Save draw(quick) as NAME.png, in double precision."""
    parser = argparse.ArgumentParser(description=f"Draw {name}.png")
    parser.add_argument("--quick", action="store_true", help="small sizes, for a test")
    parser.add_argument(
        "--output", type=Path, help="the folder; by default docs/figures, or . if quick"
    )
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    folder = arguments.output or (Path() if arguments.quick else PICTURES)
    with ignore_flags():
        draw(arguments.quick).savefig(folder / f"{name}.png", dpi=100)
