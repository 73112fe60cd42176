"""Maximum likelihood by stochastic gradients from persistent, tempered Monte Carlo chains."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.engine.solver import solve_quietly
from jaxloop.graphs.graph import Graph
from jaxloop.inverse import objective
from jaxloop.inverse.descent import Limits, Outcome, over_sets, parameters_of
from jaxloop.inverse.objective import FitConstants, PerDataset, Vector
from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.ladder import (
    Ladder,
    Rungs,
    count_rungs_blindly,
    measured_lengths,
    place_rungs,
)
from jaxloop.methods.sampling.measuring import NO_PROBE
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.sampling.noise import Stream, open_stream
from jaxloop.methods.sampling.real import RealKernel, real_kernel
from jaxloop.methods.sampling.stages import Schedule, run_stages
from jaxloop.methods.sampling.tempering import Chains, at_requested, tempering_round
from jaxloop.model import Ising

DEFAULT_TOL, DEFAULT_STEPS = 0.01, 20_000
_ROUND, _BURST = 4000, 100
_CHAINS_PER_COPY = 4
# The step along the stiffest direction, as a share of the Newton step. The chains lag behind
# the parameters, so a larger one would oscillate.
_RATE = 0.05


class _State(NamedTuple):
    x: Vector
    total: Vector  # of the x that are averaged
    chains: Chains
    ladder: Ladder
    stream: Stream
    memory: Any
    stiff: Vector  # the leading eigenvector of the Hessian times its eigenvalue


def _kernel(constants: FitConstants, dataset: PerDataset, x: Vector) -> RealKernel:
    assert constants.problem is not None
    h, J = jnp.split(objective.to_parameters(constants, dataset, x), [len(dataset.centre)])
    return real_kernel(constants.problem.tables.plan, h, J)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _begin(
    design: Design,
    optimizer: Any,
    schedule: Schedule,
    constants: FitConstants,
    datasets: PerDataset,
    start: Array,
) -> _State:
    def begin(dataset: PerDataset, parameters: Vector, index: Array) -> _State:
        x = objective.to_coordinates(constants, dataset, parameters)
        # These streams are not those of the chains that check the result.
        stream = open_stream(schedule.seed, ~index, design.n_lanes)
        kernel, requested = _kernel(constants, dataset, x), jnp.ones(1, jnp.float32)
        run, _ = run_stages(kernel, NO_PROBE, stream, requested, design, schedule)
        memory = optimizer and optimizer.init(x)
        return _State(x, 0 * x, run.chains, run.ladder, stream, memory, jnp.ones_like(x))

    footprint = 8 * design.n_lanes * datasets.centre.shape[1]
    return over_sets(begin, footprint, datasets, start, jnp.arange(len(start), dtype=jnp.uint32))


@functools.partial(jax.jit, static_argnums=0)
def _burst(
    optimizer: Any,
    constants: FitConstants,
    datasets: PerDataset,
    states: _State,
    phase: Array,
) -> tuple[_State, Float[Array, "D"]]:
    """`phase` runs from 0 to 1 in a round. Its second half is averaged, with smaller steps."""
    n_chains = states.chains.spins.shape[-1] // states.ladder.scale.shape[-1]

    def run(dataset: PerDataset, state: _State) -> tuple[_State, Array]:
        def step(state: _State, _: None) -> tuple[_State, tuple[Array, Array]]:
            kernel, ladder = _kernel(constants, dataset, state.x), state.ladder
            chains, swaps = tempering_round(kernel, ladder, state.stream)(state.chains, 1)
            spins, unscaled = at_requested(ladder, chains.spins), jnp.ones(1, jnp.float32)
            observed = kernel.observe(spins, (unscaled, unscaled), edges=True)
            seen = jnp.concatenate(kernel.moments(observed, unscaled), axis=1)[0]
            seen = seen.astype(state.x.dtype)
            mean = seen.mean(axis=1)
            slope = objective.penalized_slope(constants, dataset, state.x, mean - dataset.target)[0]

            # One step of an online power iteration on the covariance of the chains.
            linear = functools.partial(objective.to_parameters, constants, dataset)
            pushed, pull_back = jax.vjp(linear, state.stiff / jnp.linalg.norm(state.stiff))
            spread = seen - mean[:, None]
            image = pull_back(spread @ (pushed @ spread) / seen.shape[1])[0]
            stiff = 0.95 * state.stiff + 0.05 * image
            if optimizer is None:
                rate = _RATE * jnp.minimum(1, 2.2 - 2 * phase) / (1 + jnp.linalg.norm(stiff))
                move, memory = -rate * slope, None
            else:
                move, memory = optimizer.update(slope, state.memory, state.x)
            x = objective.within_orthant(dataset, state.x, slope, state.x + move)
            total = jnp.where(phase >= 0.5, state.total + x / _BURST, 0)
            state = state._replace(x=x, total=total, chains=chains, memory=memory, stiff=stiff)
            return state, (mean, swaps.acceptance)

        state, (means, acceptances) = lax.scan(step, state, length=_BURST)
        acceptance = acceptances.reshape(_BURST, -1, n_chains).mean(axis=(0, 2))
        pull = _kernel(constants, dataset, state.x).typical_pull()
        ladder = place_rungs(
            state.ladder.scale[-1:], measured_lengths(pull, state.ladder, acceptance)
        )
        error = objective.penalized_slope(
            constants, dataset, state.x, means.mean(axis=0) - dataset.target
        )[1]
        return state._replace(ladder=ladder), error

    footprint = 4 * states.chains.spins[0].size + 4 * n_chains * states.x.shape[1]
    return over_sets(run, footprint, datasets, states)


def descend_with_chains(
    graph: Graph,
    method: MonteCarlo,
    constants: FitConstants,
    datasets: PerDataset,
    start: np.ndarray,
    optimizer: Any,
    limits: Limits,
    tick: Callable[..., Any],
) -> Outcome:
    """Rounds of descent, until fresh chains confirm that the moments match."""
    # The couplings change as the fit goes on, so the ladder is that of a cold model.
    rungs = Rungs(method.rungs or count_rungs_blindly(graph.n_spins, 1))
    design = Design(rungs, _CHAINS_PER_COPY * method.chains, has_target=False)
    assert constants.problem is not None
    burn_in = constants.problem.constants._replace(half=np.int32(0))
    states = _begin(design, optimizer, burn_in, constants, datasets, objective.on_device(start))
    bursts, trace = max(2, min(_ROUND, limits.max_iter) // _BURST // 2 * 2), []
    lasso, ridge, target = jax.device_get((datasets.lasso, datasets.ridge, datasets.target))
    for _ in range(max(1, limits.max_iter // _ROUND)):
        for burst in range(bursts):
            states, error = _burst(
                optimizer, constants, datasets, states, objective.on_device(burst / bursts)
            )
            trace.append([np.full(len(start), np.nan), np.asarray(error)])
            tick(_BURST)
        x = states.total / (bursts // 2)
        # A coupling that L1 holds at zero only jitters around it.
        x = jnp.where((lasso > 0) & (jnp.abs(x) <= 2 * jnp.abs(x - states.x)), 0, x)
        parameters = np.asarray(parameters_of(constants, datasets, x), float)
        finite = np.isfinite(parameters).all(axis=1)
        parameters = np.where(finite[:, None], parameters, start)
        h, J = np.split(parameters, [graph.n_spins], axis=1)
        check = solve_quietly(Ising(graph, J, h), 1.0, method)
        moments = np.concatenate([check.magnetization, check.correlation], axis=1)
        noise = np.concatenate(
            [np.asarray(check.magnetization_error), np.asarray(check.correlation_error)], axis=1
        )
        excess = np.maximum(np.abs(moments - target + ridge * parameters) - lasso - 2 * noise, 0)
        converged = (
            finite
            & np.asarray(check.converged)
            & (np.sqrt((excess**2).mean(axis=1)) <= limits.tol / 2)
        )
        if converged.all() or not finite.all():
            break
    return Outcome(parameters, moments, converged, ~finite, np.array(trace))
