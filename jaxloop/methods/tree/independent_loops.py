"""The independent-loop approximation."""

from typing import ClassVar

import jax.numpy as jnp

from jaxloop.methods.blocks import Block, Estimate, direct_estimate, method_options
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.numerics.ising import checked_log, magnitude, sign
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.paths import agreement, loop_joint
from jaxloop.trees.scaffold import Scaffold


@method_options
class IndependentLoops(OnTree):
    """Independent loops, "il": the tree's Z times each loop's own average on the tree.

    `ln Z = ln Z_0 + sum over loops of ln(cosh K + sinh K <s_i s_j>_0)`, which is exact for one
    loop.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
    """

    name: ClassVar[str] = "il"

    def estimate(self, plan: Scaffold, block: Block) -> Estimate:
        tree, split = split_block(plan, block)
        fields = tree_fields(tree.contraction, split.B, split.K)
        log_z = tree_log_z(split.K, fields)
        if len(split.loop_K):
            joint = loop_joint(tree.rooted, split.K, fields)
            satisfied, broken = agreement(joint, sign(split.loop_K))
            strength = magnitude(split.loop_K)
            log_z += (strength + checked_log(satisfied + jnp.exp(-2 * strength) * broken)).sum(0)
        return direct_estimate(log_z)
