"""One kernel's samples at all requested temperatures: the unit of Monte Carlo's work."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int8

from jaxloop.methods.blocks import Estimate
from jaxloop.methods.sampling import statistics
from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.kernel import Kernel, Spins, per_lane
from jaxloop.methods.sampling.layout import Layout
from jaxloop.methods.sampling.measuring import Probe
from jaxloop.methods.sampling.noise import open_stream, tickets
from jaxloop.methods.sampling.packed import PackedKernel
from jaxloop.methods.sampling.real import real_kernel, split_fields
from jaxloop.methods.sampling.stages import Run, Schedule, run_stages
from jaxloop.methods.sampling.statistics import Measured, product_of_means
from jaxloop.methods.sampling.tempering import Chains, at_requested, tempering_round
from jaxloop.numerics.arrays import take
from jaxloop.numerics.ising import log_2cosh

# A run stops at this share of its target, since the estimate of an error has noise too.
_AIM = 0.75
# It also aims at these shares of it per spin: in ln Z, and in the energy over the RMS local field.
_LOG_Z_SHARE, _ENERGY_SHARE = 0.05, 0.2
_LOG_Z_SHARE_IN_AVERAGES = 0.2
# A run that vouches for itself allows that a rare state turns a moment by 2, and lingers.
_REACH_WITH_A_TARGET = 4
_FEWEST_SPINS, _LEAST_PULL = 64, 0.1  # smaller and weaker models are held to no more than these


class Temperatures(NamedTuple):
    requested: Float[Array, " T"]  # rising shares of the largest beta; any share for beta = 0
    is_infinite: Bool[Array, " T"]  # beta = 0, where the answers are known

    @classmethod
    def of(cls, beta: Float[Array, " T"]) -> "Temperatures":
        """From rising betas."""
        shares = jnp.where(beta > 0, beta / jnp.where(beta.max() > 0, beta.max(), 1), 1)
        return cls(jnp.where(beta > 0, shares, shares.min()), beta == 0)


class Unit:
    """B, (S, N), and K, (S, E), are those at the largest beta."""

    def __init__(
        self,
        design: Design,
        schedule: Schedule,
        temperatures: Temperatures,
        layout: Layout,
        point: tuple[Array, Array],
        index: Array,
        axis_name: str | None = None,
    ) -> None:
        self.design, self.schedule, self.layout, self.axis_name = (
            design,
            schedule,
            layout,
            axis_name,
        )
        (self.requested, self.is_infinite), (self.B, self.K) = temperatures, point
        self.kernel = self.kernel_with(self.K)
        self.stream = open_stream(schedule.seed, index, design.n_lanes)
        self.lanes = (len(self.requested), design.n_chains)
        self.reach = _REACH_WITH_A_TARGET if design.has_target else 1
        self.in_field = (self.B != 0).any(axis=1)
        self.excess = jax.vmap(split_fields, (None, 0, 0))(layout, self.B, self.K)[1]

    def kernel_with(self, K: Float[Array, "S E"]) -> Kernel:
        if self.design.kernel == "real":
            return real_kernel(self.layout, self.B[0], K[0], self.design.has_fields)
        return PackedKernel(self.layout, K, self.design.kernel == "packed regular")

    def _judge(self, run: Run) -> tuple[Estimate, Bool[Array, " S"]]:
        """The estimate as held to the target, and the samples that need no more sweeps."""
        (estimate, error), target = self._summarize(run), self.schedule.target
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

    def _run(self, probe: Probe) -> tuple[Run, Estimate | None]:
        return run_stages(
            self.kernel,
            probe,
            self.stream,
            self.requested.astype(jnp.float32),
            self.design,
            self.schedule,
            self._judge if self.design.has_target else None,
            self.axis_name,
        )

    def by_chain(self, values: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *self.lanes), values)

    def _observe_moments(self, spins: Spins) -> Any:
        if self.design.totals_only and not self.design.has_fields:
            return None
        scale = per_lane(self.requested.astype(jnp.float32), spins.shape[1])
        return self.kernel.observe(spins, (scale, scale), edges=not self.design.totals_only)

    def _average_moments(self, sums: Any, count: Array) -> dict[str, Array]:
        m, c = (None, None) if sums is None else self.by_chain(self.kernel.moments(sums, count))
        means = {"m": m if self.design.has_fields else None, "c": c}
        return {name: values for name, values in means.items() if values is not None}

    def probe(self) -> Probe:
        return Probe(self._observe_moments, self._average_moments, self.design.total_spin)

    def estimate(self) -> Estimate:
        """Each leaf starts with (S, T)."""
        return self.estimate_of(*self._run(self.probe()))

    def estimate_of(self, run: Run, judged: Estimate | None = None) -> Estimate:
        estimate = judged or self._summarize(run)[0]
        if self.design.n_draws:
            estimate.extras["samples"] = self._draw(run)[None]
        return self._with_infinite_temperature(estimate)

    def _moment_halves(self, run: Run) -> dict[str, Float[Array, "2 S items T C"]]:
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

    def _summarize(self, run: Run) -> tuple[Estimate, Float[Array, "S T"]]:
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

    def _magnetization(self, run: Run, per_chain: Array | None) -> Measured:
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

    def _totals(self, run: Run, m: Float[Array, "S N T C"] | None) -> dict[str, Array]:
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

    def _draw(self, run: Run) -> Int8[Array, "T draws N"]:
        """States at even steps along chains that go on for as long again as they were measured."""
        n_rounds = -(-self.design.n_draws // self.design.n_chains)
        spacing = jnp.maximum(2, (run.sweeps[0] - self.schedule.burn_in) // n_rounds)
        n_steps = (spacing + self.schedule.interval - 1) // self.schedule.interval
        advance = tempering_round(
            self.kernel, run.ladder, self.stream, move=self.design.cluster_move
        )

        def record(chains: Chains, _: None) -> tuple[Chains, Array]:
            sweeps = (spacing + n_steps - 1) // n_steps
            chains = lax.fori_loop(0, n_steps, lambda _, x: advance(x, sweeps)[0], chains)
            states = take(at_requested(run.ladder, chains.spins), self.layout.row)
            return chains, self.by_chain(states.astype(jnp.int8))

        states = lax.scan(record, run.chains, length=n_rounds)[1].transpose(2, 0, 3, 1)
        return states.reshape(self.lanes[0], -1, self.B.shape[1])[:, : self.design.n_draws]

    def _random_states(self) -> Int8[Array, "T draws N"]:
        stream = open_stream(~self.schedule.seed, self.stream.first[0], self.design.n_draws)
        times = jnp.arange(self.lanes[0], dtype=jnp.uint32)[:, None]
        bits = stream.bits(tickets(jnp.arange(self.B.shape[1], dtype=jnp.uint32), times))
        return jnp.where(bits >> 31 == 1, 1, -1).astype(jnp.int8).swapaxes(1, 2)

    def cumulant(
        self, moments: Float[Array, "1 T N+E"], *directions: Float[Array, "1 T N+E"]
    ) -> Float[Array, "1 T N+E"]:
        """The derivative of the moments along one direction or two, from the same chains."""
        largest = jnp.abs(jnp.stack(directions)).max(axis=-1, keepdims=True)
        sizes = jnp.where(largest > 0, largest, 1)  # so that any direction fits float32
        centre, *along = (
            x[0].T[..., None].astype(jnp.float32)
            for x in (moments, *(jnp.stack(directions) / sizes))
        )

        def observe(spins: Spins) -> tuple:
            bonds = take(spins, self.layout.ends[0]) * take(spins, self.layout.ends[1])
            seen = jnp.concatenate([take(spins, self.layout.row), bonds]).astype(jnp.float32)
            seen = self.by_chain(seen) - centre
            projected = functools.reduce(jnp.multiply, [(seen * x).sum(axis=0) for x in along])
            sums = {"seen": seen, "along": projected[None], "both": seen * projected}
            return sums, self._observe_moments(spins) if self.design.has_target else None

        def average(sums: tuple, count: Array) -> dict[str, Array]:
            means = {name: total[None] / count for name, total in sums[0].items()}
            return means | self._average_moments(sums[1], count)

        run = self._run(Probe(observe, average, total_spin=False))[0]
        means = statistics.pooled(run, [half.probed for half in run.halves])
        sampled = means["both"].mean(axis=-1) - product_of_means(means["seen"], means["along"])
        # No rung stands at beta = 0. The covariance is known there, and the third cumulant is not.
        free = directions[0] if len(along) == 1 else jnp.where(largest.all(axis=0), jnp.nan, 0)
        sampled = sizes.prod(axis=0) * sampled.swapaxes(1, 2)
        return jnp.where(self.is_infinite[:, None], free, sampled)
