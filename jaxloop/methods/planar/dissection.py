"""Nested dissection of a network: which blocks merge on each level, and by which links.

Each node gets a code, whose bits are its side of each cut, the first cut highest. The nodes whose
codes agree but for the lowest k bits form a block of level k.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Int

from jaxloop.errors import InputError
from jaxloop.methods.planar.network import Network
from jaxloop.numerics.arrays import Table

Codes = Int[np.ndarray, " M"]
_SMOOTHING_ROUNDS = 8
_LEAF_BITS = 2  # the first level joins up to 4 nodes at once, since each level is slow to compile
_SHORTEST_BROADCAST = 4  # with AVX-512, jaxlib 0.10 can crash on one of very few integers
_MOST_ENTRIES = 2**30  # of one level, so that their places fit in int32


class Gather(NamedTuple):
    """Tables that pick C matrices of m x n entries from a flattened array of matrices.

    An entry's place there is its row's number plus its column's. Padding is negative.
    """

    rows: Int[Table, "C m #n"]
    columns: Int[Table, "#C 1 #n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level:
    """How to arrange the blocks of the level below in pairs, and how to undo that.

    A block's first `n_shared` rows are then the links that leave it for the other of its pair, and
    its first columns those that arrive from there. The other links follow. A leaf has no partner:
    its first links are those between its own nodes.
    """

    forth: Gather
    back: Gather
    n_shared: int = dataclasses.field(metadata={"static": True})


def _ranks(groups: Int[np.ndarray, " P"]) -> Int[np.ndarray, " P"]:
    """Number the entries of each group from 0, in their given order."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def _codes_by_place(places: Int[np.ndarray, "M 3"]) -> Codes:
    """Halve a lattice across its longer side down to single cells, and then split their nodes."""
    cells, codes = places[:, :2].T, np.zeros(len(places), np.int64)
    longest = cells.max(axis=1) + 1
    low, high = np.zeros_like(cells), np.zeros_like(cells) + longest[:, None]
    while longest.max() > 1:
        axis = longest.argmax()
        middle = (low[axis] + high[axis] + 1) // 2
        is_upper = cells[axis] >= middle
        low[axis][is_upper], high[axis][~is_upper] = middle[is_upper], middle[~is_upper]
        codes, longest[axis] = 2 * codes + is_upper, (longest[axis] + 1) // 2
    ranks = _ranks(codes)
    return codes << int(ranks.max()).bit_length() | ranks


def _directions(adjacency: scipy.sparse.csr_array, component: np.ndarray) -> list[np.ndarray]:
    """Give coordinates of the nodes along which each component may be cut, from graph distances."""

    def from_largest(score: np.ndarray) -> np.ndarray:
        order = np.lexsort((score, component))
        starts = order[np.cumsum(np.bincount(component)) - 1]
        return scipy.sparse.csgraph.dijkstra(
            adjacency, indices=starts, unweighted=True, min_only=True
        )

    first = from_largest(from_largest(component))
    second = from_largest(first)
    third = from_largest(np.minimum(first, second))
    along, across = first - second, third - from_largest(third)
    scores = np.stack([along, across, along + across, along - across], axis=1)
    weights = 1 + adjacency.sum(axis=1)[:, None]
    for _ in range(_SMOOTHING_ROUNDS):  # which breaks ties, and straightens the cuts
        scores = (scores + adjacency @ scores) / weights
    return list(scores.T)


def _codes_by_distance(network: Network) -> Codes:
    """Halve any network again and again, by the shortest of four cuts through each block."""
    n_nodes, ends = len(network.edge), np.stack([network.source, network.target]) // 2
    codes = np.zeros(n_nodes, np.int64)
    for _ in range((n_nodes - 1).bit_length()):
        ends = ends[:, codes[ends[0]] == codes[ends[1]]]
        links = scipy.sparse.csr_array((np.ones(ends.shape[1]), ends), (n_nodes, n_nodes))
        component = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        sizes, sides, lengths = np.bincount(codes), [], []
        for score in _directions(links + links.T, component):
            order, side = np.lexsort((score, component)), np.empty(n_nodes, bool)
            side[order] = 2 * _ranks(codes[order]) >= sizes[codes[order]]
            sides.append(side)
            lengths.append(np.bincount(codes[ends[0]], side[ends[0]] != side[ends[1]], len(sizes)))
        codes = 2 * codes + np.choose(np.argmin(lengths, axis=0)[codes], sides)
    return codes


class _Ends(NamedTuple):
    """One end of each link that is not yet closed: its block, and its row or column there."""

    block: Int[np.ndarray, " L"]
    place: Int[np.ndarray, " L"]


