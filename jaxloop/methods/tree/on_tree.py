"""What the methods around a spanning tree share: the choice of the tree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_choice
from jaxloop.graphs.graph import Graph, GraphStack, count_loops, find_edges, per_graph
from jaxloop.graphs.layout import lattice_places, snake
from jaxloop.methods.built_in import BlockMethod, method_options
from jaxloop.methods.kernel import Block, Plan
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.devices import check_can_call_back
from jaxloop.numerics.seeds import Seed, as_seed, random_stream
from jaxloop.request import Request
from jaxloop.trees.measure import SplitModel, Tree, build_tree, split_model
from jaxloop.trees.scaffold import Scaffold, scaffold


@method_options
class OnTree(BlockMethod):
    """The base class of the methods that expand around a spanning tree, with their options.

    tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree for random
        weights from `seed`), "chain" (the snake through a lattice), or a boolean mask
        (..., E) of a spanning forest.
    """

    tree: str | ArrayLike = "max_weight"
    seed: Seed = 0

    lanes = "one sample"

    def __post_init__(self) -> None:
        """Check the options `tree` and `seed`, and convert a mask to a boolean array."""
        super().__post_init__()
        object.__setattr__(self, "seed", as_seed(self.seed))
        if isinstance(self.tree, str):
            check_choice("tree", self.tree, ["max_weight", "random", "chain"])
            return
        mask = jnp.asarray(self.tree) if is_traced(self.tree) else np.array(self.tree)
        if mask.ndim == 0 or (mask.size and mask.dtype != bool):
            raise InputError(
                "tree must be 'max_weight', 'random', 'chain', or a boolean mask with one entry "
                f"for each edge; got {mask.dtype} of shape {mask.shape}."
            )
        object.__setattr__(self, "tree", mask.astype(bool))

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell that one route serves any stack, since the trees are built on the device."""
        return True

    def route(self, request: Request) -> Route:
        """Give the route, with the choice of the tree as edge weights that travel as data.

        The kernel holds neither `tree` nor `seed`, so that new values do not compile again.
        """
        kernel = dataclasses.replace(self, tree="max_weight", seed=0)
        return Route(self, kernel, tree=self._tree_weights(request))

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables from which the device chooses and roots a spanning tree."""
        return Plan(scaffold(graph), tree_floats(graph))

    def _tree_weights(self, request: Request) -> Any:
        """Give the edge weights whose heaviest spanning tree is the one asked for; None for |J|."""
        graph = request.graph
        if isinstance(self.tree, str):
            if self.tree == "random":
                return _random_weights(graph, self.seed)
            return None if self.tree == "max_weight" else _named_weights(graph, self.tree, 0)
        mask: Any = self.tree
        if request.member is not None:
            mask = (mask[request.member] if mask.ndim > 1 else mask)[: graph.n_edges]
        if mask.shape[-1] != graph.n_edges:
            raise InputError(
                f"The tree mask has {mask.shape[-1]} entries, but the graph has "
                f"{graph.n_edges} edges. Give one for each edge, in edge order."
            )
        if isinstance(mask, np.ndarray):
            rows = mask.reshape(int(np.prod(mask.shape[:-1])), graph.n_edges)
            members = graph.members if isinstance(graph, GraphStack) else [graph] * len(rows)
            for index, member in enumerate(members):
                _check_spanning_forest(member, rows[index % len(rows), : member.n_edges])
        return mask


def tree_floats(graph: Graph | GraphStack) -> int:
    """Estimate the floats that one instance needs for the sums over its spanning tree."""
    return (20 + 3 * graph.n_spins.bit_length()) * (graph.n_spins + graph.n_edges)


def split_block(tables: Scaffold, block: Block) -> tuple[Tree, SplitModel]:
    """Build the spanning tree of a block's sample, and split B and K into the tree and the loops.

    Returns the tree, and the parameters in the gauge in which it is ferromagnetic.
    """
    assert block.sample is not None
    tree = build_tree(tables, block.sample.tree_weight, block.sample.antiferromagnetic)
    return tree, split_model(tree.rooted, block.B, block.K)


def _random_weights(graph: Graph | GraphStack, seed: Seed) -> Any:
    """Draw the random edge weights of `tree="random"` from a seed, which may be traced.

    A traced seed calls back to the host, so that it gives the same tree as the plain one.
    """
    if isinstance(seed, int):
        return _named_weights(graph, "random", seed)
    check_can_call_back("A random tree with a traced seed")
    shape = jax.ShapeDtypeStruct(graph.edges.shape[:-1], np.float32)
    return jax.pure_callback(
        lambda x: _named_weights(graph, "random", int(x)), shape, seed, vmap_method="sequential"
    )


@per_graph
def _named_weights(graph: Graph | GraphStack, name: str, seed: int) -> Float[np.ndarray, "... E"]:
    """Build the edge weights whose heaviest spanning tree is the "random" or the "chain" one."""
    if isinstance(graph, GraphStack):
        rows = [_named_weights(member, name, seed) for member in graph.members]
        return np.stack([np.pad(row, (0, graph.n_edges - len(row))) for row in rows])
    if name == "random":
        return random_stream(seed, "tree").random(graph.n_edges, np.float32)
    places = lattice_places(graph)
    if places is None:
        raise InputError(
            "tree='chain' needs a chain, square or cubic lattice, and this graph is none. "
            "Use 'max_weight', 'random' or a mask."
        )
    path, weights = snake(places), np.zeros(graph.n_edges, np.float32)
    weights[find_edges(graph, path[:-1], path[1:])] = 1
    return weights


def _check_spanning_forest(graph: Graph, mask: Bool[np.ndarray, " E"]) -> None:
    """Raise an `InputError` unless the edges in `mask` form a spanning forest of the graph."""
    size, needed = int(mask.sum()), graph.n_edges - count_loops(graph)
    has_cycle = count_loops(Graph(graph.n_spins, graph.edges[mask])) > 0
    if has_cycle or size < needed:
        cause = "its edges form a cycle" if has_cycle else "it leaves connected spins apart"
        raise InputError(
            f"The tree mask is no spanning forest: {cause}. Mark exactly {needed} edges "
            f"without a cycle ({size} are marked), or use tree='max_weight'."
        )
