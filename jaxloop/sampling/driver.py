"""The driver: it starts chains, advances them round by round, and tunes their ladder.

A round is some sweeps of a kernel, and then each of the moves. The driver keeps no state itself.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.errors import InputError
from jaxloop.numerics.control import counted_loop
from jaxloop.sampling.jumps import Jump
from jaxloop.sampling.kernels.base import Spins, Sweeper, SweepKernel, per_lane
from jaxloop.sampling.ladder import Ladder, Lengths, first_lengths, measured_lengths, place_rungs
from jaxloop.sampling.moves import FlipAll, JumpRecord, Lanes, Move, Round, Swap
from jaxloop.sampling.noise import Stream
from jaxloop.sampling.observers import Observer, select
from jaxloop.sampling.phases import Phases
from jaxloop.sampling.schedules import Segment, rounds_in_a_burst

HOT_SWEEPS = 2  # per round on the hot rungs, which decorrelate quickly
_MOST_ENTRIES = 2**31 - 1  # of one state, which the kernels index by 32-bit integers


class LadderTuning(NamedTuple):
    """The distances from which a ladder's rungs are placed, and the swap rates measured since."""

    lengths: Lengths
    acceptance: Float[Array, " R-1"]  # the mean swap rate of each pair of neighbouring rungs
    n_rounds: Int[Array, ""]  # the rounds in that mean


class ChainState(NamedTuple):
    """All that changes as chains run: their spins, their ladder and the observers' records."""

    spins: Spins
    tuning: LadderTuning | None  # None without tempering
    records: dict[str, Any]  # of the observers, by their names
    phases: Phases | None = None  # between which tempered chains jump
    jumps: JumpRecord | None = None


