"""Several units on one schedule: the steps of their run, and the whole run as one program."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxloop.methods.sampling.chain_set import ChainSet
from jaxloop.methods.sampling.design import Design
from jaxloop.numerics.batching import map_in_groups
from jaxloop.sampling.driver import ChainState
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.observers import zeros_like_result
from jaxloop.sampling.overlaps import bin_ends
from jaxloop.sampling.schedules import Schedule

_STATIC = {"static": True}


class SampleInputs(NamedTuple):
    """What differs between samples. Each leaf starts with the U units and their S samples."""

    layout: Layout | None  # in a stack of graphs
    B: Float[Array, "U S N"]  # at the largest beta
    K: Float[Array, "U S E"]
    numbers: UInt32[Array, "U S"]  # which select the noise
    extra: Any  # for a subclass of `ChainSet`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChainSets:
    """States and results have the units on their first axis. All units are at the same time."""

    own: SampleInputs
    layout: Layout | None
    beta: Float[Array, " T"]  # rising
    schedule: Schedule
    design: Design = dataclasses.field(metadata=_STATIC)
    group: int = dataclasses.field(metadata=_STATIC)  # of the units that run side by side
    kind: Callable[..., ChainSet] = dataclasses.field(default=ChainSet, metadata=_STATIC)
    has_one_core: bool = dataclasses.field(default=False, metadata=_STATIC)  # as in a `Problem`

    @property
    def sweep_work(self) -> int:
        """About the cost of one unit's sweep, in updates of a lone spin."""
        return self.design.sweep_work(self.own.B.shape[-1], self.own.K.shape[-1])

    def map(self, job: Callable[..., Any], *per_unit: Any) -> Any:
        """job(unit, its part of each of `per_unit`) for all units."""

        def run_job(own: SampleInputs, *parts: Any) -> Any:
            layout = self.layout or jax.tree.map(lambda x: x[0], own.layout)
            return job(self.kind(self.design, self.schedule, self.beta, layout, *own[1:]), *parts)

        return map_in_groups(run_job, self.group, self.own, *per_unit)

    def start(self) -> ChainState:
        return self.map(lambda unit: unit.start())

    def advance(
        self, state: ChainState, time: Array, until: Array, is_done: Bool[Array, "U S"]
    ) -> tuple[ChainState, Array]:
        """Run whole segments from `time` on, to `until` or beyond. Also returns the new time."""
        pauses = bin_ends(self.schedule.first_end) if self.design.overlaps else ()

        def run_segment(carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
            segment = self.schedule.segment_at(carry[1], self.sweep_work, pauses)
            return self.map(
                lambda unit, *x: unit.advance(segment, *x), carry[0], is_done
            ), segment.stop

        return lax.while_loop(lambda carry: carry[1] < until, run_segment, (state, time))

    def summarize(self, state: ChainState) -> tuple[Any, Bool[Array, "U S"]]:
        """The results so far, and the samples that have met the target."""
        return self.map(lambda unit, x: unit.summarize(x), state)

    def run_all(self) -> Any:
        """The results of the whole run, without the host, for one group after another."""
        return map_in_groups(
            lambda own: dataclasses.replace(self, own=own)._run_group(),
            self.group,
            self.own,
            takes_groups=True,
        )

    def _run_group(self) -> Any:
        def run_until(end: Array, state: ChainState, time: Array, is_done: Array) -> tuple:
            state, time = self.advance(state, time, end, is_done)
            return self.schedule.next_end(time), state, time, *self.summarize(state)[::-1]

        first = (self.schedule.first_end, self.start(), jnp.int32(0), self.own.numbers < 0)
        if not self.design.has_target:
            return run_until(*first)[-1]
        # The summary is part of the loop's state, so that it compiles once.
        return lax.while_loop(
            lambda x: (x[2] < x[0]) & ~x[3].all(),
            lambda x: run_until(*x[:-1]),
            (*first, zeros_like_result(self.summarize, first[1])[0]),
        )[-1]
