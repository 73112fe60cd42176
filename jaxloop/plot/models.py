"""Pictures of one model, and of its solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, import_extra
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.graphs.layout import lattice_places
from jaxloop.loops.geometry import spanning_tree
from jaxloop.model import Ising, single_model
from jaxloop.numerics.seeds import Seed
from jaxloop.plot.canvas import escape_dollars, subplots
from jaxloop.solution import Solution

_MAX_TICK_LABELS = 40


def _positions(network: Graph) -> Float[np.ndarray, "N 2"]:
    """Give each spin's position in a drawing: its lattice site, or else a point on a circle.

    The layers of a cubic lattice are shifted against each other. A ring is drawn as a circle.
    """
    places = lattice_places(network)
    if places is None or (places.ndim == 1 and network.n_edges >= network.n_spins):
        angles = 2 * np.pi * np.arange(network.n_spins) / network.n_spins
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    where = np.indices(places.shape).reshape(places.ndim, -1).T[np.argsort(places.ravel())]
    return where @ np.array([[0.37, 0.23], [0, -1], [1, 0]])[-places.ndim :]


def graph(
    model: Ising | Graph,
    tree: str | ArrayLike = "max_weight",
    *,
    seed: Seed = 0,
    positions: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw a graph, with its spanning tree solid and its loops dashed.

    Args:
        model: One model, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|), "random" (the heaviest tree for random
            weights), "chain" (the snake through a lattice), or a boolean mask of a spanning forest,
            of shape (E,).
        seed: The seed of `tree="random"`.
        positions: The place of each spin, of shape (N, 2). None takes the graph's lattice, or else
            a circle.
        ax: The matplotlib axes to draw into. None makes a new figure.

    Returns:
        The axes.
    """
    network = model if isinstance(model, Graph) else single_model(model, "plot.graph")[1]
    points = _positions(network) if positions is None else np.asarray(positions, float)
    if points.shape != (network.n_spins, 2):
        raise InputError(f"positions must have shape ({network.n_spins}, 2), got {points.shape}.")
    in_tree, ax = np.asarray(spanning_tree(model, tree, seed=seed)), ax or subplots()
    start, stop = points[network.edges.T]
    length = np.linalg.norm(stop - start, axis=1, keepdims=True)
    # Edges that wrap around a torus are bent, so that they do not hide the others.
    bend = (
        0.12
        * (length > 1.5)
        * (stop - start)
        @ np.array([[0, 1], [-1, 0]])
        / np.sqrt(np.maximum(length, 1) / 2)
    )
    t = np.linspace(0, 1, 12)[:, None, None]
    curves = (start + t * (stop - start) + 4 * t * (1 - t) * bend).swapaxes(0, 1)
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    ax.add_collection(
        lines(
            curves[~in_tree], colors="tab:red", linestyles="dashed", linewidths=0.9, label="loops"
        )
    )
    ax.add_collection(lines(curves[in_tree], colors="black", linewidths=1.8, label="tree"))
    ax.scatter(*points.T, s=min(40, 2500 / network.n_spins), color="black", zorder=3)
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    return ax


def magnetization(model: Ising | Graph, solution: Solution | ArrayLike, *, ax: Any = None) -> Any:
    """Draw the magnetizations of one instance: an image on a square lattice, and else dots.

    Args:
        model: The model, or its graph.
        solution: The `Solution` of one instance, or magnetizations of shape (N,).
        ax: The matplotlib axes to draw into. None makes a new figure.

    Returns:
        The axes.
    """
    network = single_graph(model.graph if isinstance(model, Ising) else model, "plot.magnetization")
    m = np.asarray(solution.magnetization if isinstance(solution, Solution) else solution)
    if m.shape != (network.n_spins,):
        raise InputError(
            f"Expected {network.n_spins} magnetizations, got shape {m.shape}. "
            "Pick one instance, as in solution.magnetization[0, 0]."
        )
    places, ax = lattice_places(network), ax or subplots()
    limit = np.abs(m).max(initial=1, where=np.isfinite(m))
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if places is not None and places.ndim == 2:
        shown = ax.imshow(m[places], **colours)
    else:
        shown = ax.scatter(*_positions(network).T, c=m, edgecolors="black", **colours)
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.figure.colorbar(shown, ax=ax, label="magnetization")
    return ax


def couplings(model: Ising, ax: Any = None) -> Any:
    """Draw the matrix of couplings, with the spins' labels if there are at most 40.

    Args:
        model: One model, not a batch.
        ax: The matplotlib axes to draw into. None makes a new figure.

    Returns:
        The axes.
    """
    model, network = single_model(model, "plot.couplings")
    matrix, ax = np.zeros((network.n_spins,) * 2), ax or subplots(size=(5.2, 4.2))
    matrix[tuple(network.edges.T)] = model.J
    limit = np.abs(matrix).max() or 1
    ax.figure.colorbar(
        ax.imshow(matrix + matrix.T, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=ax, label="J"
    )
    if network.labels is not None and network.n_spins <= _MAX_TICK_LABELS:
        ax.set_xticks(range(network.n_spins), map(escape_dollars, network.labels), rotation=90)
        ax.set_yticks(range(network.n_spins), map(escape_dollars, network.labels))
    return ax


def moments(data: Sequence[ArrayLike], model: Sequence[ArrayLike], ax: Any = None) -> Any:
    """Plot a model's moments against those of the data.

    Args:
        data: The data's (magnetization, correlation), of shapes (..., N) and (..., E).
        model: The model's, in the same shapes.
        ax: The matplotlib axes to draw into. None makes a new figure.

    Returns:
        The axes.
    """
    ax = ax or subplots()
    for x, y, label in zip(data[::-1], model[::-1], ("pairs", "means"), strict=True):
        ax.plot(np.ravel(x), np.ravel(y), ".", label=label)
    ax.plot(ax.get_xlim(), ax.get_xlim(), color="gray", linewidth=0.8, zorder=0, scalex=False)
    ax.set(xlabel="data", ylabel="model")
    ax.legend()
    return ax
