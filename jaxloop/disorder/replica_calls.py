"""The compiled steps of a run with overlaps, for the samples of one call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.disorder.equilibration import LEAST_VARIANCE
from jaxloop.disorder.measure import DRIFT, Wanted, sampled_totals
from jaxloop.disorder.order import with_susceptibilities
from jaxloop.engine.problem import Problem
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.methods.sampling.segments import SegmentedRun, State
from jaxloop.methods.sampling.timetable import Segment
from jaxloop.methods.sampling.unit import Temperatures, Unit


class Call(NamedTuple):
    """Whole units: words of packed samples, or single samples."""

    problem: Problem
    gaussian: Float[Array, " 2"] | None  # the mean and the variance, if the couplings are Gaussian


def _map_units(wanted: Wanted, call: Call, job: Callable[..., Any], *per_unit: Any) -> Any:
    """job(the run of a unit, its part of `per_unit`), with the units on the first axis."""
    (problem, gaussian), sampler = call, call.problem.method
    assert isinstance(sampler, Sampler)
    plan, beta = problem.tables.plan, jnp.sort(problem.beta.ravel())
    size, is_stack = sampler.samples_together, plan.row.ndim > 1
    n_units, n_spins, n_edges = len(problem.h) // size, problem.h.shape[-1], problem.J.shape[-1]

    def run_unit(inputs: Any) -> Any:
        (layout, h, J, index), own = inputs
        layout = jax.tree.map(lambda x: x[0], layout) if is_stack else plan
        point = (beta[-1] * h, beta[-1] * J)
        temperatures = Temperatures.of(beta)
        unit = Unit(sampler.design, problem.constants, temperatures, layout, point, index[0])
        scatter = None if gaussian is None else (J != 0) * (J - gaussian[0]) / gaussian[1]
        return job(SegmentedRun(unit, wanted.torus, scatter, beta[-1]), *own)

    per_sample = (plan if is_stack else None, problem.h, problem.J, problem.index)
    inputs = jax.tree.map(lambda x: x.reshape(n_units, size, *x.shape[1:]), per_sample)
    # A group that did not divide the units would compile twice.
    group = sampler.group_size(n_units, n_spins, n_edges, not plan.steps)
    group = max(k for k in range(1, group + 1) if n_units % k == 0)
    return lax.map(run_unit, (inputs, per_unit), batch_size=group if group > 1 else None)


@functools.partial(jax.jit, static_argnums=0)
def start(wanted: Wanted, call: Call) -> State:
    return _map_units(wanted, call, SegmentedRun.start)


@functools.partial(jax.jit, static_argnums=0)
def advance(wanted: Wanted, call: Call, state: State, segment: Segment) -> State:
    return _map_units(wanted, call, lambda run, own: run.advance(own, segment), state)


@functools.partial(jax.jit, static_argnums=0)
def finish(wanted: Wanted, call: Call, state: State) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values of each sample, and the history of each unit."""
    problem, n_spins = call.problem, call.problem.h.shape[-1]
    assert isinstance(problem.method, Sampler)
    rank = jnp.argsort(jnp.argsort(problem.beta.ravel()))

    def by_sample(x: Array) -> Array:
        return x[:, :, rank].reshape(*problem.shape, *x.shape[3:])

    outcome = _map_units(wanted, call, SegmentedRun.finish, state)
    estimate, order, history = jax.tree.map(by_sample, outcome)
    offset = problem.per_instance(problem.offset)
    (values, _), _ = sampled_totals(wanted, problem, estimate, -problem.beta * offset)
    del values[DRIFT]  # the bins in time take its place
    order = with_susceptibilities(order, n_spins)
    values |= {name: order[name] for name in wanted.order_names}
    temperature = 1 / jnp.where(problem.beta > 0, problem.beta, 1)[..., None]
    history["energy"] = (offset[..., None] - temperature * history.pop("log_weight")) / n_spins
    size = problem.method.samples_together
    for name, square in (("q2", "q4"), ("q", "q2")):
        if name in history:  # each chain has only one earlier state, which gives half the variance
            variance = jnp.abs(history[square] - history[name] ** 2)
            history[LEAST_VARIANCE + name] = variance / (2 * size * problem.method.design.n_chains)
    return values, {
        name: x.reshape(-1, size, *x.shape[1:]).mean(axis=1) for name, x in history.items()
    }
