"""Step Monte Carlo from Python, so that it shows progress and can stop between two segments."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.evaluation import batch_of
from jaxloop.engine.fallback import Compute, Result
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import LIGHT_OPTIMIZATION, WIDE_VECTORS, StoredProgram
from jaxloop.errors import InputError
from jaxloop.methods.kernel import Estimate
from jaxloop.methods.sampling.chain_sets import ChainSets
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import blank_like, is_traced, is_tracing
from jaxloop.numerics.batching import padded_groups
from jaxloop.sampling.schedules import longest_segment


def _to_sets(problem: Problem) -> ChainSets:
    """Absorb a Monte Carlo problem's clamps, and arrange its samples as `ChainSets`."""
    assert isinstance(problem.kernel, Sampler)
    batch = batch_of(problem, *absorb_clamps(problem, *problem.reduced())[:2])
    sets = problem.kernel.build_chain_sets(problem.tables.of_kernel, batch)
    return dataclasses.replace(sets, has_one_core=problem.has_one_core)


_chain_sets_of, _start, _summarize = (
    StoredProgram(x, LIGHT_OPTIMIZATION) for x in (_to_sets, ChainSets.start, ChainSets.summarize)
)
_advance = StoredProgram(ChainSets.advance, WIDE_VECTORS, donated=(1,))


def _run_group(sets: ChainSets, monitor: Monitor) -> Estimate:
    """Run one group of chain sets segment by segment, and give their estimates.

    This is the host's form of `ChainSets.run_all`, and takes the same segments. It reports progress
    to `monitor`, and shortens the schedule when the time is up.
    """
    schedule, is_cut = jax.device_get(sets.schedule), False
    state, time, end = _start(sets), 0, int(schedule.first_end)
    is_done = np.zeros(sets.own.numbers.shape, bool)
    while True:
        while time < end:
            if not is_cut and monitor.must_stop():
                schedule = schedule.cut_short(time, sets.design.n_draws, sets.sweep_work)
                sets, is_cut = dataclasses.replace(sets, schedule=schedule), True
                end = int(max(schedule.first_end, schedule.next_end(time)))
            until = min(end, time + 1 + longest_segment(sets.sweep_work) // 2)
            state, stop = _advance(sets, state, np.int32(time), np.int32(until), is_done)
            stop = int(monitor.wait(stop))
            monitor.update(stop - time)
            time = stop
        estimate, has_met_target = jax.device_get(_summarize(sets, state))
        if is_cut:
            return estimate._replace(converged=estimate.converged & is_done[..., None])
        is_done, end = has_met_target, int(schedule.next_end(time))
        if is_done.all() or end == time:
            return estimate
        monitor.expect(end - time, "sweep")


def _run_chains(problem: Problem, monitor: Monitor) -> Estimate:
    """Run all chain sets of a Monte Carlo problem, group by group, and give their estimates.

    Those that the time limit did not let begin are NaN.
    """
    sets = _chain_sets_of(problem)
    own = jax.device_get(sets.own)
    groups = padded_groups(len(own.B), sets.group)
    estimates: list[Estimate] = []
    monitor.expect(len(groups) * int(jax.device_get(sets.schedule).first_end), "sweep")
    for k, rows in enumerate(groups):
        if estimates and monitor.must_stop():
            estimates.append(blank_like(estimates[0]))
            continue
        group = jax.device_put(jax.tree.map(operator.itemgetter(rows), own))
        # At most twice its even share of the time, so that a slow group leaves some to the rest.
        share = 2 / (len(groups) - k + 1)
        estimates.append(
            _run_group(dataclasses.replace(sets, own=group), monitor.with_time_share(share))
        )
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(own.B)], *estimates)


def stepped(compute: Compute, monitor: Monitor) -> Compute:
    """Wrap `compute` so that Monte Carlo's chains are first run from Python, under `monitor`.

    Their results reach `compute` as `problem.finished`. Inside jit or vmap the chains stay in the
    compiled program, and a time limit raises an `InputError`.
    """

    def run(problem: Problem) -> Result:
        is_sampled = isinstance(problem.kernel, Sampler)
        if not is_sampled and monitor.time_limit is None:
            return compute(problem)
        values: Any = lax.stop_gradient(problem) if is_traced(problem) else problem
        if is_traced(values) or is_tracing():
            if monitor.time_limit is not None:
                raise InputError(
                    "A compiled program cannot watch the clock. Inside jit and vmap, leave out "
                    "time_limit, and limit the method's sweeps or iterations."
                )
        elif is_sampled:
            problem = dataclasses.replace(problem, finished=_run_chains(values, monitor))
        return compute(problem)

    return run
