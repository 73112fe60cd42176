"""Plan how to sum out a graph's leaves and chains, and split what remains into its components."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxloop.graphs.elimination import quick_orders
from jaxloop.graphs.graph import Graph, components, degrees, neighbour_lists, pair_keys, per_graph
from jaxloop.graphs.layout import find_lattice

_MOST_ROUNDS = 64  # enough for any tree or chain. A ladder loses only its ends in each round
_NARROW = 8  # components of up to this elimination width stay together


class Part(NamedTuple):
    """Components of what remains that have the same graph, with the numbers of their terms."""

    graph: Graph
    spins: Int[np.ndarray, "copies n"]
    edges: Int[np.ndarray, "copies e"]


class Reduction(NamedTuple):
    """The rounds in which spins are summed out, and the parts that remain.

    A round has a row for each of its spins, which share no edge: the spin, its two neighbours, its
    edges to them, and the edge between them. -1 stands for none. New edges are numbered from E on.
    """

    rounds: list[Int[np.ndarray, "n 6"]]
    parts: list[Part]


def _split(graph: Graph) -> list[tuple[Graph, np.ndarray, np.ndarray]]:
    """List the components that have edges, each as (its graph, its spins, its edges)."""
    label, found = components(graph), []
    of_edges = label[graph.edges[:, 0]]
    spins, edges = (
        np.split(np.argsort(x, kind="stable"), np.cumsum(np.bincount(x, minlength=label.max() + 1)))
        for x in (label, of_edges)
    )
    for own_spins, own_edges in zip(spins, edges, strict=True):
        if own_edges.size:
            own = Graph(len(own_spins), np.searchsorted(own_spins, graph.edges[own_edges]))
            found.append((own, own_spins, own_edges))
    return found


def _lattice_spins(graph: Graph) -> Bool[np.ndarray, " N"]:
    """Mark the spins of the lattices that remain once all leaves are gone.

    Without its corners, an open lattice would not be recognised.
    """
    neighbours, degree = neighbour_lists(graph), degrees(graph).tolist()
    leaves = [spin for spin, count in enumerate(degree) if count == 1]
    for leaf in leaves:  # the list grows as further spins become leaves
        for other in neighbours[leaf]:
            degree[other] -= 1
            leaves += [other] * (degree[other] == 1)
    is_leaf, is_marked = np.zeros((2, graph.n_spins), bool)
    is_leaf[leaves] = True
    for own, spins, _ in _split(Graph(graph.n_spins, graph.edges[~is_leaf[graph.edges].any(1)])):
        is_marked[spins] = own.n_spins > _NARROW**2 and find_lattice(own) is not None
    return is_marked


def _plan_round(
    ends: np.ndarray, numbers: np.ndarray, may_go: np.ndarray, rng: np.random.Generator
) -> Int[np.ndarray, "n 5"]:
    """Choose spins of degree up to 2 that share no edge, and list their neighbours and edges."""
    degree = np.bincount(ends.ravel(), minlength=len(may_go))
    is_chosen = may_go & (degree <= 2)
    rank = degree + rng.random(len(degree))
    rivals = ends[is_chosen[ends].all(axis=1)]
    is_chosen[rivals[np.arange(len(rivals)), rank[rivals].argmax(axis=1)]] = False
    spins, arcs = np.flatnonzero(is_chosen), np.argsort(ends.ravel(), kind="stable")
    places = (np.cumsum(degree) - degree)[spins, None] + np.arange(2)
    own = np.append(arcs, [0, 0])[places]
    is_there = np.arange(2) < degree[spins, None]
    others, edges = np.append(ends, [0, 0])[own ^ 1], np.append(numbers, 0)[own // 2]
    return np.column_stack([spins, np.where(is_there, others, -1), np.where(is_there, edges, -1)])


def _sum_out(graph: Graph) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Plan the rounds, and give them with the ends and the numbers of the edges that remain."""
    ends, numbers, n_edges = graph.edges, np.arange(graph.n_edges), graph.n_edges
    may_go, rng, rounds = ~_lattice_spins(graph), np.random.default_rng(0), []
    # Spins that the last round leaves alone belong to no part, so they go in one further round.
    for number in range(_MOST_ROUNDS + 1):
        if number == _MOST_ROUNDS:
            may_go[ends] = False
        steps = _plan_round(ends, numbers, may_go, rng)
        if not len(steps):
            break
        may_go[steps[:, 0]] = False
        stays = ~np.isin(numbers, steps[:, 3:])
        in_chain, n_kept = steps[:, 2] >= 0, stays.sum()
        pairs = np.concatenate([ends[stays], steps[in_chain, 1:3]])
        _, first, same = np.unique(pair_keys(pairs, graph.n_spins), True, True)
        kept = np.sort(first)
        numbers = np.append(numbers[stays], n_edges + np.arange(in_chain.sum()))
        joint = np.full(len(steps), -1)
        joint[in_chain] = numbers[first[same[n_kept:]]]
        rounds.append(np.column_stack([steps, joint]))
        ends, numbers, n_edges = pairs[kept], numbers[kept], n_edges + in_chain.sum()
    return rounds, ends, numbers


@per_graph
def reduction_of(graph: Graph) -> Reduction | None:
    """Plan to sum out all spins with up to two neighbours, again and again, and split the rest.

    It gives None for a lattice, and for any other graph that this would leave as it is.
    """
    is_connected = components(graph).max() == 0
    if is_connected and (degrees(graph).min() > 2 or find_lattice(graph) is not None):
        return None
    rounds, ends, numbers = _sum_out(graph)
    copies: dict[Graph, list[tuple[np.ndarray, np.ndarray]]] = {}
    for own, spins, edges in _split(Graph(graph.n_spins, ends)):
        copies.setdefault(own, []).append((spins, edges))
    narrow = [x for x in copies if min(order.width for order in quick_orders(x)) <= _NARROW]
    if len(narrow) > 1:
        joined = [each for own in narrow for each in copies.pop(own)]
        spins, edges = (np.concatenate(x) for x in zip(*joined, strict=True))
        place = np.zeros(graph.n_spins, int)
        place[spins] = np.arange(len(spins))
        copies[Graph(len(spins), place[ends[edges]])] = [(spins, edges)]
    if not rounds and graph in copies:
        return None
    parts = [
        Part(own, np.stack([x[0] for x in each]), numbers[np.stack([x[1] for x in each])])
        for own, each in copies.items()
    ]
    return Reduction(rounds, parts)