@dataclasses.dataclass(frozen=True)
class Driver:
    """Starts and advances the Markov chains of one kernel, with or without parallel tempering.

    With `n_rungs` they are tempered, on a ladder that includes the `requested` temperatures, given
    as rising fractions of the kernel's beta. Without it, `requested` are any factors on the
    kernel's couplings and fields, each with its own chains.
    """

    kernel: SweepKernel
    stream: Stream
    requested: Float[Array, " T"]
    n_rungs: int | None = None
    n_hot: int = 0  # the number of hottest rungs that skip most of the sweeps
    cluster_moves: tuple[Move, ...] = ()
    observers: Mapping[str, Observer] = dataclasses.field(default_factory=dict)
    # An accelerator runs rounds of these many sweeps in loops of fixed length, without the host.
    usual_intervals: tuple[int, ...] = ()
    shares_last_rung: bool = False  # whether repeats of the last requested temperature do so

    def start(self) -> ChainState:
        """Create chains in random states, with a first guess of the ladder and empty records."""
        n_entries = (len(self.kernel.layout.spin) + 2) * len(self.stream.first)
        if n_entries > _MOST_ENTRIES:
            raise InputError(
                f"{len(self.kernel.layout.row):,} spins in {len(self.stream.first):,} copies "
                "(chains times temperatures) are more than the 2^31 that one sample can have. "
                "Use fewer chains, rungs or betas."
            )
        spins, tuning = self.kernel.random_spins(self.stream), None
        if self.n_rungs:
            lengths = first_lengths(self.kernel.rms_local_field(), self.n_rungs)
            tuning = LadderTuning(lengths, jnp.zeros(self.n_rungs - 1, jnp.float32), jnp.int32(0))
        lanes = self.lanes(tuning)
        return ChainState(
            spins, tuning, {k: x.start(lanes, spins) for k, x in self.observers.items()}
        )

    def lanes(self, tuning: LadderTuning | None) -> Lanes:
        """Place the rungs according to `tuning`, and give the temperature of each lane.

        Without `tuning`, the rungs are just the requested temperatures.
        """
        if tuning is None:
            position = jnp.arange(len(self.requested), dtype=jnp.int32)
            ladder = Ladder(self.requested, self.requested, position)
        else:
            ladder = place_rungs(self.requested, tuning.lengths, self.n_hot, self.shares_last_rung)
        scale, excess_scale = per_lane(jnp.stack(ladder[:2]), len(self.stream.first))
        return Lanes(self.kernel, ladder, (scale, excess_scale))

    def retune(self, state: ChainState, is_due: Bool[Array, ""]) -> ChainState:
        """Respace the ladder from the measured swap rates, so that all pairs swap equally often.

        Only the spare rungs move. Nothing changes unless `is_due` and a round has been measured.
        """
        assert state.tuning is not None
        old, local_field = state.tuning, self.kernel.rms_local_field()
        lengths = measured_lengths(local_field, self.lanes(old).ladder, old.acceptance)
        new = LadderTuning(lengths, old.acceptance, 0 * old.n_rounds)
        is_due = is_due & (old.n_rounds > 0)
        return state._replace(tuning=select(is_due, new, old))

    def step(self, state: ChainState, time: Array, n_sweeps: Any) -> ChainState:
        """Run one round: `n_sweeps` sweeps and then the moves. The observers do not measure it.

        `time` is the number of sweeps so far. With tempering, the swap rates are updated too.
        """
        return self.step_with_gains(state, time, n_sweeps)[0]

    def step_with_gains(
        self, state: ChainState, time: Array, n_sweeps: Any
    ) -> tuple[ChainState, Any]:
        """Run one round as `step` does, and also give its `Round.gains`, which tell ln Z."""
        seen = self._round(self.lanes(state.tuning), None)(state.spins, None, time, n_sweeps)
        tuning = state.tuning and _with_swaps(state.tuning, seen.acceptance, jnp.int32(1))
        return state._replace(spins=seen.spins, tuning=tuning), seen.gains

    def advance(self, state: ChainState, segment: Segment) -> ChainState:
        """Run all rounds of one segment of a tempered run, and let the observers measure each.

        The ladder is retuned first if the segment asks for that.
        """
        state = self.retune(state, segment.tunes)
        assert state.tuning is not None
        lanes, records, observers = self.lanes(state.tuning), state.records, self.observers.items()
        run_round = self._round(lanes, state.phases)

        def add_round(carry: tuple, n_sweeps: Any) -> tuple:
            time, spins, jumps, accepted, sums = carry
            seen = run_round(spins, jumps, time, n_sweeps)
            sums = {k: x.add(lanes, segment, records[k], sums[k], seen) for k, x in observers}
            return time + n_sweeps, seen.spins, seen.jumps, accepted + seen.acceptance, sums

        pairs = (self.kernel.n_samples, len(self.stream.first) - lanes.n_chains)
        sums = {k: x.begin(lanes, records[k], state.spins) for k, x in observers}
        carry = (segment.start, state.spins, state.jumps, jnp.zeros(pairs, jnp.float32), sums)
        _, spins, jumps, accepted, sums = self._loop(add_round, carry, segment)
        n_rounds = segment.rounds_between(segment.start, segment.stop)
        return ChainState(
            spins,
            _with_swaps(state.tuning, accepted / n_rounds.astype(jnp.float32), n_rounds),
            {k: x.end(lanes, segment, records[k], sums[k], spins) for k, x in observers},
            state.phases,
            jumps,
        )

    def _loop(self, add_round: Callable[..., tuple], carry: tuple, segment: Segment) -> tuple:
        """Apply add_round(carry, n_sweeps) for each round of a segment, and give the last carry.

        The first entry of `carry` is the time.
        """
        for usual in self.usual_intervals:
            count = jnp.where(segment.interval == usual, (segment.stop - segment.start) // usual, 0)

            def step(_: Array, carry: tuple, n_sweeps: int = usual) -> tuple:
                return add_round(carry, n_sweeps)

            carry = counted_loop(count, step, carry, rounds_in_a_burst(usual))
        return lax.while_loop(
            lambda x: x[0] < segment.stop,
            lambda x: add_round(x, jnp.minimum(segment.interval, segment.stop - x[0])),
            carry,
        )

    def _round(self, lanes: Lanes, phases: Phases | None) -> Callable[..., Round]:
        """Build the function (spins, jumps, time, n_sweeps) -> `Round` that sweeps and then moves.

        What all rounds share is computed here, once.
        """
        moves = list(self.cluster_moves)
        if self.n_rungs:
            moves += [FlipAll()] if self.kernel.has_fields else []
            moves += [Swap()] if phases is None else [Jump(phases), Swap()]
        sweep, streams = self._sweeper(lanes), self.stream.split(len(moves))

        def run_round(spins: Spins, jumps: JumpRecord | None, time: Array, n_sweeps: Any) -> Round:
            time = time.astype(jnp.uint32)
            state = Round(sweep(spins, time, n_sweeps), time + jnp.uint32(n_sweeps), jumps=jumps)
            for move, stream in zip(moves, streams, strict=True):
                state = move.apply(lanes, stream, state)
            return state

        return run_round

    def _sweeper(self, lanes: Lanes) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` sweeps.

        The first `n_hot` rungs take part only in the last `HOT_SWEEPS` of them.
        """
        sweep_all = self.kernel.sweeper(lanes.scales, self.stream)
        n_hot = self.n_hot * lanes.n_chains
        if not n_hot:
            return sweep_all
        cold_lanes = jax.tree.map(lambda x: x[n_hot:], (lanes.scales, self.stream))
        sweep_cold = self.kernel.sweeper(*cold_lanes)

        def sweeps(spins: Spins, time: Array, count: Any) -> Spins:
            together = (min if isinstance(count, int) else jnp.minimum)(count, HOT_SWEEPS)
            cold = sweep_cold(spins[:, n_hot:], time, count - together)
            spins = lax.dynamic_update_slice_in_dim(spins, cold, n_hot, 1)
            return sweep_all(spins, time + jnp.uint32(count - together), together)

        return sweeps


def _with_swaps(
    tuning: LadderTuning, acceptance: Float[Array, "S L-C"], n_rounds: Array
) -> LadderTuning:
    """Update the mean swap rate of each pair of rungs with `n_rounds` further rounds.

    `acceptance` is each lane's mean probability of a swap in those rounds.
    """
    mean = acceptance.reshape(len(acceptance), len(tuning.acceptance), -1).mean(axis=(0, 2))
    total = tuning.n_rounds + n_rounds
    share = n_rounds.astype(jnp.float32) / total.astype(jnp.float32)
    return LadderTuning(
        tuning.lengths, tuning.acceptance + share * (mean - tuning.acceptance), total
    )
