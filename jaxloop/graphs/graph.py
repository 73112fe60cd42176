"""Graphs: host-side, immutable, and compared by content."""

import copy
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.geometry import Geometry, checked_geometry
from jaxloop.numerics.devices import tuning

# Index tables are int32, and hold up to two entries for each edge.
MAX_SIZE = 2**29


class Graph:
    """A simple undirected graph on the spins 0 .. n_spins - 1.

    Graphs are immutable. They are equal if their spins, edges and labels are, and any positions and
    periods that you gave.

    Args:
        n_spins: The number of spins, N.
        edges: Pairs of spin indices, of shape (E, 2), without self-loops or repeats. Their order is
            kept, and is the order of the couplings J.
        labels: N distinct names for the spins. None gives no names, and so does 0 .. N - 1 in
            order.
        positions: Where the spins lie, of shape (N, d), or (N,) on a line. Correlation lengths and
            `ensembles.power_law` use them.
        periods: The lengths after which that space repeats: one for all axes, or one for each, with
            inf for an open axis. An oblique cell takes its vectors, of shape (k, d). None is open.

    Examples:
        >>> import jaxloop as jl
        >>> graph = jl.Graph(3, [(0, 1), (2, 1)], labels=["a", "b", "c"])
        >>> graph
        Graph(3 spins, 2 edges)
        >>> graph.edges.tolist(), graph.labels
        ([[0, 1], [2, 1]], ('a', 'b', 'c'))
    """

    _geometry: Geometry | None = None  # these defaults serve pickles from before positions
    _has_given_positions = False

    def __init__(
        self,
        n_spins: int,
        edges: ArrayLike,
        labels: Iterable[Hashable] | None = None,
        *,
        positions: ArrayLike | None = None,
        periods: ArrayLike | None = None,
    ) -> None:
        self._n_spins = check_integer("n_spins", n_spins, 1, MAX_SIZE)
        self._edges = _checked_edges(edges, self._n_spins)
        self._labels = None if labels is None else checked_labels(labels, self._n_spins)
        if self._labels and all(type(x) is int and x == k for k, x in enumerate(self._labels)):
            self._labels = None
        self._geometry = checked_geometry(self._n_spins, positions, periods)
        self._has_given_positions = self._geometry is not None
        content = [b"%d:" % self._n_spins, self._edges.tobytes()]
        content += [b":" + x.tobytes() for x in self._geometry or ()]
        self._digest = hashlib.sha256(b"".join(content)).digest()

    @property
    def n_spins(self) -> int:
        """The number of spins, N."""
        return self._n_spins

    @property
    def n_edges(self) -> int:
        """The number of edges, E."""
        return len(self._edges)

    @property
    def edges(self) -> Int[np.ndarray, "E 2"]:
        """The two spins of each edge, as a read-only array of shape (E, 2)."""
        return self._edges

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The N names of the spins, or None."""
        return self._labels

    @property
    def positions(self) -> Float[np.ndarray, "N d"] | None:
        """Where the spins lie, of shape (N, d), or None. A lattice's bonds have the length 1."""
        return None if self._geometry is None else self._geometry.positions

    @property
    def periods(self) -> Float[np.ndarray, "k d"] | None:
        """The vector by which the space repeats along each of its k periodic axes, or None.

        It has the shape (k, d), and is None if there are no positions.
        """
        return None if self._geometry is None else self._geometry.periods

    def __eq__(self, other: object) -> bool:
        """Tell whether two graphs have the same spins, labels, given positions and edges."""
        return self is other or (
            isinstance(other, Graph)
            and (self._digest, self._labels) == (other._digest, other._labels)
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Graph({self.n_spins} spins, {self.n_edges} edges)"


class GraphStack:
    """One graph for each sample of a batch, padded to common sizes. `jl.stack` makes it."""

    labels = positions = periods = None

    def __init__(self, members: Sequence[Graph], n_spins: int, n_edges: int) -> None:
        """Pad the members' edges to one shape, and mark their real spins and edges by masks."""
        self.members = tuple(members)
        self.n_spins, self.n_edges = n_spins, n_edges
        self.edges: Int[np.ndarray, "S E 2"] = np.zeros((len(members), n_edges, 2), np.int32)
        for row, member in zip(self.edges, members, strict=True):
            row[: member.n_edges] = member.edges
        self.edges.setflags(write=False)
        self.spin_mask = np.arange(n_spins) < np.array([[m.n_spins] for m in members])
        self.edge_mask = np.arange(n_edges) < np.array([[m.n_edges] for m in members])
        self._key = (self.members, n_spins, n_edges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GraphStack) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        count = len(self.members)
        return f"GraphStack({count} graphs, up to {self.n_spins} spins, {self.n_edges} edges)"


def as_lattice(graph: Graph, positions: ArrayLike, periods: ArrayLike) -> Graph:
    """Give a copy of a graph with a lattice's positions and periods.

    Unlike those that a user gives, they follow from the edges, and so the copy equals the graph.
    """
    lattice = copy.copy(graph)
    lattice._geometry = checked_geometry(graph.n_spins, positions, periods)
    return lattice


def has_given_positions(graph: Graph) -> bool:
    """Tell whether a graph has positions that its user gave, rather than a lattice's or none."""
    return graph._has_given_positions


def _checked_edges(edges: Any, n_spins: int) -> Int[np.ndarray, "E 2"]:
    """Check a user's edges, and give them as a read-only int32 array of shape (E, 2).

    A wrong shape or type, an index out of range, a self-loop or a repeat raises InputError.
    """
    try:
        pairs = np.asarray(edges if hasattr(edges, "shape") else list(edges))
    except (TypeError, ValueError):
        raise InputError(
            "edges must be concrete pairs of spin indices, such as [(0, 1), (1, 2)]. "
            "Build the graph outside jit."
        ) from None
    if pairs.size == 0:
        pairs = np.zeros((0, 2), np.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"edges must have shape (E, 2), one pair a row; got {pairs.shape}.")
    if pairs.dtype.kind not in "iu":
        raise InputError(f"edges must be integers, got {pairs.dtype}. Convert with .astype(int).")
    outside = (pairs < 0) | (pairs >= n_spins)
    if outside.any():
        row = np.flatnonzero(outside.any(axis=1))[0]
        raise InputError(
            f"Edge {row}, {tuple(pairs[row].tolist())}, has an index out of range: spins are "
            f"numbered 0 to {n_spins - 1}. Renumber from 0, or raise n_spins."
        )
    pairs = np.array(pairs, np.int32, order="C")
    loops = np.flatnonzero(pairs[:, 0] == pairs[:, 1])
    if loops.size:
        raise InputError(
            f"Edge {loops[0]} is a self-loop on spin {pairs[loops[0], 0]}. Remove it; "
            "a term on one spin belongs in h."
        )
    repeat = first_repeat(pair_keys(pairs, n_spins))
    if repeat is not None:
        raise InputError(
            f"Edge {repeat[1]}, {tuple(pairs[repeat[1]].tolist())}, is a repeated edge: it "
            f"duplicates edge {repeat[0]}. List each pair once, and add up its couplings."
        )
    pairs.setflags(write=False)
    return pairs


def checked_labels(labels: Iterable[Hashable], n_spins: int) -> tuple[Hashable, ...]:
    """Check that there is one distinct, hashable label per spin, and give them as a tuple."""
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in labels)
    if len(names) != n_spins:
        raise InputError(f"Got {len(names)} labels for {n_spins} spins. Give one for each spin.")
    seen: set[Hashable] = set()
    for name in names:
        if not isinstance(name, Hashable) or name in seen:
            raise InputError(f"The label {name!r} is repeated or unhashable. Use distinct names.")
        seen.add(name)
    return names


