"""Several chain sets on one schedule: the steps of their run, and the whole run as one program."""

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
    """The inputs that differ between samples.

    The first two axes of each leaf are the U chain sets and the S samples of each.
    """

    layout: Layout | None  # each sample's own, in a stack of graphs
    B: Float[Array, "U S N"]  # at the largest beta
    K: Float[Array, "U S E"]
    numbers: UInt32[Array, "U S"]  # which select the noise
    extra: Any  # for a subclass of `ChainSet`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChainSets:
    """The inputs of several chain sets that run in step, with the methods that run them.

    A chain set is the chains of one sample, or of 32 packed samples. States and results have the
    chain sets on their first axis.
    """

    own: SampleInputs
    layout: Layout | None
    beta: Float[Array, " T"]  # rising
    schedule: Schedule
    design: Design = dataclasses.field(metadata=_STATIC)
    group: int = dataclasses.field(metadata=_STATIC)  # how many chain sets run side by side
    kind: Callable[..., ChainSet] = dataclasses.field(default=ChainSet, metadata=_STATIC)
    has_one_core: bool = dataclasses.field(default=False, metadata=_STATIC)  # as in a `Problem`

    @property
    def sweep_work(self) -> int:
        """The approximate cost of one sweep of one chain set, in updates of a lone spin."""
        return self.design.sweep_work(self.own.B.shape[-1], self.own.K.shape[-1])

    def map(self, job: Callable[..., Any], *per_set: Any) -> Any:
        """Call job(a `ChainSet`, its slices of `per_set`) for each set, and stack the results."""

        def run_job(own: SampleInputs, *parts: Any) -> Any:
            layout = self.layout or jax.tree.map(lambda x: x[0], own.layout)
            return job(self.kind(self.design, self.schedule, self.beta, layout, *own[1:]), *parts)

        return map_in_groups(run_job, self.group, self.own, *per_set)

    def start(self) -> ChainState:
        """Create the random first state of every chain set."""
        return self.map(lambda chain_set: chain_set.start())

    def advance(
        self, state: ChainState, time: Array, until: Array, is_done: Bool[Array, "U S"]
    ) -> tuple[ChainState, Array]:
        """Run whole segments from `time` to `until` or beyond, and give the new state and time.

        Samples that are flagged in `is_done` keep the measurements that they have.
        """
        pauses = bin_ends(self.schedule.first_end) if self.design.overlaps else ()

        def run_segment(carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
            segment = self.schedule.segment_at(carry[1], self.sweep_work, pauses)
            advanced = self.map(
                lambda chain_set, *x: chain_set.advance(segment, *x), carry[0], is_done
            )
            return advanced, segment.stop

        return lax.while_loop(lambda carry: carry[1] < until, run_segment, (state, time))

    def summarize(self, state: ChainState) -> tuple[Any, Bool[Array, "U S"]]:
        """Compute the results so far, and tell for each sample whether it needs no more sweeps."""
        return self.map(lambda chain_set, x: chain_set.summarize(x), state)

    def run_all(self) -> Any:
        """Run all chain sets from start to end in one program, and give their results.

        They run one group after another, without returning to the host.
        """
        return map_in_groups(
            lambda own: dataclasses.replace(self, own=own)._run_group(),
            self.group,
            self.own,
            takes_groups=True,
        )

    def _run_group(self) -> Any:
        """Run one group of chain sets from start to end, and give their results.

        With a target, stages are added until all samples are done or the budget is spent.
        """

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
