"""Padded index tables that bring the messages on edges to their spins by gathers alone."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, GraphStack, degrees, per_graph
from jaxloop.numerics.arrays import Table

# Up to this many rows are gathered one by one, which XLA fuses into a single pass.
UNROLLED_ROWS = 8
# A degree class may have this many slots per message, plus a few free ones, before it is split.
_MAX_PADDING = 1.35
_FREE_SLOTS = 64

AnyPlan = TypeVar("AnyPlan")


class Wiring(NamedTuple):
    """The index tables that gather the messages on a graph's edges at their spins.

    Messages have shape (2, E + 1, W): entry [side, e] arrives at the spin ends[side, e]. The extra
    edge has no coupling, so its messages are neutral. Padding points at it.
    """

    ends: Int[Table, "2 E+1"]
    # For each degree class, the flat indices of the messages that arrive at its spins.
    slots: tuple[Int[Table, "D n"], ...]
    # Where each spin stands among the concatenated classes. None for a single class.
    position: Int[Table, " N"] | None
    # How often each spin occurs in `ends`.
    degree: Int[Table, " N"]


def degree_classes(degree: Int[np.ndarray, " N"], limit: float = _MAX_PADDING) -> list[np.ndarray]:
    """Group the spins by similar degree, and give each group's spins, highest degrees first.

    A table is padded to the highest degree in its group, so a hub does not pad all other spins.
    `limit` is the ratio of slots to neighbours at which a group is split.
    """
    counts = np.bincount(degree)
    class_of = np.zeros(len(counts), int)
    index = highest = size = used = 0
    for value in np.flatnonzero(counts)[::-1]:
        size, used = size + counts[value], used + counts[value] * value
        if size * highest > limit * used + _FREE_SLOTS and 3 * value <= 2 * highest:
            index, highest, size, used = index + 1, 0, counts[value], counts[value] * value
        highest = max(highest, value)
        class_of[value] = index
    return [np.flatnonzero(class_of[degree] == k) for k in range(index + 1)]


@per_graph
def build_wiring(graph: Graph | GraphStack) -> Wiring:
    """Build the tables that gather the messages arriving at each spin.

    For a stack, each table has a first axis over its graphs.
    """
    if isinstance(graph, Graph):
        degree = degrees(graph)
        classes = [(spins, max(1, degree[spins].max())) for spins in degree_classes(degree)]
        return _wire_one(graph, graph.n_spins, graph.n_edges, classes)
    height = round_up(max(degrees(member).max() for member in graph.members), steps=2)
    classes = [(np.arange(graph.n_spins), height)]
    return stack_plans(_wire_one(m, graph.n_spins, graph.n_edges, classes) for m in graph.members)


def round_up(size: int, steps: int) -> int:
    """Round `size` up to one of `steps` evenly spaced sizes per doubling, and to at least 1.

    Tables of similar sizes then get equal shapes, and share a compiled program.
    """
    spacing = max(1, (1 << int(size).bit_length()) // (2 * steps))
    return max(1, -(-int(size) // spacing) * spacing)


def stack_plans(plans: Iterable[AnyPlan]) -> AnyPlan:
    """Stack equally shaped pytrees of host tables along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *plans)


def _wire_one(
    graph: Graph, n_spins: int, n_edges: int, classes: list[tuple[np.ndarray, Any]]
) -> Wiring:
    """Build the message-gathering tables of one graph, padded to `n_spins` and `n_edges`.

    `classes` lists, for each degree class, its spins and the number of slots that each spin gets.
    """
    ends = np.zeros((2, n_edges + 1), np.int32)
    ends[:, : graph.n_edges] = graph.edges.T
    order = np.argsort(graph.edges.T.ravel(), kind="stable")
    arriving = np.where(order < graph.n_edges, order, order - graph.n_edges + n_edges + 1)
    degree = np.bincount(graph.edges.ravel(), minlength=n_spins)
    total = np.bincount(ends.ravel(), minlength=n_spins).astype(np.int32)
    return Wiring(ends, *padded_slots(np.append(arriving, n_edges), degree, classes), total)


def padded_slots(
    places: np.ndarray, counts: np.ndarray, classes: list[tuple[np.ndarray, Any]]
) -> tuple[tuple[Int[np.ndarray, "D n"], ...], Int[np.ndarray, " N"] | None]:
    """Arrange the places that belong to each target in padded tables, one for each class.

    `places` holds counts[0] of them for the first target, then those of the next, and lastly one to
    pad with. `classes` lists the targets of each class, and the height of its table. The second
    result is where each target stands among the concatenated classes, or None for a single class.
    """
    first, slots = np.cumsum(counts) - counts, []
    for targets, height in classes:
        rank = np.arange(height)[:, None]
        slots.append(places[np.where(rank < counts[targets], first[targets] + rank, -1)])
    order = np.concatenate([targets for targets, _ in classes])
    position = np.argsort(order).astype(np.int32) if len(classes) > 1 else None
    return tuple(x.astype(np.int32) for x in slots), position
