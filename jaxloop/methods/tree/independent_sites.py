"""The independent-site approximation."""

from typing import ClassVar

import jax.numpy as jnp

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.wiring import Wiring, build_wiring
from jaxloop.methods.belief.bethe import BetheParameters
from jaxloop.methods.belief.incoming import with_neutral_edge
from jaxloop.methods.belief.loopy_bp import BeliefPropagation
from jaxloop.methods.built_in import named_method
from jaxloop.methods.kernel import Block, Estimate, Plan
from jaxloop.methods.tree.on_tree import OnTree, split_block, tree_floats
from jaxloop.numerics.ising import log_2cosh
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.measure import to_spins
from jaxloop.trees.scaffold import Scaffold, scaffold


@named_method
class IndependentSites(BeliefPropagation, OnTree):
    """Independent sites, "is": the loops see independent spins with the tree's magnetizations.

    `ln Z = ln Z_0 + ln Z_Bethe(loop edges, fields H) - sum ln 2cosh H`, where tanh H are those
    magnetizations. This equals the paper's sum over loop configurations, and has no negative
    weights.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"` and of `init="random"`.
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps. Convergence is tested after every 10.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
    """

    name: ClassVar[str] = "is"

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables of the spanning tree, and those of BP on the graph's edges."""
        return Plan((scaffold(graph), build_wiring(graph)), tree_floats(graph))

    def estimate(self, tables: tuple[Scaffold, Wiring], block: Block) -> Estimate:
        """Compute ln Z as the tree's, corrected by BP on the loop edges in the tree's fields."""
        tree, split = split_block(tables[0], block)
        fields = tree_fields(tree.contraction, split.B, split.K)
        total = to_spins(tree.rooted, fields.total)
        is_loop = jnp.zeros((len(block.K), 1), bool).at[tree.rooted.loops].set(True, mode="drop")
        loop_K = with_neutral_edge(jnp.where(is_loop, block.K, 0))
        loops = self.bethe_estimate(tables[1], BetheParameters(total, loop_K), block)
        correction = loops.log_z - log_2cosh(total).sum(axis=0)
        return loops._replace(log_z=tree_log_z(split.K, fields) + correction)
