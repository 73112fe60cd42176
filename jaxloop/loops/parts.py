"""Message passing over loop configurations at any size: even and odd parts, and presence."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn
from jaxloop.engine.flags import Flags, report_flags
from jaxloop.engine.moments import estimate_with_extras
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.errors import InputError, check_choice
from jaxloop.graphs.graph import single_graph
from jaxloop.loops.expansions import indicator_weights
from jaxloop.loops.geometry import TreeChoice
from jaxloop.methods import as_method
from jaxloop.methods.built_in import method_options
from jaxloop.methods.kernel import Block, Estimate
from jaxloop.methods.tree import loop_bethe
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops, LoopTables
from jaxloop.methods.tree.on_tree import split_block
from jaxloop.model import Ising, check_model
from jaxloop.numerics.arrays import take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import Seed
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.measure import regauge


class Parts(NamedTuple):
    """The even and odd parts of a loop expansion, as `even_odd` returns them.

    ln Z = log_prefactor + ln(even - odd). Only the difference is Z, not the even part. Each field
    has the shape batch + beta's shape.

    Attributes:
        log_z: ln Z.
        log_prefactor: The tree's ln Z_0, plus the log of the factor that the form takes out.
        log_even: The log of the sum of the configurations with an even number of negative weights.
        log_odd: The log of minus the sum of those with an odd number.
        converged: Whether the messages converged.
        physical: False where the approximation makes a sum negative.
    """

    log_z: Float[Array, "*shape"]
    log_prefactor: Float[Array, "*shape"]
    log_even: Float[Array, "*shape"]
    log_odd: Float[Array, "*shape"]
    converged: Bool[Array, "*shape"]
    physical: Bool[Array, "*shape"]


@method_options
class _EvenOdd(CorrelatedLoops):
    """The kernel of `even_odd`, which estimates a loop expansion's even and odd parts by BP.

    They are (Z_abs +- Z_signed) / 2, where Z_abs sums the loop configurations with the absolute
    values of their weights, and Z_signed with their signs. Unlike a local parity rule, this holds
    on any graph.
    """

    form: str = "+"

    name: ClassVar[str] = "even_odd"

    def estimate(self, plan: LoopTables, block: Block) -> Estimate:
        """Estimate each instance's ln Z by two runs of BP, with absolute and with signed weights.

        The extras hold the logs of the prefactor and of the even and odd parts. ln Z is NaN where
        the signed sum is negative.
        """
        tree, split = split_block(plan.scaffold, block)
        rooted, fields = tree.rooted, tree_fields(tree.contraction, split.B, split.K)
        shift, weight, product = indicator_weights(self.form, take(block.K, rooted.loops))
        weights = (jnp.ones_like(weight), weight, regauge(rooted, product, *rooted.loop_ends))
        factors, signed = loop_bethe.build_factors(
            plan.wiring, rooted, split.K, fields, weights, jnp.zeros((2, 0), jnp.int32)
        )

        def summed(present: Array) -> tuple[Estimate, Array]:
            """Run BP with these weights of present loops; give ln |sum| and whether sum < 0."""
            parameters = signed._replace(present=present)
            run = self.pass_messages(factors, parameters, block)
            estimate = self.estimate_at(loop_bethe.LOOP_BETHE, factors, parameters, run, block)
            return estimate, loop_bethe.sum_is_negative(factors, parameters, run.messages)

        both, negative = jax.lax.map(summed, jnp.stack([jnp.abs(signed.present), signed.present]))
        ratio = jnp.where(negative[1], -1, 1) * jnp.exp(both.log_z[1] - both.log_z[0])
        prefactor, half = tree_log_z(split.K, fields) + shift.sum(0), both.log_z[0] - math.log(2)
        extras = {
            "log_prefactor": prefactor,
            "log_even": half + jnp.log1p(ratio),
            "log_odd": half + jnp.log1p(-ratio),
        }
        log_z = prefactor + jnp.where(negative[1], jnp.nan, both.log_z[1])
        return Estimate(
            log_z, both.converged.all(0), both.iterations.max(0), both.residual.max(0), extras
        )


@bounded_jit
def _compute_parts(problem: Problem) -> Parts:
    """Compute a problem's even and odd `Parts`, with what clamps and the offset add to ln Z."""
    estimate, constant = estimate_with_extras(problem)
    prefactor, even, odd = (estimate.extras[name] for name in Parts._fields[1:4])
    physical = ~jnp.isnan(estimate.log_z + even + odd)
    return Parts(
        estimate.log_z + constant, prefactor + constant, even, odd, estimate.converged, physical
    )


def even_odd(
    model: Ising,
    beta: ArrayLike = 1.0,
    form: str = "+",
    tree: TreeChoice = "max_weight",
    *,
    seed: Seed = 0,
    tol: float | None = None,
    max_iter: int = 2000,
    damping: float = 0.0,
) -> Parts:
    """Estimate the even and odd parts of a loop expansion, by belief propagation over the loops.

    It works at any size, and equals `expansion(..., factorized=True)` where the loops form a
    forest.

    Args:
        model: One model, or a batch on one graph.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        form: The expansion, "+" or "-".
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.
        tol: The largest relative change of a message at convergence. None is 1e-10 in float64 and
            5e-6 in float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.

    Returns:
        `Parts`, whose fields have the shape batch + beta's shape.
    """
    check_choice("form", form, ["+", "-"])
    single_graph(check_model(model).graph, "even_odd")
    method = _EvenOdd(form=form, tree=tree, seed=seed, tol=tol, max_iter=max_iter, damping=damping)
    parts = _compute_parts(build_problem(model, beta, method))
    report_flags(
        model, method, Flags(parts.converged, parts.physical, jnp.zeros_like(parts.physical))
    )
    return parts


@bounded_jit
def _loop_probabilities(problem: Problem) -> tuple[Array, Flags]:
    """Compute the probability that each edge is present as a loop, and the instances' flags."""
    estimate = estimate_with_extras(problem)[0]
    probability = estimate.extras["loop_probability"]
    physical = jnp.isfinite(probability).all(axis=-1)
    return probability, Flags(estimate.converged, physical, jnp.zeros_like(physical))


def presence(
    model: Ising, beta: ArrayLike = 1.0, method: str | CorrelatedLoops = "cl"
) -> Float[Array, "*shape E"]:
    """Compute `<s_ij>`, the probability that each loop is present, with correlated loops.

    Args:
        model: One model, or a batch on one graph.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: "cl", or a `CorrelatedLoops` with options.

    Returns:
        The probabilities, of shape batch + beta's shape + (E,). Tree edges have 0.
    """
    single_graph(check_model(model).graph, "presence")
    if not isinstance(as_method(method), CorrelatedLoops):
        raise InputError(f"method must be 'cl' or a jl.CorrelatedLoops(...), got {method!r}.")
    return compute_and_warn(_loop_probabilities, model, beta, method, "loop_probability")[0]
