"""Rounds of tempering on a fixed ladder, reduced to their means."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.kernel import Kernel, Spins, per_lane
from jaxloop.methods.sampling.ladder import Ladder
from jaxloop.methods.sampling.noise import Stream
from jaxloop.methods.sampling.tempering import Chains, Seen, at_requested, tempering_round
from jaxloop.numerics.arrays import float_dtype, take

# Sums this short fit the packed kernel's bytes, and keep their digits in float32.
_BIN = 255
_LARGEST_EXPONENT = 60.0
# Across a wide cold gap, the lower rung's excitations would drag the midpoint far too low.
_LARGEST_LEAD = 3.0

Averaged = TypeVar("Averaged")


class Probe(NamedTuple):
    """What a run measures besides the energy, on the states at the requested temperatures."""

    observe: Callable[[Spins], Any]  # what one measurement adds to a sum
    average: Callable[[Any, Array], Any]  # (sum, count) -> means, with the samples first
    total_spin: bool


NO_PROBE = Probe(lambda spins: None, lambda sums, count: None, total_spin=False)


class Means(NamedTuple):
    """Over the measurements of one stage. Each leaf starts with the samples."""

    acceptance: Float[Array, "S R-1 C"]
    # The log weight and, if wanted, the total spin: less their centres.
    totals: Float[Array, "S totals T C"]
    squares: Float[Array, "S totals T C"]
    probed: Any
    # Bennett's sums: how far the states of each rung, and those of the next, belong to the other.
    # They are bounded, so that a stray state cannot outweigh all others.
    upward: Float[Array, "S R-1 C"]
    downward: Float[Array, "S R-1 C"]
    balance: Float[Array, "S R-1 C"]  # the gain at which a state belongs to both rungs alike


class Centres(NamedTuple):
    """Typical values, from the stage before."""

    totals: Float[Array, "S totals T"]  # taken off before summing, so that squares keep digits
    gain: Float[Array, "S R-1"]  # the balance of Bennett's sums


class Measurement(NamedTuple):
    chains: Chains
    means: Means
    n_rounds: Array
    balance: Float[Array, "S R-1"]  # for the next stage, from the last states


def merge_means(old: Averaged, new: Averaged, share: Array) -> Averaged:
    """The means of both, where `new` has this share of the measurements."""
    return jax.tree.map(lambda a, b: a + share * (b.astype(a.dtype) - a), old, new)


def merge_pairs(means: Means) -> Means:
    """Chains that exchange clusters are not independent, and so count as one."""
    first, second = (
        jax.tree.map(lambda x, k=k: jnp.split(x, 2, axis=-1)[k], means) for k in (0, 1)
    )
    return merge_means(first, second, jnp.asarray(0.5, float_dtype()))


def _logistic(x: Array) -> Array:
    """Never 0, so that a ladder with a gap still gives a number beside its flag."""
    return 1 / (1 + jnp.exp(jnp.minimum(-x, _LARGEST_EXPONENT)))


def _zeros(shapes: Any, dtype: Any = None) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, dtype or x.dtype), shapes)


class Meter:
    """Advances chains on one ladder, and measures after each round of swaps."""

    def __init__(
        self, kernel: Kernel, probe: Probe, stream: Stream, ladder: Ladder, design: Design
    ) -> None:
        self.kernel, self.probe, self.ladder = kernel, probe, ladder
        self.advance = tempering_round(
            kernel, ladder, stream, design.rungs.n_hot, design.cluster_move
        )
        self.lanes = (len(ladder.position), design.n_chains)

    def no_centres(self) -> Centres:
        n_samples, n_totals = self.kernel.n_samples, 2 if self.probe.total_spin else 1
        shapes = (n_samples, n_totals, self.lanes[0]), (n_samples, len(self.ladder.scale) - 1)
        return Centres(*(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def _no_sums(self, chains: Chains) -> Means:
        """Sums keep the lanes flat, since a last axis of few chains would not be vectorized."""
        totals, gain = ((*x.shape[:-1], x.shape[-1] * self.lanes[1]) for x in self.no_centres())
        per_gap, per_total = jnp.zeros(gain, jnp.float32), jnp.zeros(totals, jnp.float32)
        probed = _zeros(jax.eval_shape(self._observe, chains))
        return Means(per_gap, per_total, per_total, probed, per_gap, per_gap, per_gap)

    def no_means(self, chains: Chains) -> Means:
        sums = self._no_sums(chains)
        shapes = jax.eval_shape(
            self._average, sums, jnp.float32(1), Centres(sums.totals, sums.balance)
        )
        return _zeros(shapes, float_dtype())

    def _observe(self, chains: Chains) -> Any:
        return self.probe.observe(at_requested(self.ladder, chains.spins))

    def _totals(self, chains: Chains, seen: Seen) -> Float[Array, "S totals T*C"]:
        scale = take(self.ladder.scale, self.ladder.position)
        weight = at_requested(self.ladder, jnp.asarray(sum(seen.weights)))
        totals = [weight * per_lane(scale, weight.shape[-1])]
        if self.probe.total_spin:
            spins = at_requested(self.ladder, chains.spins)
            totals.append(self.kernel.sums(spins, self.kernel.layout.row[:, None])[:, 0])
        return jnp.stack(totals, axis=1)

    def _add(self, sums: Means, chains: Chains, seen: Seen, centres: Centres) -> Means:
        (lower, upper), totals = seen.gains, self._totals(chains, seen) - centres.totals
        return Means(
            sums.acceptance + seen.acceptance,
            sums.totals + totals,
            sums.squares + totals**2,
            sums.probed,
            sums.upward + _logistic(lower - centres.gain),
            sums.downward + _logistic(centres.gain - upper),
            sums.balance,
        )

    def _average(self, sums: Means, count: Array, centres: Centres) -> Means:
        means = jax.tree.map(lambda x: x / count, sums._replace(probed=None))
        means = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-1], -1, self.lanes[1]),
            means._replace(balance=centres.gain),
        )
        return means._replace(probed=self.probe.average(sums.probed, count))

    def _balance(self, gains: tuple[Array, Array]) -> Float[Array, "S R-1"]:
        """About ln Z of each rung minus that of the one before. Medians ignore a stuck chain."""
        by_chain = jnp.stack(gains).reshape(2, self.kernel.n_samples, -1, self.lanes[1])
        lower, upper = jnp.median(by_chain, axis=-1)
        return upper - jnp.clip((upper - lower) / 2, 0, _LARGEST_LEAD)

    def measure(
        self, chains: Chains, centres: Centres, sweeps: Any, interval: Any, probing: Array | None
    ) -> Measurement:
        """`probing` says whether the probe is wanted. None means that it always is."""
        count = (sweeps + interval - 1) // interval
        centres = Centres(*(jnp.repeat(x, self.lanes[1], axis=-1) for x in centres))

        def add_round(number: Array, state: tuple) -> tuple:
            chains, seen = self.advance(state[0], jnp.minimum(interval, sweeps - number * interval))
            sums = self._add(state[1], chains, seen, centres)

            def probe(_: Any, probed: Any) -> Any:
                return jax.tree.map(jnp.add, probed, self._observe(chains))

            if probing is None:
                sums = sums._replace(probed=probe(0, sums.probed))
            elif jax.tree.leaves(sums.probed):
                # A loop of one trip or none adds in place, where a branch would copy.
                probed = lax.fori_loop(0, probing.astype(jnp.int32), probe, sums.probed)
                sums = sums._replace(probed=probed)
            return chains, sums, seen.gains

        def add_bin(number: Array, state: tuple) -> tuple:
            first, last = number * _BIN, jnp.minimum(count, (number + 1) * _BIN)
            start = (state[0], self._no_sums(state[0]), state[2])
            chains, sums, gains = lax.fori_loop(first, last, add_round, start)
            means = self._average(sums, (last - first).astype(jnp.float32), centres)
            share = (last - first).astype(float_dtype()) / last.astype(float_dtype())
            return chains, merge_means(state[1], means, share), gains

        n_bins = (count + _BIN - 1) // _BIN
        start = (chains, self.no_means(chains), (centres.gain, centres.gain))
        chains, means, gains = lax.fori_loop(jnp.int32(0), n_bins, add_bin, start)
        return Measurement(chains, means, count, self._balance(gains))
