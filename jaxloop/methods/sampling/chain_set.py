"""One kernel's samples at all requested temperatures: the unit of Monte Carlo's work."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, UInt32

from jaxloop.methods.kernel import Estimate
from jaxloop.methods.sampling.design import Design
from jaxloop.numerics.arrays import take
from jaxloop.numerics.ising import log_2cosh
from jaxloop.sampling import statistics
from jaxloop.sampling.clusters import Houdayer
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.kernels.base import Spins, SweepKernel, per_lane
from jaxloop.sampling.kernels.packed import PackedKernel
from jaxloop.sampling.kernels.real import split_fields
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import open_stream, site_time_hash
from jaxloop.sampling.observers import Draws, Halves, Measurements, Observer, by_chain
from jaxloop.sampling.schedules import Schedule, Segment
from jaxloop.sampling.statistics import Measured, product_of_means

# A run stops at this share of its target, since the estimate of an error has noise too.
_AIM = 0.75
# It also aims at these shares of it per spin: in ln Z, and in the energy over the RMS local field.
_LOG_Z_SHARE, _ENERGY_SHARE = 0.05, 0.2
_LOG_Z_SHARE_IN_AVERAGES = 0.2
# A run that vouches for itself allows that a rare state turns a moment by 2, and lingers.
_REACH_WITH_A_TARGET = 4
_FEWEST_SPINS, _LEAST_PULL = 64, 0.1  # smaller and weaker models are held to no more than these


class ChainSet:
    """Starts, advances and summarizes the chains of S samples."""

    def __init__(
        self,
        design: Design,
        schedule: Schedule,
        beta: Float[Array, " T"],
        layout: Layout,
        B: Float[Array, "S N"],
        K: Float[Array, "S E"],
        numbers: UInt32[Array, " S"],
        extra: Any,
    ) -> None:
        """`beta` rises, and B and K are those at the largest one. `numbers` select the noise."""
        self.design, self.schedule, self.layout = design, schedule, layout
        self.B, self.K, self.extra = B, K, extra
        # At beta = 0 the answers are known, so its chains may stand at any other temperature.
        self.is_infinite, self.largest_beta = beta == 0, beta[-1]
        shares = jnp.where(beta > 0, beta / jnp.where(beta[-1] > 0, beta[-1], 1), 1)
        self.requested = jnp.where(beta > 0, shares, shares.min())
        self.kernel = self.kernel_with(K)
        self.stream = open_stream(schedule.seed, numbers.sum(dtype=jnp.uint32), design.n_lanes)
        self.reach = _REACH_WITH_A_TARGET if design.has_target else 1
        self.in_field = (self.B != 0).any(axis=1)
        self.excess = jax.vmap(split_fields, (None, 0, 0))(layout, self.B, self.K)[1]

    def kernel_with(self, K: Float[Array, "S E"]) -> SweepKernel:
        if self.design.kernel == "real":
            return real_kernel(self.layout, self.B[0], K[0], self.design.has_fields)
        return PackedKernel(self.layout, K, self.design.kernel == "packed regular")

    def observers(self, is_done: Bool[Array, " S"]) -> dict[str, Observer]:
        halves = Halves(self.probe, self.average, self.design.total_spin, is_done)
        return {"halves": halves} | ({"draws": self._draws()} if self.design.n_draws else {})

    def _draws(self) -> Draws:
        return Draws(self.design.n_draws, self.schedule.first_end)

    def _driver(self, is_done: Bool[Array, " S"]) -> Driver:
        design, requested = self.design, self.requested.astype(jnp.float32)
        moves, observers = (
            (design.cluster_move,) if design.cluster_move else (),
            self.observers(is_done),
        )
        return Driver(
            self.kernel,
            self.stream,
            requested,
            *design.rungs,
            moves,
            observers,
            design.usual_interval,
        )

    def start(self) -> ChainState:
        return self._driver(jnp.zeros(len(self.B), bool)).start()

    def advance(
        self, segment: Segment, state: ChainState, is_done: Bool[Array, " S"]
    ) -> ChainState:
        if self.kernel.has_fields and (self.design.has_target or self.design.overlaps):
            # Cooling orders all chains along their fields, even if the other phase is the stable
            # one. With half of them turned over, they agree only if they can leave a phase.
            is_odd = jnp.arange(self.design.n_lanes, dtype=jnp.int32) & 1 == 1
            spins = self.kernel.select(segment.turns_over & is_odd, -state.spins, state.spins)
            state = state._replace(spins=spins)
        return self._driver(is_done).advance(state, segment)

    def summarize(self, state: ChainState) -> tuple[Any, Bool[Array, " S"]]:
        """The estimate, whose leaves start with (S, T), and the samples that are done."""
        run = state.records["halves"]
        if isinstance(self.design.cluster_move, Houdayer):
            run = statistics.merge_pairs(run)
        (estimate, error), is_done = self._estimate(run), jnp.ones(len(self.B), bool)
        if self.design.has_target:
            estimate, is_done = self._judge(estimate, error)
        if self.design.n_draws:
            states = by_chain(self._draws().states(state.records["draws"]), self.design.n_chains)
            states = states.transpose(2, 0, 3, 1).reshape(
                1, len(self.requested), -1, self.B.shape[1]
            )
            estimate.extras["samples"] = states
        return self._with_infinite_temperature(estimate), is_done

    def _judge(
        self, estimate: Estimate, error: Float[Array, "S T"]
    ) -> tuple[Estimate, Bool[Array, " S"]]:
        """The estimate as held to the target, and the samples that have met it."""
        target = self.schedule.target
        worst = jnp.maximum(error, self._totals_error(estimate))
        error = worst if self.design.target_for_totals else error
        is_met = estimate.converged & (worst <= _AIM * target)
        # More sweeps would not mend a NaN.
        is_done = (is_met | self.is_infinite | ~jnp.isfinite(estimate.log_z)).all(axis=1)
        return estimate._replace(converged=estimate.converged & (error <= target)), is_done

    def _totals_error(self, estimate: Estimate) -> Float[Array, "S T"]:
        """The errors of ln Z and of the energy, on the scale of the target.

        Near a critical point the moments err together, and so can meet it long before these do.
        """
        n_spins = self.layout.sizes[0].astype(self.B.dtype)
        pull = jnp.sqrt(2 * (self.K**2).sum(axis=1, keepdims=True) / n_spins) * self.requested
        share = _LOG_Z_SHARE_IN_AVERAGES if self.design.target_for_totals else _LOG_Z_SHARE
        per_spin = jnp.maximum(
            estimate.extras["log_z_error"] / share,
            estimate.extras["energy_error"] / (_ENERGY_SHARE * jnp.maximum(pull, _LEAST_PULL)),
        )
        return per_spin / jnp.maximum(n_spins, _FEWEST_SPINS)

    def probe(self, spins: Spins) -> Any:
        """What one measurement adds to the sums of the moments."""
        if self.design.totals_only and not self.design.has_fields:
            return None
        scale = per_lane(self.requested.astype(jnp.float32), spins.shape[1])
        return self.kernel.observe(spins, (scale, scale), edges=not self.design.totals_only)

    def average(self, sums: Any, count: Array) -> dict[str, Array]:
        if sums is None:
            return {}
        m, c = by_chain(self.kernel.moments(sums, count), self.design.n_chains)
        means = {"m": m if self.design.has_fields else None, "c": c}
        return {name: values for name, values in means.items() if values is not None}

    def _moment_halves(self, run: Measurements) -> dict[str, Float[Array, "2 S items T C"]]:
        """What is known exactly replaces what was sampled: the symmetry, and a stack's padding."""
        halves = {}
        for name, size in zip("mc", self.layout.sizes, strict=True):
            if name in run.halves[0].probed:
                values = jnp.stack([half.probed[name] for half in run.halves])
                is_sampled = jnp.arange(values.shape[2], dtype=jnp.int32)[None] < size
                if name == "m":
                    is_sampled &= self.in_field[:, None]
                halves[name] = jnp.where(is_sampled[..., None, None], values, 0)
        return halves

    def _estimate(self, run: Measurements) -> tuple[Estimate, Float[Array, "S T"]]:
        """The estimate, and the larger RMS error of the two kinds of moments."""
        halves, excess = self._moment_halves(run), self.excess
        gain, hottest = statistics.log_z_gain(run), self.requested.min()
        log_z = log_2cosh(hottest * excess).sum(axis=1, keepdims=True) + gain.value
        log_z += (self.requested - hottest) * jnp.abs(excess).sum(axis=1, keepdims=True)
        residual, is_mixed = statistics.diagnose(run, [*halves.values()], self.design.totals_only)
        converged = is_mixed & (residual <= self.schedule.tol) & jnp.isfinite(log_z)
        iterations = jnp.broadcast_to(run.sweeps[:, None], log_z.shape)
        per_chain = {name: statistics.pooled(run, jnp.unstack(x)) for name, x in halves.items()}
        if self.design.totals_only:
            extras = self._totals(run, per_chain.get("m")) | {"log_z_error": gain.error}
            return Estimate(log_z, converged, iterations, residual, extras), jnp.zeros_like(log_z)

        m = self._magnetization(run, per_chain.get("m"))
        c = statistics.moment(run, per_chain["c"], self.reach)
        weight = (self.K[..., None, None] * per_chain["c"]).sum(axis=1)
        if "m" in per_chain:  # less one chain's, so that a huge field does not swallow the spread
            spread = per_chain["m"] - per_chain["m"][..., :1]
            weight += (self.B[..., None, None] * spread).sum(axis=1)
        extras = {
            "log_z_error": gain.error,
            "energy_error": statistics.weight_error(run, self.requested[:, None] * weight),
            "magnetization_error": m.error.swapaxes(1, 2),
            "correlation_error": c.error.swapaxes(1, 2),
            # What the noise of m adds to the sum of its squares.
            "overlap_bias": statistics.noise_power(m, per_chain.get("m")).sum(axis=1),
        }
        squares = (
            (x.error**2).sum(axis=1) / jnp.maximum(size, 1).astype(log_z.dtype)
            for x, size in zip((m, c), self.layout.sizes, strict=True)
        )
        moments = (m.value.swapaxes(1, 2), c.value.swapaxes(1, 2))
        estimate = Estimate(log_z, converged, iterations, residual, extras, moments)
        if self.design.target_for_totals:
            return estimate, self._order_error(m, per_chain.get("m"), log_z)
        return estimate, jnp.sqrt(jnp.maximum(*squares))

    def _order_error(
        self, m: Measured, per_chain: Array | None, like: Array
    ) -> Float[Array, "S T"]:
        """The larger error of the magnetization and of the overlap, per spin."""
        if per_chain is None:
            return jnp.zeros_like(like)
        totals = jnp.stack([per_chain, 2 * m.value[..., None] * per_chain]).sum(axis=2)
        return statistics.standard_error(totals).max(axis=0) / self.layout.sizes[0].astype(
            like.dtype
        )

    def _magnetization(self, run: Measurements, per_chain: Array | None) -> Measured:
        """Exact in zero field, and for a spin without couplings."""
        alone = jnp.tanh(self.B[..., None] * self.requested)
        if per_chain is None:
            return Measured(alone, jnp.zeros_like(alone))
        n_couplings = jnp.zeros(len(self.layout.spin), jnp.int32)
        n_couplings = n_couplings.at[self.layout.ends].add((self.K != 0).astype(jnp.int32))
        is_sampled = (self.in_field & (take(n_couplings, self.layout.row) > 0))[None, :, None]
        value, error = statistics.moment(run, per_chain, self.reach)
        return Measured(jnp.where(is_sampled, value, alone), jnp.where(is_sampled, error, 0))

    def excess_weight(self) -> Float[Array, "S T"]:
        """The constant that the kernel leaves out of the log weight."""
        return self.requested * jnp.abs(self.excess).sum(axis=1, keepdims=True)

    def _totals(self, run: Measurements, m: Float[Array, "S N T C"] | None) -> dict[str, Array]:
        """Each is free of bias however few the chains, so that it can be averaged over samples."""
        means, variances = statistics.totals(run)
        excess = self.excess_weight()
        zero = jnp.zeros_like(excess)
        totals = {
            "log_weight": means[:, 0].mean(axis=-1) + excess,
            "log_weight_drift": statistics.weight_drift(run).mean(axis=-1),
            "specific_heat": variances[:, 0],
            "magnetization": zero if m is None else m.mean(axis=-1).sum(axis=1),
            "overlap": zero if m is None else product_of_means(m, m).sum(axis=1),
        }
        if self.design.total_spin:
            by_symmetry = ~self.in_field[:, None]
            square = jnp.where(by_symmetry, product_of_means(means[:, 1], means[:, 1]), 0)
            totals["susceptibility"] = variances[:, 1] + square
        return totals

    def at_infinite_temperature(self, known: Any, sampled: Float[Array, "S T ..."]) -> Array:
        return jnp.where(self.is_infinite.reshape(-1, *[1] * (sampled.ndim - 2)), known, sampled)

    def _with_infinite_temperature(self, estimate: Estimate) -> Estimate:
        exact = jax.tree.map(jnp.zeros_like, estimate)
        if self.design.total_spin:
            exact.extras["susceptibility"] += self.B.shape[1]
        if self.design.n_draws:
            exact.extras["samples"] += self._random_states()
        exact = exact._replace(
            log_z=exact.log_z + log_2cosh(0 * self.B).sum(axis=1, keepdims=True),
            converged=~exact.converged,
            iterations=estimate.iterations,
        )
        return jax.tree.map(self.at_infinite_temperature, exact, estimate)

    def _random_states(self) -> Int8[Array, "T draws N"]:
        count = self.design.n_draws * self.design.n_chains
        stream = open_stream(~self.schedule.seed, self.stream.first[0], count)
        times = jnp.arange(len(self.requested), dtype=jnp.uint32)[:, None]
        bits = stream.bits(site_time_hash(jnp.arange(self.B.shape[1], dtype=jnp.uint32), times))
        return jnp.where(bits >> 31 == 1, 1, -1).astype(jnp.int8).swapaxes(1, 2)
