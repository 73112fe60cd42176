"""What a run measures: the means that estimates are made from, and drawn states."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxloop.numerics.arrays import float_dtype, materialize, take, window, with_window
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.kernels.base import Spins, in_spin_order, per_lane
from jaxloop.sampling.moves import Lanes, Round, lanes_from
from jaxloop.sampling.schedules import Segment

_LARGEST_EXPONENT = 60.0
# The most by which the balance of Bennett's sums lies below the colder rung's median gain. Across a
# wide cold gap, the hotter rung's excitations would drag the midpoint far too low.
_LARGEST_BALANCE_SHIFT = 3.0

Tree = TypeVar("Tree")


class Observer(Protocol):
    """The interface of an object that measures a run after each round, and keeps a record.

    Within a segment it only adds to sums, which is cheaper than to update the record.
    """

    def start(self, lanes: Lanes, spins: Spins) -> Any:
        """Create the empty record of a new run."""

    def begin(self, lanes: Lanes, record: Any, spins: Spins) -> Any:
        """Create the empty sums of a new segment."""

    def add(self, lanes: Lanes, segment: Segment, record: Any, sums: Any, seen: Round) -> Any:
        """Measure `seen`, the states after one more round, and give the updated sums."""

    def end(self, lanes: Lanes, segment: Segment, record: Any, sums: Any, spins: Spins) -> Any:
        """Merge the sums of a finished segment into the record, and give the new record."""


def per_sample(values: Array, like: Array) -> Array:
    """Append axes of size 1 to `values`, so that it broadcasts against the first axes of `like`."""
    return jnp.expand_dims(values, tuple(range(jnp.ndim(values), like.ndim)))


def select(flags: Array, chosen: Tree, other: Tree) -> Tree:
    """Choose between two pytrees leaf by leaf: `chosen` where `flags` is set, and else `other`.

    `flags` is a scalar, or has an entry for each sample, on the first axis of the leaves.
    """
    return jax.tree.map(lambda a, b: jnp.where(per_sample(flags, a), a, b), chosen, other)


def merge_means(old: Tree, new: Tree, share: Array) -> Tree:
    """Average two pytrees of means, with the weight `share` for `new` and 1 - `share` for `old`.

    The axes of `share` are the first ones of the leaves.
    """
    return jax.tree.map(lambda a, b: a + per_sample(share, a) * (b.astype(a.dtype) - a), old, new)


def share_since(start: Array, segment: Segment) -> Array:
    """Give the segment's fraction of all sweeps from the time `start` to the segment's end."""
    length, total = (segment.stop - x for x in (segment.start, start))
    return length.astype(float_dtype()) / jnp.maximum(total, 1).astype(float_dtype())


def zeros_like_result(function: Callable[..., Any], *arguments: Any, dtype: Any = None) -> Any:
    """Give zeros shaped like the result of function(*arguments), without computing it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, dtype or x.dtype), shapes)


def by_chain(values: Tree, n_chains: int) -> Tree:
    """Split the last axis of each leaf, the lanes, into (temperatures, chains)."""
    return jax.tree.map(
        lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // n_chains, n_chains), values
    )


def log_weights(lanes: Lanes, seen: Round) -> Float[Array, "S T*C"]:
    """Give each state's log Boltzmann weight at the requested temperatures, up to a constant."""
    assert seen.weights is not None
    weight = lanes.at_requested(jnp.asarray(sum(seen.weights)))
    return weight * per_lane(take(lanes.ladder.scale, lanes.ladder.position), weight.shape[-1])


class Means(NamedTuple):
    """Each chain's means over one half of the measured run, or its sums within a segment.

    Each leaf has the samples on its first axis.
    """

    acceptance: Float[Array, "S R-1 C"]
    # The log weight and, if wanted, the total spin, each minus its centre.
    totals: Float[Array, "S totals T C"]
    squares: Float[Array, "S totals T C"]
    probed: Any  # of what `Halves.probe` computes
    # Bennett's sums: the Fermi function of moving a state to the next rung, and of moving one back.
    # They are bounded, so that a stray state cannot outweigh all others.
    upward: Float[Array, "S R-1 C"]
    downward: Float[Array, "S R-1 C"]
    balance: Float[Array, "S R-1 C"]  # the gain in log weight at which that function is 1/2


