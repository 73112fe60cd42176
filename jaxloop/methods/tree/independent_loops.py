"""The independent-loop approximation."""

from typing import ClassVar

import jax.numpy as jnp

from jaxloop.errors import check_integer
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.built_in import named_method
from jaxloop.methods.checks import RoundingErrors
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.kernel import Block, Estimate, direct_estimate
from jaxloop.methods.route import Route
from jaxloop.methods.series import MAX_WIDTH, SERIES_ADVICE, is_within_width
from jaxloop.methods.tree.around_subgraph import AroundSubgraph
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.numerics.ising import log_or_nan, magnitude, sign
from jaxloop.request import Request
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.paths import loop_paths, product_probabilities
from jaxloop.trees.scaffold import Scaffold


@named_method
class IndependentLoops(OnTree):
    """Independent loops, "il": a subgraph's exact Z times each further edge's own average in it.

    Around the tree, `ln Z = ln Z_0 + sum over loops of ln(cosh K + sinh K <s_i s_j>_0)`. From
    width 2 up, each instance chooses a heavy subgraph, the loops are fed back into it as fields,
    and `solve` fills the `*_error` fields. All of that runs on the device, so J may be traced. It
    is exact for one loop.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E). From width 2 up, the last three say which edges the
            subgraph takes first.
        seed: The seed of `tree="random"`.
        width: The largest elimination width of the subgraph, from 1 (the tree) to 20. Time grows
            like 2^width, and a width that covers the graph is exact.
    """

    width: int = 1

    name: ClassVar[str] = "il"

    def __post_init__(self) -> None:
        """Check the inherited options, and that `width` is an integer from 1 to 20."""
        super().__post_init__()
        check_integer("width", self.width, 1, MAX_WIDTH)

    @property
    def advice(self) -> str:  # type: ignore[override]
        """The advice in the warning about instances that failed, which depends on the width."""
        return OnTree.advice if self.width == 1 else SERIES_ADVICE

    def route(self, request: Request) -> Route:
        """Choose the kernel: around the tree at width 1, and otherwise around a subgraph.

        A graph that fits within the width is summed by exact elimination.
        """
        graph = request.graph
        if self.width == 1 or (isinstance(graph, GraphStack) and not graph.n_edges):
            return super().route(request)
        if isinstance(graph, Graph) and is_within_width(graph, self.width):
            return Route(self, Exact(), RoundingErrors())
        kernel = AroundSubgraph(min(self.width, graph.n_spins))
        return super().route(request)._replace(kernel=kernel)

    def estimate(self, tables: Scaffold, block: Block) -> Estimate:
        """Compute ln Z at width 1: the tree's, plus its ln <exp(K s_i s_j)> for each loop edge."""
        tree, split = split_block(tables, block)
        fields = tree_fields(tree.contraction, split.B, split.K)
        log_z = tree_log_z(split.K, fields)
        if len(split.loop_K):
            paths, top = loop_paths(tree.rooted, split.K, fields)
            satisfied, broken = product_probabilities(paths, top, sign(split.loop_K))
            strength = magnitude(split.loop_K)
            log_z += (strength + log_or_nan(satisfied + jnp.exp(-2 * strength) * broken)).sum(0)
        return direct_estimate(log_z)