def spin_names(graph: Graph | GraphStack) -> Sequence[Hashable]:
    """Give the labels of the spins, or their indices if the graph has no labels."""
    return range(graph.n_spins) if graph.labels is None else graph.labels


def single_graph(graph: object, purpose: str) -> Graph:
    """Return `graph` if it is one `Graph`, or else raise an InputError that names `purpose`."""
    if not isinstance(graph, Graph):
        raise InputError(f"{purpose} needs one jl.Graph, got {type(graph).__name__}.")
    return graph


def union_of(graph: Graph | GraphStack) -> Graph:
    """Give the graph with all edges of a stack's members, or a `Graph` as it is."""
    return graph if isinstance(graph, Graph) else _union_of_members(graph)


def pair_keys(pairs: Int[np.ndarray, "P 2"], n_spins: int) -> Int[np.ndarray, " P"]:
    """Encode each pair of spins as one integer, which is the same for (i, j) and (j, i)."""
    first, second = pairs[:, 0].astype(np.int64), pairs[:, 1].astype(np.int64)
    return np.minimum(first, second) * n_spins + np.maximum(first, second)


def first_repeat(keys: Int[np.ndarray, " P"]) -> tuple[int, int] | None:
    """Find the first key that repeats an earlier one: (earlier position, its position), or None."""
    ordered = np.sort(keys)
    if not (ordered[1:] == ordered[:-1]).any():
        return None
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    later = int(np.flatnonzero(first[inverse] != np.arange(len(keys)))[0])
    return int(first[inverse[later]]), later


