"""The spanning tree alone."""

from typing import ClassVar

from jaxloop.methods.base import Block, Estimate, direct, options
from jaxloop.methods.on_tree import OnTree, split_block
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.scaffold import Scaffold


@options
class SpanningTree(OnTree):
    """ln Z_0: the model without its loop edges, whose correlations are therefore 0."""

    name: ClassVar[str] = "tree"

    def _estimate(self, plan: Scaffold, block: Block) -> Estimate:
        tree, split = split_block(plan, block)
        return direct(tree_log_z(split.K, tree_fields(tree.contraction, split.B, split.K)))
