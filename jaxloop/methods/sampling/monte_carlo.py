"""Monte Carlo with parallel tempering."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.errors import check_integer, check_number, check_seed
from jaxloop.graphs.colouring import colour
from jaxloop.graphs.graph import Graph
from jaxloop.methods.blocks import Block, BlockMethod, Estimate, method_options
from jaxloop.methods.sampling import tempering
from jaxloop.methods.sampling.tempering import Chains, TemperingPlan
from jaxloop.numerics.arrays import take
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.ising import log_2cosh, log_add, message

_MIN_ACCEPTANCE = 0.02
_MAX_DRIFT = 6.0  # in standard errors


class _Sums(NamedTuple):
    """Totals over the sweeps of each chain."""

    magnetization: Float[Array, "N C"]
    correlation: Float[Array, "E C"]
    weight: Float[Array, " C"]
    weight_squared: Float[Array, " C"]
    acceptance: Float[Array, " R-1"]
    # ln of the summed weights that carry each rung half way up, and the next half way down.
    bridge: Float[Array, "2 R-1 C"]


def conditional_moments(
    plan: TemperingPlan, B: Array, K: Array, spins: Array
) -> tuple[Array, Array]:
    """The moments of each spin and each edge given all other spins: less noisy than s itself."""
    pushes = K[:, None] * take(spins, plan.ends[::-1])
    field = jnp.broadcast_to(B[:, None], spins[:-1].shape).at[plan.ends].add(pushes)
    cavity = take(field, plan.ends) - pushes
    return jnp.tanh(field), jnp.tanh(K[:, None] + message(cavity[0], cavity[1]))


def _standard_error(per_chain: Float[Array, "... C"]) -> Array:
    return per_chain.std(axis=-1, ddof=1) / math.sqrt(per_chain.shape[-1])


@method_options
class MonteCarlo(BlockMethod):
    """Monte Carlo, "mc": heat-bath sampling with parallel tempering.

    The spread between independent chains gives the standard errors. The solution's `residual` is
    the largest split R-hat minus 1. All instances of a batch use the same random numbers.

    Args:
        seed: The seed of the chains.
        sweeps: The number of measured sweeps.
        burn_in: The number of sweeps before those.
        chains: The number of independent chains, at least 2.
        rungs: The number of temperatures of each chain. None is about 1.5 sqrt(N), from 6 to 128.
        tol: The largest `residual` that counts as converged. Convergence also needs no drift of the
            energy, and swaps between all rungs.
    """

    seed: int = 0
    sweeps: int = 1000
    burn_in: int = 500
    chains: int = 32
    rungs: int | None = None
    tol: float = 0.1

    name: ClassVar[str] = "mc"
    advice: ClassVar[str] = "raise sweeps, burn_in or rungs"
    supplies_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_integer("sweeps", self.sweeps, 2, 2**29)
        check_integer("burn_in", self.burn_in, 0, 2**29)
        check_integer("chains", self.chains, 2)
        check_number("tol", self.tol)
        if self.rungs is not None:
            check_integer("rungs", self.rungs, 2)

    def _n_rungs(self, n_spins: int) -> int:
        return self.rungs or min(max(6, round(1.5 * math.sqrt(n_spins))), 128)

    def build_plan(self, graph: Graph) -> TemperingPlan:
        return TemperingPlan(colour(graph), graph.edges.T)

    def footprint(self, graph: Graph) -> int:
        # Generous, so that a block's spins stay in cache.
        return 128 * (graph.n_spins + graph.n_edges) * self._n_rungs(graph.n_spins) * self.chains

    def equilibrated_chains(
        self, plan: TemperingPlan, B: Array, K: Array
    ) -> tuple[Chains, Callable[[Chains], Any]]:
        """Equilibrated chains, and the function that advances them."""
        target = tempering.split_target(plan, B, K)
        first, key = jax.random.split(jax.random.key(self.seed))
        chains = tempering.start_chains(target, self._n_rungs(len(B)), self.chains, first)
        chains = tempering.equilibrate(plan, target, chains, self.burn_in, key)
        return chains, functools.partial(tempering.advance, plan, target, key=key)

    def _measure(self, plan: TemperingPlan, B: Array, K: Array) -> _Sums:
        """The means over each half of the run."""
        chains, advance = self.equilibrated_chains(plan, B, K)
        length = self.sweeps // 2
        step = jnp.diff(chains.ladder)[:, None] / 2
        # Taken off the weights, so that their squares keep their digits.
        typical = tempering.log_weight(plan, tempering.split_target(plan, B, K), chains.spins)[
            -1
        ].mean()

        def observe(chains: Chains) -> tuple[Chains, _Sums]:
            chains, weight, acceptance = advance(chains)
            moments = conditional_moments(plan, B, K, chains.spins[:, -1])
            top, bridge = weight[-1] - typical, jnp.stack([step * weight[:-1], -step * weight[1:]])
            return chains, _Sums(*moments, top, top**2, acceptance, bridge)

        def add(_: Array, state: tuple[Chains, _Sums]) -> tuple[Chains, _Sums]:
            chains, seen = observe(state[0])
            sums = jax.tree.map(jnp.add, state[1], seen)
            return chains, sums._replace(bridge=log_add(state[1].bridge, seen.bridge))

        def half(chains: Chains, _: None) -> tuple[Chains, _Sums]:
            shapes = jax.eval_shape(observe, chains)[1]
            empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            empty = empty._replace(bridge=empty.bridge - jnp.inf)
            chains, sums = lax.fori_loop(0, length, add, (chains, empty))
            return chains, jax.tree.map(lambda x: x / length, sums)._replace(bridge=sums.bridge)

        return lax.scan(half, chains, length=2)[1]

    def _solve_one(self, plan: TemperingPlan, B: Array, K: Array) -> Estimate:
        halves = self._measure(plan, B, K)
        m, c = halves.magnetization.mean(axis=0), halves.correlation.mean(axis=0)
        bridge = log_add(halves.bridge[0], halves.bridge[1])
        pooled = jax.nn.logsumexp(bridge, axis=-1, keepdims=True)
        base = log_2cosh(tempering.split_target(plan, B, K).untempered).sum()
        log_z = base + (pooled[0] - pooled[1]).sum()
        shares = self.chains * jnp.exp(bridge - pooled)
        errors = {
            "log_z_error": (shares[0] - shares[1]).sum(axis=0),
            "energy_error": (B[:, None] * (m - m[:, :1])).sum(0) + (K[:, None] * c).sum(0),
            "magnetization_error": m,
            "correlation_error": c,
        }
        residual, mixed = _diagnose(halves)
        return Estimate(
            log_z,
            mixed & (residual <= self.tol) & jnp.isfinite(log_z),
            jnp.int32(self.burn_in + self.sweeps // 2 * 2),
            residual,
            {name: _standard_error(values) for name, values in errors.items()},
            (m.mean(axis=-1), c.mean(axis=-1)),
        )

    def _covariance(
        self, plan: TemperingPlan, point: Point, moments: Point, direction: Point
    ) -> Point:
        """The Hessian of ln Z times a direction, from the same chains."""

        def one(point: Point, moments: Point, direction: Point) -> Point:
            chains, advance = self.equilibrated_chains(plan, *point)

            def add(_: Array, state: tuple[Chains, Point]) -> tuple[Chains, Point]:
                chains = advance(state[0])[0]
                spins = chains.spins[:, -1]
                seen = (spins[:-1].T - moments[0], tempering.bonds(plan, spins).T - moments[1])
                along = (seen[0] * direction[0]).sum(1) + (seen[1] * direction[1]).sum(1)
                gains = tuple((x * along[:, None]).mean(axis=0) / self.sweeps for x in seen)
                return chains, jax.tree.map(jnp.add, state[1], gains)

            zeros = jax.tree.map(jnp.zeros_like, direction)
            return lax.fori_loop(0, self.sweeps, add, (chains, zeros))[1]

        return jax.vmap(one, in_axes=-1, out_axes=-1)(point, moments, direction)

    def estimate(self, plan: TemperingPlan, block: Block) -> Estimate:
        point = (block.B, block.K)
        solve = jax.vmap(functools.partial(self._solve_one, plan), in_axes=-1, out_axes=-1)
        estimate = solve(*lax.stop_gradient(point))
        moments = with_curvature(self._covariance, plan, point, estimate.moments)
        return estimate._replace(moments=moments)


def _diagnose(halves: _Sums) -> tuple[Array, Array]:
    """Split R-hat minus 1 over all spins and the energy, and whether the chains mix and rest."""
    m = halves.magnetization
    # The floor keeps one rare flip of a frozen spin from counting as disagreement.
    spins = m.var(axis=(0, 2)) / (1.01 - m.mean(axis=(0, 2)) ** 2)
    variance = 0.01 + halves.weight_squared.mean() - halves.weight.mean() ** 2
    between = jnp.maximum(spins.max(), halves.weight.var() / variance)
    drift = halves.weight[1] - halves.weight[0]
    at_rest = jnp.abs(drift.mean()) <= _MAX_DRIFT * _standard_error(drift) + 0.01
    return lax.rsqrt(1 - between) - 1, at_rest & (halves.acceptance.min() >= _MIN_ACCEPTANCE)
