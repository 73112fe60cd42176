"""Maximum likelihood by stochastic gradients from persistent, tempered Monte Carlo chains."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.engine.solver import solve_quietly
from jaxloop.errors import InputError
from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.datasets.missing import DrawnCompletions
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, PerDataset, Vector
from jaxloop.inverse.objectives.pseudolikelihood import local_field_function
from jaxloop.inverse.optimizers.conditioning import Whitening, precondition, whitening_of
from jaxloop.inverse.optimizers.descent import Limits, Optimum, coordinates_of, parameters_of
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import take
from jaxloop.numerics.batching import ceil_div, map_in_groups, tuning
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.hashing import digest
from jaxloop.numerics.seeds import concrete_seed
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.ladder import count_rungs_by_size
from jaxloop.sampling.noise import Stream, open_stream

DEFAULT_TOL, DEFAULT_STEPS = 0.01, 20_000
_FIRST_ROUND, _BURST = 2000, 50  # steps; the ladder is tuned again at the start of each burst
_CHAINS_PER_COPY = 4
_CALL_WORK = 2**31  # lanes times parameters times steps: a second or less, so that Ctrl-C is quick
# The step along the stiffest direction, as a share of the Newton step. The chains lag behind
# the parameters, so a larger one would oscillate.
_RATE = 0.4
# Added to the variances that scale the steps. What is rare in the data may be common in a stray
# chain, which must not throw the fit off.
_ADDED_VARIANCE = 0.5  # as a share of the mean one
_AVERAGED_FROM = 0.4  # the share of a round after which its points are averaged
_FORGETTING = 0.02  # the weight of the newest gradient in its running mean


class _SampledDescentState(NamedTuple):
    """What a stochastic descent on one data set carries from step to step, with its chains."""

    x: Vector
    total: Vector  # of the x that are averaged
    total_gradient: Vector  # of the gradients at those x
    gradient: Vector  # a running mean
    stiffest: Vector  # the leading eigenvector of the preconditioned Hessian times its eigenvalue
    chains: ChainState
    time: Array
    stream: Stream
    memory: Any  # the state of the user's optimizer, or None


def check_optimizer(optimizer: Any) -> None:
    """Raise an `InputError` if the optax optimizer needs the loss, which Monte Carlo lacks."""
    x = jnp.zeros(2)
    try:
        jax.eval_shape(lambda: optimizer.update(x, optimizer.init(x), x))
    except TypeError:
        raise InputError(
            "This optimizer needs the loss itself, as a line search does, and Monte Carlo gives "
            "only noisy gradients. Use one such as optax.adam(0.01), or leave it out."
        ) from None


def _driver_at(
    constants: FitConstants, dataset: PerDataset, x: Vector, stream: Stream, n_rungs: int
) -> Driver:
    """Build the sampler's `Driver` for the model at the optimizer's coordinates x, at beta = 1."""
    assert constants.problem is not None
    h, J = jnp.split(objective.to_parameters(constants, dataset, x), [len(dataset.centre)])
    kernel = real_kernel(constants.problem.tables.of_kernel, h, J)
    return Driver(kernel, stream, jnp.ones(1, jnp.float32), n_rungs)


@functools.partial(bounded_jit, static=(0, 1, 2))
def _initial_states(
    n_rungs: int,
    n_chains: int,
    optimizer: Any,
    seed: Array,
    constants: FitConstants,
    datasets: PerDataset,
    start: Array,
) -> _SampledDescentState:
    """Start the chains and the optimizer of each data set, at the coordinates `start`."""

    def begin(dataset: PerDataset, x: Vector, index: Array) -> _SampledDescentState:
        stream = open_stream(seed, digest(index, dataset.target), n_rungs * n_chains)
        chains = _driver_at(constants, dataset, x, stream, n_rungs).start()
        zero, time, memory = 0 * x, jnp.uint32(0), optimizer and optimizer.init(x)
        return _SampledDescentState(
            x, zero, zero, zero, jnp.ones_like(x), chains, time, stream, memory
        )

    return jax.vmap(begin)(datasets, start, jnp.arange(len(start), dtype=jnp.uint32))


def _log_weights(
    constants: FitConstants, dataset: PerDataset, parameters: Vector, left: Array, right: Array
) -> Float[Array, " chains"]:
    """Compute h.s + sum J s s for each chain, if `left` and `right` both are its spins s.

    It is linear in the parameters, so its gradient gives the moments. These are less noisy if
    `left` holds each spin's mean given the others. `right` enters only by its deviation from the
    data's mean, or its noise would swamp rare pairs.
    """
    m, n_spins = dataset.centre, left.shape[1]
    fields = local_field_function(constants.edges, parameters[n_spins:], n_spins)(
        jnp.vstack([m, right - m])
    )
    of_pairs = (left - m) * fields[1:] / 2 + (left - m / 2) * fields[0]
    return (left * parameters[:n_spins] + of_pairs).sum(axis=1)


@functools.partial(bounded_jit, static=(0, 1))
def _run_steps(
    optimizer: Any,
    n_steps: int,
    constants: FitConstants,
    datasets: PerDataset,
    whitenings: Whitening | None,
    states: _SampledDescentState,
    pace: Array,
    is_averaged: Array,
) -> tuple[_SampledDescentState, Float[Array, "D"]]:
    """Take `n_steps` stochastic gradient steps on each data set, and advance its chains in each.

    It returns the new states, and the largest entry of each running gradient, penalties included.
    `pace` scales the steps: with 0 only the chains move. If `is_averaged` is 1, the points and
    gradients are added to the state's totals, and if it is 0 these are reset.
    """
    assert states.chains.tuning is not None
    n_rungs = states.chains.tuning.lengths.knots.shape[-1]
    n_chains = states.chains.spins.shape[-1] // n_rungs

    def run(
        dataset: PerDataset, whitening: Whitening | None, state: _SampledDescentState
    ) -> tuple[_SampledDescentState, Array]:
        linear = functools.partial(objective.to_parameters, constants, dataset)

        def step(state: _SampledDescentState, _: None) -> tuple[_SampledDescentState, None]:
            x, driver = state.x, _driver_at(constants, dataset, state.x, state.stream, n_rungs)
            chains = driver.retune(state.chains, state.time % _BURST == 0)
            chains, kernel = driver.step(chains, state.time, 1), driver.kernel
            spins, unscaled = chains.spins[:, -n_chains:], jnp.ones(1, jnp.float32)
            # The mean of a spin, given the others, is less noisy than the spin.
            means = kernel.observe(spins, (unscaled, unscaled), edges=False)[0]
            spins, means = (take(y, kernel.layout.row).T.astype(x.dtype) for y in (spins, means))
            moments = jax.grad(lambda p: _log_weights(constants, dataset, p, means, spins).mean())(
                x
            )
            gradient = moments - dataset.target
            running = state.gradient + _FORGETTING * (gradient - state.gradient)
            # Noise alone must not free a coupling that L1 holds at zero.
            trend = objective.penalized_slope(constants, dataset, x, running)[0]
            is_free = (x != 0) | (dataset.lasso == 0)
            slope = objective.penalized_slope(constants, dataset, x, gradient)[0]
            slope = jnp.where(is_free, slope, trend)

            # One step of an online power iteration on the covariance of the chains.
            direction = is_free * state.stiffest / jnp.linalg.norm(state.stiffest)
            change, pull_back = jax.vjp(
                lambda y: _log_weights(constants, dataset, linear(y), spins, spins), direction
            )
            image = is_free * pull_back((change - change.mean()) / n_chains)[0]
            image, scaled = is_free * precondition(
                whitening, constants.edges, jnp.stack([image, is_free * slope])
            )
            stiffest = 0.95 * state.stiffest + 0.05 * image
            if optimizer is None:
                rate = _RATE / (1 + jnp.linalg.norm(state.stiffest))
                move, memory = -rate * jnp.where(is_free, scaled, slope), None
            else:
                move, memory = optimizer.update(slope, state.memory, x)
            x = objective.within_orthant(dataset, x, slope, x + pace * move)
            total = is_averaged * (state.total + x)
            total_gradient = is_averaged * (state.total_gradient + gradient)
            time, stream = state.time + 1, state.stream
            moved = _SampledDescentState(
                x, total, total_gradient, running, stiffest, chains, time, stream, memory
            )
            return moved, None

        state = lax.scan(step, state, length=n_steps)[0]
        return state, objective.penalized_slope(constants, dataset, state.x, state.gradient)[1]

    footprint = 4 * states.chains.spins[0].size + 4 * n_chains * states.x.shape[1]
    return map_in_groups(run, tuning().block_floats // footprint, datasets, whitenings, states)


def _mean_parameters(
    constants: FitConstants,
    datasets: PerDataset,
    states: _SampledDescentState,
    steps: int,
    variances: np.ndarray,
) -> np.ndarray:
    """Give h and J averaged over the last `steps` steps, with exact zeros where L1 gives them.

    A coupling that L1 holds at zero jitters around it. So it is set to zero if its mean gradient,
    extrapolated to zero with the curvature `variances`, is no larger than its penalty.
    """
    total, gradient, scale, lasso = jax.device_get(
        (states.total, states.total_gradient, datasets.scale, datasets.lasso)
    )
    at_zero = (gradient - variances * total / scale) / steps
    x = np.where((lasso > 0) & (np.abs(at_zero) <= lasso), 0, total / steps)
    return np.asarray(parameters_of(constants, datasets, objective.on_device(x)), float)


def _test_moments(
    data: Dataset,
    method: MonteCarlo,
    datasets: PerDataset,
    parameters: np.ndarray,
    tol: float,
    monitor: Monitor,
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the model's moments with fresh chains, and test whether the fit has converged.

    It returns the moments, and a flag for each data set. The flag is True if the chains converged,
    and the RMS of the penalized gradient beyond two standard errors is at most `tol` / 2.
    """
    lasso, ridge, target = jax.device_get((datasets.lasso, datasets.ridge, datasets.target))
    h, J = np.split(parameters, [data.graph.n_spins], axis=1)
    check = solve_quietly(Ising(data.graph, J, h), 1.0, method, monitor.without_bar())
    moments = np.concatenate([check.magnetization, check.correlation], axis=1)
    noise = np.concatenate(
        [np.asarray(check.magnetization_error), np.asarray(check.correlation_error)], axis=1
    )
    gradient = moments - target + ridge * parameters + lasso * np.sign(parameters)
    excess = np.maximum(np.abs(gradient) - lasso * (parameters == 0) - 2 * noise, 0)
    # Couplings that stay at zero would dilute the mean.
    matters = (parameters != 0) | (excess > 0) | (lasso == 0)
    mismatch = np.sqrt((excess**2).sum(axis=1) / np.maximum(matters.sum(axis=1), 1))
    return moments, np.asarray(check.converged) & (mismatch <= tol / 2)


