"""The exact loop expansions, summed over all 2^L loop configurations."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxloop.engine.moments import estimate_with_extras
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.errors import InputError, check_choice, warn
from jaxloop.graphs.graph import Graph, GraphStack, count_loops, single_graph
from jaxloop.loops.averages import average_over_nodes
from jaxloop.loops.geometry import TreeChoice
from jaxloop.methods.built_in import method_options
from jaxloop.methods.kernel import Block, Estimate, Plan, direct_estimate
from jaxloop.methods.tree.on_tree import OnTree, split_block, tree_floats
from jaxloop.model import Ising, check_model
from jaxloop.numerics.arrays import is_traced, take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.ising import sign
from jaxloop.numerics.seeds import Seed
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.scaffold import Scaffold, scaffold

FORMS = ["cosh_sinh", "+", "-", "frustration_free"]
MAX_LOOPS = 16


class Expansion(NamedTuple):
    """A loop expansion with all its terms, as `expansion` returns it.

    ln Z = log_prefactor + ln(even - odd). Only the difference is Z, not the even part. Each field
    has the shape batch + beta's shape, written (...) below.

    Attributes:
        log_z: ln Z.
        log_prefactor: The tree's ln Z_0, plus the log of the factor that the form takes out.
        even: The sum of the configurations with an even number of negative weights.
        odd: Minus the sum of those with an odd number.
        terms: The signed terms, of shape (..., 2^L). Bit k of an index says whether loop k is
            present.
        accurate: False where cancellation has cost half of the digits.
    """

    log_z: Float[Array, "*shape"]
    log_prefactor: Float[Array, "*shape"]
    even: Float[Array, "*shape"]
    odd: Float[Array, "*shape"]
    terms: Float[Array, "*shape configurations"]
    accurate: Bool[Array, "*shape"]


def indicator_weights(form: str, K: Float[Array, "L W"]) -> tuple[Array, Array, Array]:
    """Split each loop's Boltzmann factor into an "absent" and a "present" term, as `form` says.

    Returns (shift, weight, product), with exp(K s s') = exp(shift) (1 + weight [s s' = product]).
    The brackets are 1 if the condition holds, and else 0. `product` is the sign of K for the form
    "frustration_free", -1 for the form "+", and else +1.
    """
    product = sign(K) if form == "frustration_free" else jnp.full_like(K, -1 if form == "+" else 1)
    return -product * K, jnp.expm1(2 * product * K), product


def _to_indicator(table: Float[Array, "configurations W"], loop: int, product: Array) -> Array:
    """Replace one loop's factor s s' by the indicator (1 + product s s') / 2 in a table.

    `table` holds the tree's average of the product of the present loops' factors, for each
    configuration of loops. Bit `loop` of a row's index says whether that loop is present.
    """
    absent, present = jnp.unstack(table.reshape(-1, 2, 2**loop, table.shape[-1]), axis=1)
    return jnp.stack([absent, (absent + product * present) / 2], axis=1).reshape(table.shape)


def _factorize(table: Float[Array, "configurations W"], ends: Int[Array, "2 L"]) -> Array:
    """Approximate each loop configuration's probability as correlated loops (CL) does.

    `table` holds the exact probabilities, and `ends` the two spins of each loop. The result is the
    product, over the spins, of the joint probability of the present loops at that spin, divided by
    each present loop's own probability. So only loops that share a spin stay correlated.
    """
    n_loops, flat = ends.shape[1], ends.ravel()
    bits = 2 ** jnp.arange(n_loops, dtype=jnp.int32)
    configurations = jnp.arange(len(table), dtype=jnp.int32)
    stars = ((flat[:, None, None] == ends).any(axis=1) * bits).sum(axis=1, dtype=jnp.int32)
    stars = jnp.where(jnp.tril(flat[:, None] == flat, -1).any(axis=1), 0, stars)
    shared, single = (
        take(table, masks[:, None] & configurations).prod(axis=0) for masks in (stars, bits)
    )
    return jnp.where(single > 0, shared / jnp.where(single > 0, single, 1), 0)


@method_options
class _Expand(OnTree):
    """The kernel of `expansion`, which sums ln Z over all 2^L configurations of the loops."""

    form: str = "frustration_free"
    factorized: bool = False

    name: ClassVar[str] = "expansion"

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables for the spanning tree, with a footprint that includes all 2^L terms."""
        term_floats = 16 * MAX_LOOPS * 2 ** count_loops(graph)  # type: ignore[arg-type]
        return Plan(scaffold(graph), tree_floats(graph) + term_floats)

    def estimate(self, plan: Scaffold, block: Block) -> Estimate:
        """Compute each instance's ln Z term by term. The extras hold `Expansion`'s other fields."""
        tree, split = split_block(plan, block)
        rooted, fields = tree.rooted, tree_fields(tree.contraction, split.B, split.K)
        K, n_loops = take(block.K, rooted.loops), len(rooted.loops)
        numbers = jnp.arange(2**n_loops, dtype=jnp.int32)
        present = ((numbers >> jnp.arange(n_loops, dtype=jnp.int32)[:, None]) & 1 == 1)[..., None]
        down = jnp.tile(jnp.where(present, -1, jnp.ones_like(K[:, None])), (2, 1, 1))
        values = jnp.stack([jnp.ones_like(down), down])
        table = average_over_nodes(rooted, split.K, fields, rooted.loop_ends.ravel(), values)

        if self.form == "cosh_sinh":
            shift, absent, weight = 0 * K, jnp.cosh(K), jnp.sinh(K)
        else:
            (shift, weight, product), absent = indicator_weights(self.form, K), jnp.ones_like(K)
            for loop in range(n_loops):
                table = _to_indicator(table, loop, product[loop])
        if self.factorized:
            table = _factorize(table, rooted.loop_ends)
        weights = jnp.where(present, weight[:, None], absent[:, None]).prod(axis=0)
        terms = weights * table
        even, odd = (
            jnp.where(weights >= 0, terms, 0).sum(0),
            -jnp.where(weights < 0, terms, 0).sum(0),
        )
        prefactor = tree_log_z(split.K, fields) + shift.sum(axis=0)
        estimate = direct_estimate(prefactor + jnp.log(even - odd))
        accurate = (even - odd) > jnp.finfo(K.dtype).eps ** 0.5 * jnp.abs(weights).sum(
            axis=0
        ) / 2 ** (n_loops / 2)
        estimate.extras.update(
            log_prefactor=prefactor, even=even, odd=odd, terms=terms, accurate=accurate
        )
        return estimate


@bounded_jit
def _compute_expansion(problem: Problem) -> Expansion:
    """Compute a problem's `Expansion`, including what clamps and the offset add to ln Z."""
    estimate, constant = estimate_with_extras(problem)
    result = Expansion(estimate.log_z + constant, **estimate.extras)
    return result._replace(log_prefactor=result.log_prefactor + constant)


def expansion(
    model: Ising,
    beta: ArrayLike = 1.0,
    form: str = "frustration_free",
    tree: TreeChoice = "max_weight",
    *,
    seed: Seed = 0,
    factorized: bool = False,
) -> Expansion:
    """Sum an exact loop expansion term by term, for up to 16 loops.

    Args:
        model: One model, or a batch on one graph.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        form: How each loop's factor is split into "absent" and "present": "cosh_sinh", "+", "-", or
            "frustration_free", which has no negative term.
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
        factorized: Whether to approximate each configuration's probability by its stars, as
            `even_odd` does. "cosh_sinh" has no probabilities, and refuses this.

    Returns:
        An `Expansion`. Its fields have the shape batch + beta's shape, and `terms` has a further
        axis of length 2^L, for L loops.
    """
    check_choice("form", form, FORMS)
    n_loops = count_loops(single_graph(check_model(model).graph, "expansion"))
    if n_loops > MAX_LOOPS:
        raise InputError(
            f"This graph has {n_loops} loops, and the limit for a sum over all their "
            f"configurations is {MAX_LOOPS}. Use jl.loops.even_odd, or method='cl'."
        )
    if factorized and form == "cosh_sinh":
        raise InputError(
            "The cosh_sinh form holds no probabilities to factorize. Use another form."
        )
    method = _Expand(tree=tree, seed=seed, form=form, factorized=bool(factorized))
    result = _compute_expansion(build_problem(model, beta, method))
    if not is_traced(result) and not result.accurate.all():
        warn(
            f"expansion: in {int((~result.accurate).sum())} of {result.accurate.size} instances "
            "the terms cancel too much for this precision. See .accurate; use float64."
        )
    return result
