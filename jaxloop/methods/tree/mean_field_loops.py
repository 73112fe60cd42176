"""Loops replaced by mean fields."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.errors import InputError
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.numerics.arrays import add_rows, take
from jaxloop.numerics.implicit import Equations, implicit
from jaxloop.numerics.ising import log_or_nan, magnitude, message
from jaxloop.trees.contract import TreeFields, tree_fields, tree_log_z
from jaxloop.trees.measure import SplitModel, Tree, regauge, to_edges, to_spins
from jaxloop.trees.paths import loop_joint
from jaxloop.trees.scaffold import Scaffold

LoopFields = Float[Array, "2 L W"]


def _fields_with_loops(tree: Tree, split: SplitModel, added: LoopFields) -> TreeFields:
    """Compute the tree's cavity and total fields, with the fields `added` at the loops' ends."""
    return tree_fields(tree.contraction, add_rows(split.B, tree.rooted.loop_ends, added), split.K)


def _naive_update(tree: Tree, split: SplitModel, added: LoopFields) -> LoopFields:
    """Update the fields that replace each loop: K/2 times the magnetization of its other end."""
    partner = take(_fields_with_loops(tree, split, added).total, tree.rooted.loop_ends[::-1])
    return split.loop_K / 2 * jnp.tanh(partner)


def _cavity_update(tree: Tree, split: SplitModel, added: LoopFields) -> LoopFields:
    """Update the fields that replace each loop: K/2 times its other end's cavity magnetization.

    That magnetization is taken without the loop's own two fields.
    """
    joint = loop_joint(tree.rooted, split.K, _fields_with_loops(tree, split, added))
    undo = jnp.exp(jnp.stack([-added, added]) - magnitude(added))
    without = joint * undo[:, None, 0] * undo[None, :, 1]
    first, second = (without[0] - without[1]).sum(0), (without[:, 0] - without[:, 1]).sum(0)
    norm = jnp.exp(log_or_nan(without.sum(axis=(0, 1))))
    return split.loop_K / 2 * jnp.stack([second, first]) / norm


def _log_z(tree: Tree, split: SplitModel, added: LoopFields) -> Array:
    """Compute ln Z of the tree, with the fields `added` at the loops' ends."""
    return tree_log_z(split.K, _fields_with_loops(tree, split, added))


@named_method
class MeanFieldLoops(Iterative, OnTree):
    """Mean-field loops, "mfl": the tree, in fields that replace the loops.

    Each loop (ij) becomes the fields J_ij m_j / 2 on i and J_ij m_i / 2 on j. ln Z and the moments
    are the tree's in the self-consistent fields. That ln Z is not stationary, so this is the one
    method whose moments are not its gradient.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"` and of `init="random"`.
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        cavity: Whether m_i and m_j are taken without the loop's own two fields.
    """

    cavity: bool = False

    name: ClassVar[str] = "mfl"
    moments = "not a gradient"

    def __post_init__(self) -> None:
        """Check the inherited options, and that `cavity` is a bool."""
        super().__post_init__()
        if not isinstance(self.cavity, bool):
            raise InputError(f"cavity must be True or False, got {self.cavity!r}.")

    def estimate(self, tables: Scaffold, block: Block) -> Estimate:
        """Iterate the loops' fields to self-consistency, and give the tree's ln Z and moments."""
        tree, split = split_block(tables, block)
        rooted, ends = tree.rooted, tree.rooted.loop_ends
        equations = Equations(_cavity_update if self.cavity else _naive_update, _log_z)
        start = self.first_messages(
            block, ends.shape, lambda m: split.loop_K / 2 * regauge(rooted, m, ends[::-1])
        )
        run = self.find_fixed_point(equations, tree, split, start)
        added = implicit(self.with_relaxation(equations), tree, split, run.messages)
        fields = _fields_with_loops(tree, split, added)

        nodes = jnp.arange(len(rooted.parent), dtype=jnp.int32)
        above = take(fields.total, rooted.parent) - message(split.K, fields.subtree)
        on_tree = jnp.tanh(split.K + message(above, fields.subtree))
        joint = loop_joint(rooted, split.K, fields)
        on_loops = joint[0, 0] + joint[1, 1] - joint[0, 1] - joint[1, 0]
        correlation = to_edges(
            jnp.concatenate([rooted.edge, rooted.loops]),
            jnp.concatenate(
                [regauge(rooted, on_tree, nodes, rooted.parent), regauge(rooted, on_loops, *ends)]
            ),
            len(block.K),
        )
        return self.estimate_at(equations, tree, split, run, block)._replace(
            log_z=tree_log_z(split.K, fields),
            moments=(to_spins(rooted, jnp.tanh(fields.total)), correlation),
        )
