"""`ChainSet`: the chains of one sample, or of 32 packed samples, at all requested temperatures."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, UInt32

from jaxloop.methods.kernel import Estimate
from jaxloop.methods.sampling.criteria import (
    allow_for_unseen_phase,
    hold_to_bound,
    hold_to_hotter,
    hold_to_target,
    totals_error,
)
from jaxloop.methods.sampling.design import Design
from jaxloop.numerics.arrays import take
from jaxloop.numerics.ising import log_2cosh
from jaxloop.sampling import statistics
from jaxloop.sampling.clusters import CLUSTER_MOVES, ChosenMove, Houdayer
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.jumps import no_jumps_yet, start_in_phases
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.kernels.base import Spins, SweepKernel
from jaxloop.sampling.kernels.packed import PackedKernel
from jaxloop.sampling.kernels.real import RealKernel, split_fields
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.mean_field import MeanFieldModel
from jaxloop.sampling.moves import Move
from jaxloop.sampling.noise import open_stream, site_time_hash
from jaxloop.sampling.observers import Draws, Halves, Measurements, Observer, by_chain
from jaxloop.sampling.phases import N_STARTS, find_phases
from jaxloop.sampling.schedules import Schedule, Segment
from jaxloop.sampling.statistics import Measured, product_of_means

# With a target, errors allow for an unseen rare state that changes a moment by 2, and persists.
_RARE_EFFECT_WITH_TARGET = 4


class ChainSet:
    """Starts, advances and summarizes the tempered chains of one sample, or of 32 packed ones."""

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
        """Build the kernel and the random stream of S samples.

        `beta` rises, and B and K are those at the largest one. `numbers` select the noise.
        """
        self.design, self.schedule, self.layout = design, schedule, layout
        self.B, self.K, self.extra = B, K, extra
        # At beta = 0 the answers are known, so its chains may stand at any other temperature.
        self.is_beta_zero, self.largest_beta = beta == 0, beta[-1]
        shares = jnp.where(beta > 0, beta / jnp.where(beta[-1] > 0, beta[-1], 1), 1)
        self.requested = jnp.where(beta > 0, shares, shares.min())
        self.kernel = self.kernel_with(K)
        self.stream = open_stream(schedule.seed, numbers.sum(dtype=jnp.uint32), design.n_lanes)
        self.rare_effect = _RARE_EFFECT_WITH_TARGET if design.has_target else 1
        self.in_field = (self.B != 0).any(axis=1)  # whether each sample has any field
        self.excess = jax.vmap(split_fields, (None, 0, 0))(layout, self.B, self.K)[1]

    def kernel_with(self, K: Float[Array, "S E"]) -> SweepKernel:
        """Build a sweep kernel with this chain set's layout and fields, and the couplings K."""
        if self.design.kernel == "real":
            return real_kernel(self.layout, self.B[0], K[0], self.design.has_fields)
        return PackedKernel(self.layout, K, self.design.kernel == "packed regular")

    def observers(self, is_done: Bool[Array, " S"]) -> dict[str, Observer]:
        """Give the run's observers by name: "halves" for the means, and "draws" if wanted.

        Samples that are flagged in `is_done` keep the means that they have.
        """
        design = self.design
        skips_repeats = design.is_padded and self.extra is None and len(self.requested) > 1
        halves = Halves(self.probe, self.average, design.total_spin, is_done, skips_repeats)
        return {"halves": halves} | ({"draws": self._draws()} if design.n_draws else {})

    def _draws(self) -> Draws:
        """Build the observer that keeps evenly spaced states of each chain."""
        return Draws(self.design.n_draws, self.schedule.first_end)

    def _driver(self, is_done: Bool[Array, " S"]) -> Driver:
        """Build the `Driver` of these chains. It leaves the means of `is_done` samples alone."""
        design, requested = self.design, self.requested.astype(jnp.float32)
        moves: tuple[Move, ...] = (design.cluster_move,) if design.cluster_move else ()
        if design.is_padded and self.layout.steps:
            moves = (ChosenMove(self.schedule.cluster_move),)
        observers = self.observers(is_done)
        return Driver(
            self.kernel,
            self.stream,
            requested,
            *design.rungs,
            moves,
            observers,
            design.usual_intervals,
            design.is_padded,
        )

    def start(self) -> ChainState:
        """Create the chains' first state: their spins, a guessed ladder and empty records."""
        state = self._driver(jnp.zeros(len(self.B), bool)).start()
        if not self.design.seeks_phases:
            return state
        kernel, sizes = cast(RealKernel, self.kernel), self.kernel_with(jnp.abs(self.K))
        (field, excess), is_spin = kernel.row_fields, self.layout.spin < len(self.layout.row)
        phases = find_phases(
            MeanFieldModel(kernel.neighbour_fields, field, excess, is_spin),
            cast(RealKernel, sizes).neighbour_fields,
            open_stream(~self.schedule.seed, self.stream.second[0], N_STARTS),
            self.requested.astype(jnp.float32),
        )
        spins = start_in_phases(phases, state.spins, self.design.n_chains)
        return state._replace(
            spins=spins, phases=phases, jumps=no_jumps_yet(self.design.rungs.total)
        )

    def advance(
        self, segment: Segment, state: ChainState, is_done: Bool[Array, " S"]
    ) -> ChainState:
        """Run one segment, and give the new state. Samples that are done keep their means."""
        if self.kernel.has_fields and (self.design.has_target or self.design.overlaps):
            # Cooling orders all chains along their fields, even if the other phase is the stable
            # one. With some of them flipped, they agree only if they can leave a phase.
            chain = jnp.arange(self.design.n_lanes, dtype=jnp.int32) % self.design.n_chains
            is_flipped = chain % 4 == 2 if self.design.seeks_phases else chain % 2 == 1
            spins = self.kernel.select(segment.flips_chains & is_flipped, -state.spins, state.spins)
            state = state._replace(spins=spins)
        return self._driver(is_done).advance(state, segment)

    def independent_chains(self, state: ChainState) -> Measurements:
        """Give the measurements so far, with the chains that Houdayer's move pairs merged."""
        run = state.records["halves"]
        if self.design.is_padded and self.layout.steps:
            is_paired = self.schedule.cluster_move == CLUSTER_MOVES.index(Houdayer())
            return statistics.widen_pairs(run, is_paired)
        is_paired = isinstance(self.design.cluster_move, Houdayer)
        return statistics.merge_pairs(run) if is_paired else run

    def summarize(self, state: ChainState) -> tuple[Any, Bool[Array, " S"]]:
        """Compute the `Estimate` so far, and tell for each sample whether it is done.

        The estimate's leaves start with the axes (S, T). Without a target, all samples are done.
        """
        run = self.independent_chains(state)
        (estimate, error), is_done = self._estimate(run), jnp.ones(len(self.B), bool)
        if state.phases is not None:
            size = self.requested * (jnp.abs(self.K).sum() + jnp.abs(self.B - self.excess).sum())
            estimate = hold_to_bound(estimate, state.phases.bound, self.excess_weight(), size)
        if self.design.has_target and state.phases is not None:
            estimate = hold_to_hotter(estimate, self.requested)
        if self.design.has_target:
            n_spins, in_average = self.layout.sizes[0], self.design.target_for_totals
            of_totals = totals_error(estimate, self.K, self.requested, n_spins, in_average)
            estimate, is_met = hold_to_target(
                estimate, error, of_totals, self.schedule.target, in_average
            )
            is_done = (is_met | self.is_beta_zero).all(axis=1)
            if state.phases is not None:
                has_phases = state.phases.n_pairs > 0
                estimate = allow_for_unseen_phase(estimate, self.schedule.target, has_phases)
        if self.design.n_draws:
            states = by_chain(self._draws().states(state.records["draws"]), self.design.n_chains)
            states = states.transpose(2, 0, 3, 1)
            estimate.extras["samples"] = states.reshape(1, len(self.requested), -1, self.B.shape[1])
        return self._with_infinite_temperature(estimate), is_done

    def probe(self, spins: Spins, scale: Float[Array, " lanes"]) -> Any:
        """Measure the moments of the states at the requested temperatures once, to be summed.

        It gives None if no moments are needed.
        """
        if self.design.totals_only and not self.design.has_fields:
            return None
        return self.kernel.observe(spins, (scale, scale), edges=not self.design.totals_only)

    def average(self, sums: Any, count: Array) -> dict[str, Array]:
        """Turn the sum of `count` results of `probe` into each chain's mean moments.

        "m" holds the magnetizations and "c" the correlations, each only if it was measured.
        """
        if sums is None:
            return {}
        m, c = by_chain(self.kernel.moments(sums, count), self.design.n_chains)
        means = {"m": m if self.design.has_fields else None, "c": c}
        return {name: values for name, values in means.items() if values is not None}

    def _moment_halves(self, run: Measurements) -> dict[str, Float[Array, "2 S items T C"]]:
        """Give each chain's magnetizations "m" and correlations "c" in both halves of the run.

        Those that are exactly 0 are set to 0: magnetizations in zero field, and a stack's padding.
        """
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
        """Turn a run's measurements into an `Estimate`, and give the error that a target limits.

        That is the larger RMS error of the magnetizations and of the correlations. With
        `target_for_totals` it is `_order_error`, and with `totals_only` it is 0.
        """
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
        c = statistics.moment(run, per_chain["c"], self.rare_effect)
        weight = (self.K[..., None, None] * per_chain["c"]).sum(axis=1)
        if "m" in per_chain:  # minus one chain's, or a huge field would round away the spread
            spread = per_chain["m"] - per_chain["m"][..., :1]
            weight += (self.B[..., None, None] * spread).sum(axis=1)
        extras = {
            "log_z_error": gain.error,
            "energy_error": statistics.weight_error(run, self.requested[:, None] * weight),
            "magnetization_error": m.error.swapaxes(1, 2),
            "correlation_error": c.error.swapaxes(1, 2),
            # What the noise of m adds to the sum of its squares.
            "overlap_bias": statistics.variance_of_mean(m, per_chain.get("m")).sum(axis=1),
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
        """Give the larger standard error of the mean magnetization and of the overlap, mean(m^2).

        If no magnetizations were sampled, it gives zeros shaped as `like`.
        """
        if per_chain is None:
            return jnp.zeros_like(like)
        totals = jnp.stack([per_chain, 2 * m.value[..., None] * per_chain]).sum(axis=2)
        error = statistics.standard_error(totals).max(axis=0)
        return error / self.layout.sizes[0].astype(like.dtype)

    def _magnetization(self, run: Measurements, per_chain: Array | None) -> Measured:
        """Give each spin's magnetization and its error, from each chain's means.

        It is exact, tanh(B), in zero field and for a spin without couplings.
        """
        alone = jnp.tanh(self.B[..., None] * self.requested)
        if per_chain is None:
            return Measured(alone, jnp.zeros_like(alone))
        n_couplings = jnp.zeros(len(self.layout.spin), jnp.int32)
        n_couplings = n_couplings.at[self.layout.ends].add((self.K != 0).astype(jnp.int32))
        is_sampled = (self.in_field & (take(n_couplings, self.layout.row) > 0))[None, :, None]
        value, error = statistics.moment(run, per_chain, self.rare_effect)
        return Measured(jnp.where(is_sampled, value, alone), jnp.where(is_sampled, error, 0))

    def excess_weight(self) -> Float[Array, "S T"]:
        """Give the constant that the kernel leaves out of the log weight at each temperature.

        It is the sum of the sizes of the excess fields, the parts that no couplings can outweigh.
        """
        return self.requested * jnp.abs(self.excess).sum(axis=1, keepdims=True)

    def _totals(self, run: Measurements, m: Float[Array, "S N T C"] | None) -> dict[str, Array]:
        """Compute the whole-sample quantities of a disorder average, such as the log weight.

        They are given by name, and are not divided by N. Each is free of bias however few the
        chains, so that it can be averaged over samples.
        """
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

    def where_beta_is_zero(self, known: Any, sampled: Float[Array, "S T ..."]) -> Array:
        """Take the `known` values where beta = 0, and the `sampled` ones at all other betas."""
        return jnp.where(self.is_beta_zero.reshape(-1, *[1] * (sampled.ndim - 2)), known, sampled)

    def _with_infinite_temperature(self, estimate: Estimate) -> Estimate:
        """Replace the estimate's entries at beta = 0 by the exact results for independent spins."""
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
        return jax.tree.map(self.where_beta_is_zero, exact, estimate)

    def _random_states(self) -> Int8[Array, "T draws N"]:
        """Draw uniformly random states, which are the exact draws at beta = 0."""
        count = self.design.n_draws * self.design.n_chains
        stream = open_stream(~self.schedule.seed, self.stream.first[0], count)
        times = jnp.arange(len(self.requested), dtype=jnp.uint32)[:, None]
        bits = stream.bits(site_time_hash(jnp.arange(self.B.shape[1], dtype=jnp.uint32), times))
        return jnp.where(bits >> 31 == 1, 1, -1).astype(jnp.int8).swapaxes(1, 2)
