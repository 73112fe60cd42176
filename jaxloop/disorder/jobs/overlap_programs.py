"""The compiled steps of a run with overlaps, for the samples of one call."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloop.disorder.equilibration import LEAST_VARIANCE, OWN
from jaxloop.disorder.jobs.measure import values_from_totals
from jaxloop.disorder.order import with_susceptibilities
from jaxloop.disorder.spin_observables import Sample, samples_of
from jaxloop.disorder.wanted import DRIFT, Wanted
from jaxloop.engine.evaluation import batch_of
from jaxloop.engine.problem import Problem
from jaxloop.methods.sampling.chain_set import ChainSet
from jaxloop.methods.sampling.chain_sets import ChainSets
from jaxloop.methods.sampling.sampler import Sampler, in_batch_order, samples_per_chain_set
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.sampling import overlaps
from jaxloop.sampling.amplitudes import Amplitudes
from jaxloop.sampling.driver import ChainState
from jaxloop.sampling.kernels.base import in_row_order, in_spin_order
from jaxloop.sampling.noise import open_stream
from jaxloop.sampling.observers import Observer, select
from jaxloop.sampling.schedules import Segment
from jaxloop.sampling.spin_functions import SpinFunctions


class CallInputs(NamedTuple):
    """The inputs of one compiled call: the samples of some whole chain sets.

    A chain set is the chains of a single sample, or of a word of 32 packed samples.
    """

    problem: Problem
    gaussian: Float[Table, " 2"] | None  # the mean and the variance, if the couplings are Gaussian


class _SampleData(NamedTuple):
    """What the observers need to know of each of S samples, besides its couplings and fields."""

    deviations: Float[Array, "S E"] | None  # (J - mean) / std^2 of Gaussian couplings
    vacant: Float[Array, "S N"] | None
    samples: Sample | None  # for the user's functions


class _OverlapChainSet(ChainSet):
    """A chain set that also measures overlaps and magnetic order.

    Between segments, its state is in the order of the spins and not of the kernel's rows, so that
    it can be stored.
    """

    def __init__(self, wanted: Wanted, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.wanted = wanted

    def observers(self, is_done: Bool[Array, " S"]) -> dict[str, Observer]:
        """Give the usual observers by name, with "overlaps" and any of the user's "functions"."""
        is_link, (deviations, vacant, samples) = self.K != 0, self.extra
        observer = overlaps.Overlaps(
            self.kernel_with(is_link.astype(self.K.dtype)),
            is_link.sum(axis=1, keepdims=True).astype(jnp.float32),
            None if deviations is None else self.kernel_with(deviations),
            jnp.where(self.largest_beta > 0, self.largest_beta, 1) * self.requested,
            Amplitudes(self.kernel, self.wanted.waves, vacant),
            self.schedule,
        )
        observers = super().observers(is_done) | {"overlaps": observer}
        if (functions := self.wanted.spin_observables) is not None:
            n_lanes = len(self.requested) * self.design.n_chains
            observers["functions"] = SpinFunctions(
                functions,
                samples,
                None if vacant is None else vacant == 0,
                ~self.in_field,
                self.is_beta_zero if functions.has_beta_zero else None,
                open_stream(~self.schedule.seed, self.stream.first[0], n_lanes),
                self.schedule,
            )
        return observers

    def start(self) -> ChainState:
        """Give the chains' first state, with the spins in the graph's order."""
        state = super().start()
        return state._replace(spins=in_spin_order(self.kernel, state.spins))

    def advance(
        self, segment: Segment, state: ChainState, is_done: Bool[Array, " S"]
    ) -> ChainState:
        """Run one segment of sweeps. The state has the spins in the graph's order at both ends."""
        state = state._replace(spins=in_row_order(self.kernel, state.spins))
        state = super().advance(segment, state, is_done)
        return state._replace(spins=in_spin_order(self.kernel, state.spins))

    def summarize(self, state: ChainState) -> tuple[Any, Bool[Array, " S"]]:
        """Give ((estimate, order parameters, their history in time), which samples are done).

        Each leaf of the first part starts with the axes (S, T). At beta = 0, the known values
        replace the sampled ones.
        """
        record, (estimate, is_done) = state.records["overlaps"], super().summarize(state)
        order = {name: jnp.moveaxis(x, -1, 1) for name, x in record.order.items()}
        sampled = order[overlaps.DISTRIBUTION]
        mirrored = (sampled + sampled[..., ::-1]) / 2
        order[overlaps.DISTRIBUTION] = select(self.in_field, sampled, mirrored)
        history = {name: jnp.moveaxis(x, 0, -1) for name, x in record.history.items()}
        history["log_weight"] += self.excess_weight()[..., None]
        if not self.kernel.has_fields:  # no move then flips all spins, and the sign means nothing
            del history["q"], history["two_time_q"]
        n_sites, vacant = self.B.shape[1], self.extra.vacant
        n_spins = jnp.full(1, n_sites) if vacant is None else (vacant == 0).sum(axis=1)
        known = jax.vmap(functools.partial(overlaps.order_at_beta_zero, n_sites))(n_spins)

        def unless_known(values: dict[str, Array]) -> dict[str, Any]:
            exact = {name: known.get(name, np.zeros(1)) for name in values}
            return {
                name: self.where_beta_is_zero(_per_instance(exact[name], x), x)
                for name, x in values.items()
            }

        own = state.records.get("functions", {})
        history = unless_known(history) | {OWN + x: jnp.moveaxis(own[x], 0, -1) for x in own}
        return (estimate, unless_known(order), history), is_done