def _gather(rows: list[_Ends], columns: list[_Ends], shape: tuple[int, int], size: int) -> Gather:
    """Build the tables that move each link from the first `_Ends` of a list to the second.

    `shape` is the number and size of the new matrices, and `size` that of the old ones.
    """
    tables = np.full((2, *shape), -_MOST_ENTRIES, np.int32)
    tables[0][rows[1]] = (rows[0].block * size + rows[0].place) * size
    tables[1][columns[1]] = columns[0].place
    of_rows, of_columns = tables[0][:, :, None], tables[1][:, None, :]
    if shape[1] <= _SHORTEST_BROADCAST:
        return Gather(of_rows + of_columns, np.zeros((1, 1, 1), np.int32))
    return Gather(of_rows, of_columns)


def _level(
    old: list[_Ends], new: list[_Ends], shapes: list[tuple[int, int]], n_shared: int
) -> Level:
    """Build a level's tables from the links' old and new rows and columns, and both shapes."""
    if max(count * size**2 for count, size in shapes) >= _MOST_ENTRIES:
        raise InputError("This graph is too large for 'planar'. Use method='auto'.")
    forth = _gather([old[0], new[0]], [old[1], new[1]], shapes[1], shapes[0][1])
    back = _gather([new[0], old[0]], [new[1], old[1]], shapes[0], shapes[1][1])
    return Level(forth, back, n_shared)


def _leaves(
    ends: list[_Ends], codes: Codes, is_open: np.ndarray
) -> tuple[Level, list[_Ends], np.ndarray]:
    """Build the level that writes all nodes with the same code into one matrix.

    Returns it, the ends of the links that it does not close, and which links those are.
    """
    values, of_node = np.unique(codes, return_inverse=True)
    leaf = [of_node[x.block] for x in ends]
    stays = (leaf[0] != leaf[1]) | is_open
    shared, kept = _ranks(leaf[0][~stays]), [_ranks(x[stays]) for x in leaf]
    n_shared, n_kept = (int(np.max(x, initial=0)) + 1 for x in (shared, kept))
    places = np.zeros((2, len(codes), 2), np.int64)  # the rows and columns of each node
    for own, end, ranks in zip(places, ends, kept, strict=True):
        own[end.block[~stays], end.place[~stays]] = shared
        own[end.block[stays], end.place[stays]] = n_shared + ranks
    size, none = n_shared + n_kept, np.zeros((1, 1, 1), np.int32)
    back = (of_node[:, None, None] * size + places[0][:, :, None]) * size + places[1][:, None]
    forth = np.full((len(values), size, size), -_MOST_ENTRIES, np.int32)
    forth.ravel()[back.ravel()] = np.arange(back.size)
    level = Level(Gather(forth, none), Gather(back.astype(np.int32), none), n_shared)
    return level, [_Ends(x[stays], ranks) for x, ranks in zip(leaf, kept, strict=True)], stays


def dissect(network: Network) -> tuple[Level, ...]:
    """Plan the merges that close all links of a network, but those that cross a torus's boundary.

    The first level gives the leaves. The last is no merge: it gives the one matrix between those
    open links, in their order.
    """
    places, is_open = network.places, np.asarray(network.crosses.any(axis=1))
    codes = _codes_by_distance(network) if places is None else _codes_by_place(places)
    ends = [_Ends(*np.divmod(ports, 2)) for ports in (network.source, network.target)]
    first, ends, stays = _leaves(ends, codes >> _LEAF_BITS, is_open)
    levels, codes, is_open = [first], np.unique(codes >> _LEAF_BITS), is_open[stays]
    shape = (len(codes), first.forth.rows.shape[1] - first.n_shared)
    while codes.max(initial=0) > 0:
        parents, parent = np.unique(codes >> 1, return_inverse=True)
        slots = [(2 * parent + (codes & 1))[x.block] for x in ends]
        stays = (slots[0] // 2 != slots[1] // 2) | is_open
        shared, kept = _ranks(slots[0][~stays]), [_ranks(x[stays]) for x in slots]
        n_shared, n_kept = (int(np.max(x, initial=0)) + 1 for x in (shared, kept))
        arranged = [_Ends(slot, np.zeros_like(slot)) for slot in slots]
        for end, ranks in zip(arranged, kept, strict=True):
            end.place[~stays], end.place[stays] = shared, n_shared + ranks
        shapes = [shape, (2 * len(parents), n_shared + n_kept)]
        levels.append(_level(ends, arranged, shapes, n_shared))
        # A merged matrix has the first block's rows first, but the second block's columns.
        ends = [
            _Ends(slot[stays] // 2, (slot[stays] + swap) % 2 * n_kept + ranks)
            for swap, (slot, ranks) in enumerate(zip(slots, kept, strict=True))
        ]
        codes, is_open, shape = parents, is_open[stays], (len(parents), 2 * n_kept)
    in_order = _Ends(np.zeros(len(is_open), int), np.arange(len(is_open)))
    return (*levels, _level(ends, [in_order] * 2, [shape, (1, len(is_open))], 0))