Builder = TypeVar("Builder", bound=Callable[..., Any])


def per_graph(build: Builder) -> Builder:
    """Decorate build(graph, *hashables) so that its results are cached while the graph lives."""
    cache: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(build)
    def cached(graph: Any, *args: Hashable) -> Any:
        entries = cache.setdefault(graph, {})
        if args not in entries:
            entries[args] = build(graph, *args)
        return entries[args]

    return cast(Builder, cached)


def per_graph_and_device(build: Builder) -> Builder:
    """Cache as `per_graph` does, but apart for a CPU and an accelerator."""
    cached = per_graph(lambda graph, _, *args: build(graph, *args))
    return cast(Builder, functools.wraps(build)(lambda x, *args: cached(x, tuning(), *args)))


@per_graph
def _union_of_members(stack: GraphStack) -> Graph:
    """Build the graph that has each edge of any member of a stack."""
    keys = np.unique(pair_keys(stack.edges[stack.edge_mask], stack.n_spins))
    return Graph(stack.n_spins, np.stack(np.divmod(keys, stack.n_spins), axis=1))


@per_graph
def degrees(graph: Graph) -> Int[np.ndarray, " N"]:
    """Count the neighbours of each spin."""
    return np.bincount(graph.edges.ravel(), minlength=graph.n_spins)


@per_graph
def adjacency(graph: Graph) -> scipy.sparse.csr_array:
    """Build the sparse, symmetric adjacency matrix, whose entries are 1 + the edge's index."""
    rows, columns = graph.edges.T.ravel(), graph.edges.T[::-1].ravel()
    numbers = np.tile(np.arange(1, graph.n_edges + 1, dtype=np.int32), 2)
    return scipy.sparse.csr_array((numbers, (rows, columns)), shape=(graph.n_spins,) * 2)


def coupling_matrix(graph: Graph, J: Float[np.ndarray, " E"]) -> scipy.sparse.csr_array:
    """Build the symmetric, sparse (N, N) matrix of the couplings J of the edges."""
    upper = scipy.sparse.csr_array((J, graph.edges.T), (graph.n_spins,) * 2)
    return upper + upper.T


def breadth_first_order(graph: Graph) -> Int[np.ndarray, " N"]:
    """List the spins in Cuthill and McKee's breadth-first order, which keeps neighbours close."""
    return scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency(graph), symmetric_mode=True)[::-1]


@per_graph
def components(graph: Graph) -> Int[np.ndarray, " N"]:
    """Give the connected component of each spin, numbered from 0."""
    return scipy.sparse.csgraph.connected_components(adjacency(graph), directed=False)[1]


def count_loops(graph: Graph) -> int:
    """Count the graph's independent loops, which are the edges outside a spanning forest."""
    return graph.n_edges - graph.n_spins + int(components(graph).max()) + 1


def find_edges(graph: Graph, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the index of the edge between each pair of spins in `first` and `second`, or -1."""
    if first.size == 0:
        return np.zeros(first.shape, np.int32)
    return np.asarray(adjacency(graph)[first.ravel(), second.ravel()]).reshape(first.shape) - 1


def neighbour_lists(graph: Graph) -> list[list[int]]:
    """List the neighbours of each spin, as plain Python lists."""
    matrix = adjacency(graph)
    flat, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [flat[starts[spin] : starts[spin + 1]] for spin in range(graph.n_spins)]