def _per_instance(values: Float[Table, "S ..."], like: Float[Array, "S T ..."]) -> Table:
    """Insert axes after the first one of `values`, so that they broadcast against `like`."""
    added = [1] * (like.ndim - values.ndim)
    return values.reshape(len(values), *added, *values.shape[1:]).astype(like.dtype)


def _chain_sets_of(wanted: Wanted, call: CallInputs) -> ChainSets:
    """Arrange a call's samples as chain sets that measure overlaps."""
    (problem, gaussian), J = call, call.problem.J
    assert isinstance(problem.kernel, Sampler)
    deviations = None if gaussian is None else (J != 0) * (J - gaussian[0]) / gaussian[1]
    batch = batch_of(problem, *problem.reduced())
    data = _SampleData(
        deviations, problem.vacant, samples_of(problem) if wanted.spin_observables else None
    )
    chain_sets = problem.kernel.build_chain_sets(problem.tables.of_kernel, batch, data)
    return dataclasses.replace(chain_sets, kind=functools.partial(_OverlapChainSet, wanted))


@functools.partial(bounded_jit, static=(0,))
def start(wanted: Wanted, call: CallInputs) -> ChainState:
    """Give the first state of all chains of a call."""
    return _chain_sets_of(wanted, call).start()


@functools.partial(bounded_jit, static=(0,))
def advance(
    wanted: Wanted, call: CallInputs, state: ChainState, time: Array
) -> tuple[ChainState, Array]:
    """Run a call's chains through the one segment from sweep `time`; give (state, new time)."""
    chain_sets = _chain_sets_of(wanted, call)
    return chain_sets.advance(state, time, time + 1, jnp.zeros(chain_sets.own.numbers.shape, bool))


@functools.partial(bounded_jit, static=(0,))
def finish(
    wanted: Wanted, call: CallInputs, state: ChainState
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Summarize a call's finished chains as (each sample's values, each chain set's history).

    A history holds the means in each time bin, averaged over the chain set's samples, for the tests
    of equilibrium.
    """
    problem, n_spins = call.problem, jnp.asarray(call.problem.n_occupied, call.problem.h.dtype)
    assert isinstance(problem.kernel, Sampler)
    results = _chain_sets_of(wanted, call).summarize(state)[0]
    results = in_batch_order(batch_of(problem, *problem.reduced()), results)
    estimate, order, history = jax.tree.map(
        lambda x: x.reshape(*problem.shape, *x.shape[2:]), results
    )
    offset = problem.per_instance(problem.offset)
    constant = -problem.beta * offset - math.log(2) * (problem.h.shape[-1] - n_spins)
    (values, _), _ = values_from_totals(wanted, problem, estimate, constant)
    del values[DRIFT]  # the tests on the time bins replace the test of this drift
    order = with_susceptibilities(order, n_spins)
    values |= {name: order[name] for name in wanted.order_names}
    for name in wanted.spin_observables.functions if wanted.spin_observables else ():
        values[name] = history[OWN + name][..., -1]
        is_finite = jnp.isfinite(values[name]).reshape(*problem.shape, -1).all(axis=-1)
        values["unphysical"] = jnp.where(is_finite, values["unphysical"], 1)
    temperature = 1 / jnp.where(problem.beta > 0, problem.beta, 1)[..., None]
    energy = offset[..., None] - temperature * history.pop("log_weight")
    history["energy"] = energy / n_spins[..., None]
    size = samples_per_chain_set(problem.kernel)
    for name, square in (("q2", "q4"), ("q", "q2")):
        if name in history:  # each chain has only one earlier state, which gives half the variance
            variance = jnp.abs(history[square] - history[name] ** 2)
            history[LEAST_VARIANCE + name] = variance / (2 * size * problem.kernel.design.n_chains)
    return values, {
        name: x.reshape(-1, size, *x.shape[1:]).mean(axis=1) for name, x in history.items()
    }
