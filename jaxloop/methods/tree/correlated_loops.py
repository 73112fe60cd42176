"""The correlated-loops approximation."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxloop.errors import check_integer
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.wiring import Wiring, build_wiring
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan
from jaxloop.methods.tree import loop_bethe
from jaxloop.methods.tree.loop_bethe import LOOP_BETHE, Factors, LoopParameters
from jaxloop.methods.tree.loop_pairs import Candidates, find_candidates, near_pairs
from jaxloop.methods.tree.on_tree import OnTree, split_block, tree_floats
from jaxloop.numerics.fixed_point import FixedPoint, damped, iterate
from jaxloop.numerics.implicit import implicit
from jaxloop.numerics.linear import Operator
from jaxloop.request import Request
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.measure import loop_signs, to_edges
from jaxloop.trees.scaffold import Scaffold, scaffold


class LoopTables(NamedTuple):
    """The tables of correlated loops: for the tree, the loops at each spin, and nearby pairs."""

    scaffold: Scaffold
    wiring: Wiring
    candidates: Candidates | None


@named_method
class CorrelatedLoops(Iterative, OnTree):
    """Correlated loops, "cl": the frustration-free expansion, summed by BP over the loops.

    Loops that share a spin are averaged together on the tree. It is exact for one loop. There is a
    kink at K = 0, where derivatives are those of the ferromagnetic side.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"` and of `init="random"`.
        tol: The largest relative change of a message at convergence. None is 1e-10 in float64 and
            5e-6 in float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        distance: Also average together the pairs of loops that lie at most this far apart on the
            tree. 0 adds none.
    """

    distance: int = 0
    damping: float = 0.0

    name: ClassVar[str] = "cl"

    def __post_init__(self) -> None:
        """Check the inherited options, and that `distance` is an integer of at least 0."""
        super().__post_init__()
        check_integer("distance", self.distance, 0)

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether one route serves a stack, which it does unless pairs of loops are added."""
        return self.distance == 0

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables of the tree, the edges at each spin, and the possible pairs of loops."""
        candidates = find_candidates(graph, self.distance) if self.distance else None  # type: ignore[arg-type]
        n_pairs = 0 if candidates is None else len(candidates.slots)
        floats = 3 * tree_floats(graph) + n_pairs * (100 + 12 * graph.n_spins.bit_length())
        return Plan(LoopTables(scaffold(graph), build_wiring(graph), candidates), floats)

    def may_be_trapped(self, request: Request) -> bool:
        """Tell that no symmetry can trap the run: flipping all spins keeps its messages."""
        return False

    def is_unstable(self, update: Operator, messages: Array, converged: Array) -> Array:
        """Tell for each instance whether its fixed point is unstable.

        Without damping, that is where it has not converged: no symmetry holds these messages on an
        unstable point, so they would leave it.
        """
        return super().is_unstable(update, messages, converged) if self.damping else ~converged

    def pass_messages(
        self, factors: Factors, parameters: LoopParameters, block: Block
    ) -> FixedPoint:
        """Iterate BP over the loop variables to a fixed point, judged by the relative change."""
        shape = (2, factors.position.shape[1] + factors.pairs.shape[1])
        update = functools.partial(LOOP_BETHE.update, factors)
        sweep = damped(update, self.damping, loop_bethe.relative_change)
        start = self.first_messages(block, shape, jnp.exp)
        return iterate(sweep, parameters, start, self.stopping_rule(start.dtype))

    def estimate(self, tables: LoopTables, block: Block) -> Estimate:
        """Compute ln Z as the tree's, plus the Bethe approximation of the sum over its loops.

        If wanted, the extras hold the probability that each loop is present.
        """
        tree, split = split_block(tables.scaffold, block)
        rooted, fields = tree.rooted, tree_fields(tree.contraction, split.B, split.K)
        pairs: Array = jnp.zeros((2, 0), jnp.int32)
        if tables.candidates is not None and len(tables.candidates.slots):
            numbers = loop_bethe.loop_numbers(rooted, len(block.K))
            pairs = near_pairs(rooted, tables.candidates, numbers, self.distance)
        assert block.sample is not None
        product = loop_signs(rooted, block.sample.antiferromagnetic, block.K.dtype)
        strength = product * split.loop_K
        # exp(K s s') = exp(|K|) (absent + present x), with x = 1 where the loop is satisfied.
        absent = jnp.exp(-2 * strength)
        weights = (absent, 1 - absent, product)
        factors, parameters = loop_bethe.build_factors(
            tables.wiring, rooted, split.K, fields, weights, pairs
        )
        run = self.pass_messages(factors, parameters, block)
        loops = self.estimate_at(LOOP_BETHE, factors, parameters, run, block)
        if "loop_probability" in block.wanted:
            ratios = implicit(self.with_relaxation(LOOP_BETHE), factors, parameters, run.messages)
            present = loop_bethe.presence(factors, parameters, ratios)
            loops.extras["loop_probability"] = to_edges(rooted.loops, present, len(block.K))
        return loops._replace(log_z=tree_log_z(split.K, fields) + strength.sum(0) + loops.log_z)