class Centres(NamedTuple):
    """Typical values from earlier in the run, which are subtracted from the measurements."""

    totals: Float[Array, "S totals T"]  # taken off before summing, so that squares keep digits
    gain: Float[Array, "S R-1"]  # the balance of Bennett's sums


class Measurements(NamedTuple):
    """The record of the `Halves` observer: the means over each half of the measured run."""

    centres: Centres
    halves: tuple[Means, Means]  # the last two stages
    counts: tuple[Int[Array, " S"], Int[Array, " S"]]  # of the rounds in each half
    sweeps: Int[Array, " S"]  # all sweeps up to the end of these halves, with the burn-in
    position: Int[Array, " T"]  # the rung of each requested temperature


@dataclasses.dataclass(frozen=True)
class Halves:
    """The main observer, which averages its measurements over each of the two halves of a run.

    It records `Measurements`: the energy, the swap rates, Bennett's sums for ln Z, and whatever
    `probe` computes.
    """

    # (the states at the requested temperatures, each lane's scale) -> what is to be summed
    probe: Callable[[Spins, Array], Any]
    # (the sum of the probe's results, their count) -> means, with the samples first
    average: Callable[[Any, Array], Any]
    total_spin: bool
    is_done: Bool[Array, " S"]  # these samples keep the record that they have
    # Whether to probe rung by rung, which skips the temperatures that repeat the last.
    skips_repeats: bool = False

    def start(self, lanes: Lanes, spins: Spins) -> Measurements:
        """Create the record of a new run, in which all means and counts are 0."""
        n_samples, (scale, _, position) = lanes.kernel.n_samples, lanes.ladder
        shapes = (n_samples, 1 + self.total_spin, len(position)), (n_samples, len(scale) - 1)
        centres = Centres(*(jnp.zeros(shape, jnp.float32) for shape in shapes))
        none = jnp.zeros(n_samples, jnp.int32)
        sums = self._no_sums(lanes, centres, spins)[0]
        empty = zeros_like_result(
            lambda x: self._means(lanes, x, jnp.float32(1)), sums, dtype=float_dtype()
        )
        return Measurements(centres, (empty, empty), (none, none), none, 0 * position)

    def begin(self, lanes: Lanes, record: Measurements, spins: Spins) -> tuple[Means, Array, Array]:
        """Give a segment's first carry: zero sums, the totals' centres, placeholder swap gains."""
        return self._no_sums(lanes, record.centres, spins)

    def _no_sums(self, lanes: Lanes, centres: Centres, spins: Spins) -> tuple[Means, Array, Array]:
        """Build the carry of a segment that has no measurements yet.

        It holds the zero sums, the centres of the totals, and a placeholder for the `Round.gains`
        of the last round.
        """
        # Sums keep the lanes flat, since a last axis of few chains would not be vectorized.
        totals, balance = (jnp.repeat(x, lanes.n_chains, axis=-1) for x in centres)
        per_total, per_gap = jnp.zeros_like(totals), jnp.zeros_like(balance)
        probed = zeros_like_result(lambda x: self._probe_all(lanes, x), spins)
        sums = Means(per_gap, per_total, per_total, probed, per_gap, per_gap, balance)
        return sums, totals, jnp.stack([balance, balance])

    def add(
        self, lanes: Lanes, segment: Segment, record: Measurements, carry: tuple, seen: Round
    ) -> tuple[Means, Array, Array]:
        """Measure `seen`, the states after one round, and add the results to the segment's carry.

        The carry is (the sums so far, the centres of the totals, the last round's swap gains).
        """
        assert seen.gains is not None
        (sums, centres, _), (lower, upper) = carry, seen.gains
        observed = [log_weights(lanes, seen)]
        if self.total_spin:
            rows = lanes.kernel.layout.row[:, None]
            observed.append(lanes.kernel.sums(lanes.at_requested(seen.spins), rows)[:, 0])
        totals = jnp.stack(observed, axis=1) - centres
        probed = self._add_probe(lanes, segment.half >= 0, sums.probed, seen.spins)
        sums = Means(
            sums.acceptance + seen.acceptance,
            sums.totals + totals,
            sums.squares + totals**2,
            probed,
            sums.upward + _logistic(lower - sums.balance),
            sums.downward + _logistic(sums.balance - upper),
            sums.balance,
        )
        return sums, centres, seen.gains

    def _probe_all(self, lanes: Lanes, spins: Spins) -> Any:
        """Apply `probe` to the states at all requested temperatures."""
        return self.probe(lanes.at_requested(spins), lanes.at_requested(lanes.scales[0]))

    def _add_probe(self, lanes: Lanes, is_measured: Array, sums: Any, spins: Spins) -> Any:
        """Add the results of `probe` to their sums. A CPU skips that unless `is_measured`."""

        def add_all(_: Any, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, self._probe_all(lanes, spins))

        def add_rung(k: Array, sums: Any) -> Any:
            def add(total: Array, new: Array) -> Array:
                new += window(total, k * lanes.n_chains, lanes.n_chains, -1)
                return with_window(total, materialize(new), k * lanes.n_chains, -1)

            first = take(lanes.ladder.position, k) * lanes.n_chains
            own = lanes_from(first, lanes.n_chains, (spins, lanes.scales[0]))
            return jax.tree.map(add, sums, self.probe(*own))

        if tuning().is_accelerator or not jax.tree.leaves(sums):
            return add_all(0, sums)
        # A loop of no steps skips the probe. A cond would copy the sums.
        count = is_measured.astype(jnp.int32)
        if self.skips_repeats:
            return lax.fori_loop(0, count * lanes.ladder.n_requested, add_rung, sums)
        return lax.fori_loop(0, count, add_all, sums)

    def _means(self, lanes: Lanes, sums: Means, count: Array) -> Means:
        """Turn the sums of `count` rounds into means, with the chains on an axis of their own."""
        means = jax.tree.map(lambda x: x / count, sums._replace(probed=None))
        means = by_chain(means._replace(balance=sums.balance), lanes.n_chains)
        probed = self.average(sums.probed, count)
        if self.skips_repeats:
            numbers = jnp.arange(len(lanes.ladder.position), dtype=jnp.int32)
            is_repeat, last = numbers >= lanes.ladder.n_requested, lanes.ladder.n_requested - 1
            probed = jax.tree.map(
                lambda x: jnp.where(is_repeat[:, None], x[..., last, None, :], x), probed
            )
        return means._replace(probed=probed)

    def end(
        self, lanes: Lanes, segment: Segment, record: Measurements, carry: tuple, spins: Spins
    ) -> Measurements:
        """Merge a finished segment's means into its half of the record, and update the centres.

        A segment of the burn-in adds to neither half. Samples that are done keep their means.
        """
        (sums, _, gains), is_burn_in = carry, segment.half < 0
        n_rounds = segment.rounds_between(segment.start, segment.stop)
        means = self._means(lanes, sums, n_rounds.astype(jnp.float32))
        # About ln Z of each rung minus that of the one before. Medians ignore a stuck chain.
        lower, upper = jnp.median(by_chain(gains, lanes.n_chains), axis=-1)
        balance = upper - jnp.clip((upper - lower) / 2, 0, _LARGEST_BALANCE_SHIFT)
        # Both halves share the centres of their totals, and each half has one balance.
        centres = Centres(
            record.centres.totals + jnp.where(is_burn_in, means.totals.mean(axis=-1), 0),
            select(is_burn_in | (segment.stop == segment.stage_stop), balance, record.centres.gain),
        )
        share = share_since(segment.stage_start, segment)
        count = segment.rounds_between(segment.stage_start, segment.stop)
        grows = [(segment.half == k) & ~self.is_done for k in (0, 1)]
        first, second = (
            merge_means(x, means, jnp.where(y, share, 0))
            for x, y in zip(record.halves, grows, strict=True)
        )
        counts = (
            jnp.where(grows[0], count, record.counts[0]),
            jnp.where(grows[1], count, record.counts[1]),
        )
        sweeps = jnp.where(self.is_done, record.sweeps, segment.stop)
        return Measurements(centres, (first, second), counts, sweeps, lanes.ladder.position)