def _steps_in_a_call(work: int) -> int:
    """Give the number of steps for one compiled call, if one step costs `work`.

    It is the largest divisor of `_BURST` that keeps the call short.
    """
    return max(
        (n for n in range(1, _BURST + 1) if _BURST % n == 0 and n * work <= _CALL_WORK), default=1
    )


def descend_with_chains(
    data: Dataset,
    method: MonteCarlo,
    penalty: objective.Penalty,
    start: np.ndarray,
    optimizer: Any,
    limits: Limits,
    monitor: Monitor,
) -> Optimum:
    """Maximise the likelihood by stochastic gradients from persistent Monte Carlo chains.

    It runs rounds of descent, each twice as long as the last, until fresh chains confirm that the
    moments match or the steps run out. The result is the average over the later part of a round.
    """
    seed = concrete_seed(method.seed)
    # Missing cells have chains of their own, which follow the descent.
    missing = DrawnCompletions(data, start, seed) if data.incomplete else None
    complete = missing.data(start) if missing else data
    constants, datasets = objective.build_objective(complete, method, penalty, optimizer is None)
    variances = np.square(datasets.scale)
    if optimizer is None:
        parts = np.split(variances, [data.graph.n_spins], axis=1)
        raised = [x + _ADDED_VARIANCE * x.sum(1, keepdims=True) / max(1, x.shape[1]) for x in parts]
        datasets = datasets._replace(scale=objective.on_device(np.sqrt(np.hstack(raised))))
    whitenings = whitening_of(complete, penalty) if optimizer is None else None
    # The couplings change as the fit goes on, so the ladder is that of a cold model.
    n_rungs = method.rungs or count_rungs_by_size(data.graph.n_spins, 1)
    n_chains = _CHAINS_PER_COPY * int(method.chains)
    x = coordinates_of(constants, datasets, objective.on_device(start))
    states = _initial_states(n_rungs, n_chains, optimizer, np.uint32(seed), constants, datasets, x)
    n_steps = _steps_in_a_call(n_rungs * n_chains * start.size)

    def burst(
        states: _SampledDescentState, pace: float, is_averaged: bool
    ) -> tuple[_SampledDescentState, Array]:
        """Run `_BURST` steps, or fewer if time is up, and give the states and their errors."""
        settings = objective.on_device((pace, is_averaged))
        for _ in range(_BURST // n_steps):
            states, error = monitor.wait(
                _run_steps(optimizer, n_steps, constants, datasets, whitenings, states, *settings)
            )
            monitor.update(n_steps)
            if monitor.must_stop():
                break
        return states, error

    def latest(states: _SampledDescentState) -> np.ndarray:
        return np.asarray(parameters_of(constants, datasets, states.x), float)

    for _ in range(ceil_div(method.burn_in, 2 * _BURST)):
        states = states if monitor.must_stop() else burst(states, 0, False)[0]
    trace, length, steps_left = [], _FIRST_ROUND, limits.max_iter
    while True:
        bursts, targets = max(2, min(length, steps_left) // _BURST), []
        for phase in np.arange(bursts) / bursts:
            if missing:
                target = missing.data(np.nan_to_num(latest(states), posinf=0, neginf=0)).moments
                datasets = datasets._replace(target=objective.on_device(target))
            targets += [datasets.target] if phase >= _AVERAGED_FROM else []
            pace = min(1, 1.5 - 1.3 * phase) if optimizer is None else 1
            states, error = burst(states, pace, phase >= _AVERAGED_FROM)
            trace.append([np.full(len(start), np.nan), np.asarray(error)])
            if is_cut := monitor.must_stop():
                break
        steps = len(targets) * _BURST
        parameters = (
            latest(states)
            if is_cut
            else _mean_parameters(constants, datasets, states, steps, variances)
        )
        finite = np.isfinite(parameters).all(axis=1)
        parameters = np.where(finite[:, None], parameters, start)
        moments, converged = None, np.zeros_like(finite)
        if not is_cut:
            expected = datasets._replace(target=np.mean(jax.device_get(targets), axis=0))
            moments, converged = _test_moments(
                data, method, expected, parameters, limits.tol, monitor
            )
        steps_left, length = steps_left - bursts * _BURST, 2 * length
        if is_cut or converged.all() or not finite.all() or steps_left < _FIRST_ROUND:
            shown = np.array(trace[1::2] or trace)
            return Optimum(parameters, moments, converged & finite, ~finite, shown)
