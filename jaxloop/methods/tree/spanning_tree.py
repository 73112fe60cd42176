"""The spanning tree alone."""

from typing import ClassVar

from jaxloop.methods.blocks import Block, Estimate, direct_estimate, method_options
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.scaffold import Scaffold


@method_options
class SpanningTree(OnTree):
    """ln Z_0: the model without its loop edges, whose correlations are therefore 0."""

    name: ClassVar[str] = "tree"

    def estimate(self, plan: Scaffold, block: Block) -> Estimate:
        tree, split = split_block(plan, block)
        return direct_estimate(tree_log_z(split.K, tree_fields(tree.contraction, split.B, split.K)))