def _logistic(x: Array) -> Array:
    """Compute 1 / (1 + exp(-x)), limited so that it is never 0.

    A ladder with a gap thus still gives a finite ln Z, which is flagged.
    """
    return 1 / (1 + jnp.exp(jnp.minimum(-x, _LARGEST_EXPONENT)))


class Drawn(NamedTuple):
    """The record of the `Draws` observer: a ring buffer of drawn states."""

    states: Int8[Array, "n+1 N T*C"]  # the last slot takes the rounds that are not drawn
    n_drawn: Int[Array, ""]  # after n of them, new ones replace the oldest
    time: Int[Array, ""]  # of the last draw, or the end of the burn-in


@dataclasses.dataclass(frozen=True)
class Draws:
    """The observer that keeps `n_draws` evenly spaced states of each chain and requested beta."""

    n_draws: int
    last: Array  # the time by which all are drawn. Each later stage draws them anew

    def start(self, lanes: Lanes, spins: Spins) -> Drawn:
        """Create the empty buffer of drawn states for a new run."""
        shape = (len(lanes.kernel.layout.row), len(lanes.ladder.position) * lanes.n_chains)
        return Drawn(jnp.zeros((self.n_draws + 1, *shape), jnp.int8), jnp.int32(0), jnp.int32(0))

    def begin(self, lanes: Lanes, record: Drawn, spins: Spins) -> Drawn:
        """Give the record unchanged, since a segment writes its draws straight into it."""
        return record

    def add(self, lanes: Lanes, segment: Segment, _: Drawn, drawn: Drawn, seen: Round) -> Drawn:
        """Store the states after a round in the buffer, if the next draw is due."""
        spacing = jnp.where(
            drawn.n_drawn < self.n_draws,
            (self.last - drawn.time) // jnp.maximum(self.n_draws - drawn.n_drawn, 1),
            (segment.stage_stop - segment.stage_start) // self.n_draws,
        )
        spacing = jnp.maximum(2, spacing // segment.interval * segment.interval)
        time, is_burn_in = seen.time.astype(jnp.int32), segment.half < 0
        is_due = ~is_burn_in & (time - drawn.time >= spacing)
        slot = jnp.where(is_due, drawn.n_drawn % self.n_draws, self.n_draws)
        state = in_spin_order(lanes.kernel, lanes.at_requested(seen.spins))
        states = lax.dynamic_update_index_in_dim(drawn.states, state, slot, 0)
        return Drawn(
            states,
            drawn.n_drawn + is_due.astype(jnp.int32),
            jnp.where(is_due | is_burn_in, time, drawn.time),
        )

    def end(self, lanes: Lanes, segment: Segment, _: Drawn, drawn: Drawn, spins: Spins) -> Drawn:
        """Give the buffer that the segment has filled as the new record."""
        return drawn

    def states(self, drawn: Drawn) -> Int8[Array, "n N T*C"]:
        """Give the drawn states, oldest first. If the run was cut short, they repeat to fill up."""
        numbers = jnp.maximum(drawn.n_drawn - self.n_draws, 0) + jnp.arange(
            self.n_draws, dtype=jnp.int32
        )
        return take(drawn.states, numbers % jnp.clip(drawn.n_drawn, 1, self.n_draws))
