"""The spanning tree alone."""

from typing import ClassVar

import numpy as np

from jaxloop.graphs.wiring import round_up
from jaxloop.methods.built_in import named_method
from jaxloop.methods.kernel import Block, Estimate, SizeClass, direct_estimate
from jaxloop.methods.route import Route
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.request import Request
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.scaffold import Scaffold

_FEWEST_PADDED_SPINS = 64


@named_method
class SpanningTree(OnTree):
    """The spanning tree alone, "tree": ln Z_0 of the model without its loop edges.

    The correlations of those edges are therefore 0. It is exact on forests.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
    """

    name: ClassVar[str] = "tree"

    def padded_route(self, route: Route, request: Request) -> Route:
        """Give the route in a size class. Only the default asks for it, and only on forests."""
        n_spins = round_up(max(request.graph.n_spins, _FEWEST_PADDED_SPINS), steps=4)
        return route._replace(size_class=SizeClass(n_spins, n_spins, np.size(request.beta)))

    def estimate(self, tables: Scaffold, block: Block) -> Estimate:
        """Compute the exact ln Z of each instance's spanning tree, without the loop edges."""
        tree, split = split_block(tables, block)
        return direct_estimate(tree_log_z(split.K, tree_fields(tree.contraction, split.B, split.K)))
