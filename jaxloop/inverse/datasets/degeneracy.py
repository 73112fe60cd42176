"""What the data leave undetermined, in words."""

import numpy as np
from jaxtyping import Bool

from jaxloop.graphs.graph import Graph, spin_names
from jaxloop.inverse.datasets.dataset import Dataset, pair_cells, pair_sums

# Moments printed with seven digits cannot tell a smaller probability from zero.
_EMPTY_CELL = 1e-12
_NAMES_LISTED = 8


def _listed(what: str, graph: Graph, flags: np.ndarray, of_pairs: bool) -> list[str]:
    found, names = np.flatnonzero(flags.any(axis=0)), spin_names(graph)
    items = [
        repr(tuple(names[i] for i in graph.edges[k].tolist()) if of_pairs else names[k])
        for k in found[:_NAMES_LISTED].tolist()
    ]
    more = f" and {len(found) - _NAMES_LISTED} more" if len(found) > _NAMES_LISTED else ""
    return [f"{what}: {', '.join(items)}{more}"] if items else []


def describe_unseen(graph: Graph, seen: Bool[np.ndarray, "D N+E"]) -> str:
    spins, pairs = np.split(seen, [graph.n_spins], axis=1)
    apart = ~pairs & spins[:, graph.edges].all(axis=-1)
    causes = _listed("columns without any value", graph, ~spins, False)
    return "; ".join(causes + _listed("columns that are never seen together", graph, apart, True))


def describe_degeneracy(data: Dataset, seen: Bool[np.ndarray, "D N+E"]) -> tuple[np.ndarray, str]:
    """Which sets have no finite maximum-likelihood fit on the face of it, and why."""
    graph = data.graph
    constant = 1 - np.abs(data.moments[:, : graph.n_spins]) < _EMPTY_CELL
    empty = pair_cells(graph, data.moments) < _EMPTY_CELL
    for index in range(len(data.size) if data.incomplete else 0):
        spins, weights = data.rows(index)
        states = [(spins == state) * weights[:, None] for state in (1, -1)]
        constant[index] = states[0].any(axis=0) != states[1].any(axis=0)
        empty[:, index] = [pair_sums(graph, a, b) == 0 for a in states for b in states]
    empty &= ~constant[:, graph.edges].any(axis=-1) & seen[:, graph.n_spins :]
    perfect = (empty[0] & empty[3]) | (empty[1] & empty[2])
    causes = _listed("constant columns", graph, constant, False)
    causes += _listed("perfectly correlated pairs", graph, perfect, True)
    lacking = empty.any(axis=0) & ~perfect
    causes += _listed("pairs that never take one of their four states", graph, lacking, True)
    return constant.any(axis=1) | empty.any(axis=(0, 2)), "; ".join(causes)
