"""A run that measures overlaps, as a state that advances by one segment at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxloop.graphs.torus import Torus
from jaxloop.methods.blocks import Estimate
from jaxloop.methods.sampling import overlaps
from jaxloop.methods.sampling.kernel import Spins, per_lane
from jaxloop.methods.sampling.ladder import (
    Ladder,
    Lengths,
    first_lengths,
    measured_lengths,
    place_rungs,
)
from jaxloop.methods.sampling.measuring import Centres, Means, Meter, Probe, merge_means
from jaxloop.methods.sampling.stages import Run, select, turned_over
from jaxloop.methods.sampling.tempering import Chains, at_requested, start_chains
from jaxloop.methods.sampling.timetable import N_BINS, Segment
from jaxloop.methods.sampling.unit import Unit
from jaxloop.numerics.arrays import float_dtype, take

_FOLLOWED = ("q", "q2", "q4", "link_overlap", "m2", "two_time_q", "two_time_q2")


class State(NamedTuple):
    """Of one unit. Spins stand in their own order, so that no shape depends on the layout."""

    spins: Shaped[Array, "N L"]
    # At the requested temperatures, from the start of the last bin and of this one.
    memories: Shaped[Array, "2 N T*C"]
    lengths: Lengths
    centres: Centres
    halves: tuple[Means, Means]
    order: dict[str, Float[Array, "S ... T"]]  # means over the measured sweeps
    history: dict[str, Float[Array, "bins+1 S T"]]


class Outcome(NamedTuple):
    """Each leaf starts with (S, T)."""

    estimate: Estimate
    order: dict[str, Array]
    history: dict[str, Float[Array, "S T bins+1"]]


class SegmentedRun:
    def __init__(
        self, unit: Unit, torus: Torus | None, scatter: Array | None, largest_beta: Array
    ) -> None:
        self.unit, self.order_meter = unit, overlaps.OrderMeter(unit, torus, scatter)
        self.requested = unit.requested.astype(jnp.float32)
        beta = jnp.where(largest_beta > 0, largest_beta, 1).astype(jnp.float32) * self.requested
        self.lane_beta = per_lane(beta, len(beta) * unit.design.n_chains)
        self.fresh = start_chains(unit.kernel, unit.stream).spins

    def _stored(self, spins: Spins) -> Array:
        values = take(spins, self.unit.layout.row)
        return values.astype(jnp.int8) if self.unit.design.kernel == "real" else values

    def _in_rows(self, stored: Array) -> Spins:
        numbers = jnp.minimum(self.unit.layout.spin, len(stored) - 1)
        return take(stored, numbers).astype(self.fresh.dtype)

    def _ladder(self, lengths: Lengths) -> Ladder:
        return place_rungs(self.requested, lengths, self.unit.design.rungs.n_hot)

    def _meter(self, ladder: Ladder, earlier: Spins) -> Meter:
        unit, own = self.unit, self.unit.probe()

        def observe(spins: Spins) -> tuple:
            return own.observe(spins), self.order_meter.observe(spins, earlier, self.lane_beta)

        def average(sums: tuple, count: Array) -> tuple:
            order = jax.tree.map(lambda x: x.mean(axis=-1) / count, unit.by_chain(sums[1]))
            return own.average(sums[0], count), order

        probe = Probe(observe, average, own.total_spin)
        return Meter(unit.kernel, probe, unit.stream, ladder, unit.design)

    def _followed(self, means: Means, order: dict[str, Array], centres: Centres) -> dict:
        log_weight = means.totals[:, 0].mean(axis=-1) + centres.totals[:, 0]
        names = [name for name in (*_FOLLOWED, overlaps.FROM_ENERGY) if name in order]
        return {name: order[name] for name in names} | {"log_weight": log_weight}

    def start(self) -> State:
        lengths = first_lengths(self.unit.kernel.typical_pull(), self.unit.design.rungs.total)
        earlier = self.fresh[:, : len(self.lane_beta)]
        meter = self._meter(self._ladder(lengths), earlier)
        means, centres = meter.no_means(Chains(self.fresh, jnp.uint32(0))), meter.no_centres()
        half, order = means._replace(probed=means.probed[0]), means.probed[1]
        history = {
            name: jnp.zeros((N_BINS + 1, *x.shape), float_dtype())
            for name, x in self._followed(half, order, centres).items()
        }
        memories = jnp.stack([self._stored(earlier)] * 2)
        spins = self._stored(self.fresh)
        return State(spins, memories, lengths, centres, (half, half), order, history)

    def advance(self, state: State, segment: Segment) -> State:
        ladder, centres = self._ladder(state.lengths), state.centres
        chains, means, _, balance = self._meter(ladder, self._in_rows(state.memories[0])).measure(
            Chains(self._in_rows(state.spins), segment.start),
            centres,
            segment.sweeps,
            segment.interval,
            probing=None,
        )
        means, order = means._replace(probed=means.probed[0]), means.probed[1]
        spins = chains.spins
        if self.unit.kernel.has_fields:
            spins = turned_over(self.unit.kernel, spins, segment.turns_over)
        memories = jnp.stack([state.memories[1], self._stored(at_requested(ladder, spins))])
        acceptance = means.acceptance.mean(axis=(0, 2)).astype(jnp.float32)
        tuned = measured_lengths(state.lengths.pull, ladder, acceptance)
        moved = Centres(centres.totals + means.totals.mean(axis=-1).astype(jnp.float32), balance)
        in_bins, in_halves = (jnp.asarray(x) for x in (segment.bin_shares, segment.half_shares))
        followed = self._followed(means, order, centres)
        return State(
            self._stored(spins),
            select(segment.ends_bin, memories, state.memories),
            select(segment.tunes, tuned, state.lengths),
            select(in_halves.any(), centres, moved),  # measured segments share theirs
            (
                merge_means(state.halves[0], means, in_halves[0]),
                merge_means(state.halves[1], means, in_halves[1]),
            ),
            merge_means(state.order, order, in_bins[-1]),
            merge_means(state.history, followed, in_bins[:, None, None]),
        )

    def finish(self, state: State) -> Outcome:
        unit, schedule = self.unit, self.unit.schedule
        n_samples, n_spins = unit.B.shape
        rounds = jnp.full(n_samples, jnp.maximum(schedule.half // schedule.interval, 1))
        sweeps = jnp.full(n_samples, schedule.burn_in + 2 * schedule.half)
        chains, ladder = Chains(self.fresh, jnp.uint32(0)), self._ladder(state.lengths)
        run = Run(chains, ladder, state.centres, state.halves, (rounds, rounds), sweeps, sweeps > 0)

        order = {name: jnp.moveaxis(x, -1, 1) for name, x in state.order.items()}
        sampled = order[overlaps.DISTRIBUTION]
        mirrored = (sampled + sampled[..., ::-1]) / 2
        order[overlaps.DISTRIBUTION] = select(unit.in_field, sampled, mirrored)
        history = {name: jnp.moveaxis(x, 0, -1) for name, x in state.history.items()}
        history["log_weight"] += unit.excess_weight()[..., None]
        if not unit.kernel.has_fields:  # no move then flips all spins, and the sign means nothing
            del history["q"], history["two_time_q"]
        known = overlaps.without_correlations(n_spins)

        def unless_known(values: dict[str, Array]) -> dict[str, Any]:
            return {
                name: unit.at_infinite_temperature(np.asarray(known.get(name, 0), x.dtype), x)
                for name, x in values.items()
            }

        return Outcome(unit.estimate_of(run), unless_known(order), unless_known(history))
