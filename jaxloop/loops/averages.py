"""Averages in the measure of the spanning tree."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.evaluation import estimate_blocks
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.errors import InputError
from jaxloop.graphs.graph import single_graph
from jaxloop.loops.geometry import TreeChoice
from jaxloop.methods.built_in import method_options
from jaxloop.methods.kernel import Block, Estimate, direct_estimate
from jaxloop.methods.tree.on_tree import OnTree, split_block
from jaxloop.model import Ising, check_model, spin_indices, spin_states
from jaxloop.numerics.arrays import take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import Seed
from jaxloop.trees.contract import NodeValues, TreeFields, tree_fields
from jaxloop.trees.paths import edge_channels
from jaxloop.trees.rooted import Rooted
from jaxloop.trees.scaffold import Scaffold
from jaxloop.trees.steiner import average_product, reduce_tree


def average_over_nodes(
    rooted: Rooted,
    K: NodeValues,
    fields: TreeFields,
    nodes: Int[Array, " T"],
    values: Float[Array, "2 T P W"],
) -> Float[Array, "P W"]:
    """Compute <prod_t f_t(s_t)>_0, the tree's average of a product of one-spin functions.

    The product runs over the T `nodes` of the tree, and is averaged for P choices of the functions
    at once. `values` holds (f(+1), f(-1)) for the model's own spins, before the gauge that makes
    the tree ferromagnetic.
    """
    values = jnp.where(take(rooted.flipped, nodes)[:, None, None], values[::-1], values)
    # A reduced tree needs at least two nodes, so fewer are padded with the root, where f = 1.
    n_pad = max(0, 2 - len(nodes))
    values = jnp.pad(values, ((0, 0), (0, n_pad), (0, 0), (0, 0)), constant_values=1)[:, :, None]
    terminals = jnp.pad(nodes, (0, n_pad))[:, None]
    joins, weights = reduce_tree(rooted, edge_channels(K, fields), fields, [terminals])
    value, log_scale = average_product(joins[0], weights[0], jnp.moveaxis(values, 0, 2))
    return (value * jnp.exp(log_scale)[:, None])[0]


@method_options
class _TreeAverage(OnTree):
    """A kernel that averages a product of one-spin functions on the spanning tree.

    It is run like a method, to reuse the engine's batching and choice of the tree.
    """

    name: ClassVar[str] = "tree"

    def estimate(self, plan: tuple[Scaffold, Array], block: Block) -> Estimate:
        """Compute each instance's average of the product, and return it in place of ln Z.

        `plan` holds the tree's tables and the T spins. `block.start` holds no messages, but the
        functions' values f(+1) and f(-1) at those spins.
        """
        assert block.start is not None
        tree, split = split_block(plan[0], block)
        fields = tree_fields(tree.contraction, split.B, split.K)
        values = block.start.reshape(2, len(plan[1]), 1, block.B.shape[-1])
        nodes = take(tree.rooted.node, plan[1])
        return direct_estimate(average_over_nodes(tree.rooted, split.K, fields, nodes, values)[0])


@bounded_jit
def _average(problem: Problem, spins: Int[Array, " T"], values: Float[Array, "2 T"]) -> Array:
    """Compute <prod_t f_t(s_t)>_0 over these `spins` on the spanning tree, for each instance.

    `values` holds (f_t(+1), f_t(-1)) for each spin. Clamps are respected.
    """
    values = values.astype(problem.h.dtype)
    if problem.clamped is not None:
        # The solver leaves a clamped spin free and alone, so its function becomes a constant.
        fixed = problem.per_instance(problem.clamped[..., None, spins])
        values = jnp.where(fixed == 0, values, jnp.where(fixed > 0, values[0], values[1]))
    problem = dataclasses.replace(
        problem,
        tables=problem.tables._replace(of_kernel=(problem.tables.of_kernel, spins)),
        start=jnp.broadcast_to(values, (*problem.shape, 2, len(spins))).reshape(
            *problem.shape, 2 * len(spins)
        ),
    )
    return estimate_blocks(
        problem, *absorb_clamps(problem, *problem.reduced())[:2], gradient=False
    ).log_z


def tree_average(
    model: Ising,
    spins: Iterable[Hashable],
    beta: ArrayLike = 1.0,
    tree: TreeChoice = "max_weight",
    *,
    seed: Seed = 0,
    by: str | None = None,
) -> Float[Array, "*shape"]:
    """Compute `<prod_i s_i>_0`, the average of a product of spins on the tree without the loops.

    Args:
        model: One model, or a batch on one graph.
        spins: The spins of the product, by index or label.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
        by: Whether spins are given by "index" or by "label"; None is as in `Ising.clamp`.

    Returns:
        The average, of shape batch + beta's shape.
    """
    graph = single_graph(check_model(model).graph, "tree_average")
    if isinstance(spins, str) or not isinstance(spins, Iterable):
        raise InputError(f"spins must be a list, such as [0, 5]; got {spins!r}.")
    indices = np.array(spin_indices(graph, spins, by), np.int32)
    values = np.outer([1.0, -1.0], np.ones(len(indices)))
    return _average(build_problem(model, beta, _TreeAverage(tree=tree, seed=seed)), indices, values)


def tree_probability(
    model: Ising,
    states: Mapping[Any, int],
    beta: ArrayLike = 1.0,
    tree: TreeChoice = "max_weight",
    *,
    seed: Seed = 0,
    by: str | None = None,
) -> Float[Array, "*shape"]:
    """Compute the probability of given spin states on the tree without the loops.

    Args:
        model: One model, or a batch on one graph.
        states: The state of each chosen spin, by index or label, as in {3: +1, 7: -1}.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
        by: Whether spins are given by "index" or by "label"; None is as in `Ising.clamp`.

    Returns:
        The probability, of shape batch + beta's shape.
    """
    wanted = spin_states(single_graph(check_model(model).graph, "tree_probability"), states, by)
    indices = np.flatnonzero(wanted).astype(np.int32)
    values = (1 + np.outer([1, -1], wanted[indices])) / 2
    return _average(build_problem(model, beta, _TreeAverage(tree=tree, seed=seed)), indices, values)
