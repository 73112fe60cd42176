"""Find the spins and pairs whose parameters the data cannot determine, and name them."""

import numpy as np
from jaxtyping import Bool

from jaxloop.graphs.graph import Graph, spin_names
from jaxloop.inverse.datasets.dataset import Dataset, pair_probabilities, pair_sums

# Moments printed with seven digits cannot tell a smaller probability from zero.
_ZERO_PROBABILITY = 1e-12
_NAMES_LISTED = 8


def _name_flagged(what: str, graph: Graph, flags: np.ndarray, of_pairs: bool) -> list[str]:
    """Give ["<what>: <names>"] for the spins that any data set flags, or [] if there are none.

    With `of_pairs`, the flags are those of the edges. Only the first few are named.
    """
    found, names = np.flatnonzero(flags.any(axis=0)), spin_names(graph)
    items = [
        repr(tuple(names[i] for i in graph.edges[k].tolist()) if of_pairs else names[k])
        for k in found[:_NAMES_LISTED].tolist()
    ]
    more = f" and {len(found) - _NAMES_LISTED} more" if len(found) > _NAMES_LISTED else ""
    return [f"{what}: {', '.join(items)}{more}"] if items else []


def describe_unseen(graph: Graph, seen: Bool[np.ndarray, "D N+E"]) -> str:
    """Name, for a warning, the columns without any value and the pairs never seen together.

    `seen` tells for each spin and each edge whether any row shows it.
    """
    spins, pairs = np.split(seen, [graph.n_spins], axis=1)
    apart = ~pairs & spins[:, graph.edges].all(axis=-1)
    causes = _name_flagged("columns without any value", graph, ~spins, False)
    causes += _name_flagged("columns that are never seen together", graph, apart, True)
    return "; ".join(causes)


def describe_degeneracy(data: Dataset, seen: Bool[np.ndarray, "D N+E"]) -> tuple[np.ndarray, str]:
    """Flag the data sets that have no finite maximum-likelihood fit, and name the causes.

    It returns a flag for each data set, and one text. It finds only constant spins, and pairs that
    never take one of their four states. Edges that are not `seen` in any row are left out.
    """
    graph = data.graph
    constant = 1 - np.abs(data.moments[:, : graph.n_spins]) < _ZERO_PROBABILITY
    empty = pair_probabilities(graph, data.moments) < _ZERO_PROBABILITY
    for index in range(len(data.size) if data.incomplete else 0):
        spins, weights = data.rows(index)
        states = [(spins == state) * weights[:, None] for state in (1, -1)]
        constant[index] = states[0].any(axis=0) != states[1].any(axis=0)
        empty[:, index] = [pair_sums(graph, a, b) == 0 for a in states for b in states]
    empty &= ~constant[:, graph.edges].any(axis=-1) & (seen & data.is_visible)[:, graph.n_spins :]
    perfect = (empty[0] & empty[3]) | (empty[1] & empty[2])
    causes = _name_flagged("constant columns", graph, constant, False)
    causes += _name_flagged("perfectly correlated pairs", graph, perfect, True)
    lacking = empty.any(axis=0) & ~perfect
    causes += _name_flagged("pairs that never take one of their four states", graph, lacking, True)
    return constant.any(axis=1) | empty.any(axis=(0, 2)), "; ".join(causes)
