"""The steps of a Monte Carlo fit, on the device: stochastic gradients from persistent chains."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.inverse.chains import FitChains, run_round
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.hidden import row_log_weights
from jaxloop.inverse.objectives.objective import FitConstants, PerDataset, Vector
from jaxloop.inverse.objectives.pairs import local_field_function
from jaxloop.inverse.optimizers.conditioning import Whitening, precondition
from jaxloop.numerics.arrays import take
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.layout import Layout

# The step along the stiffest direction, as a share of the Newton step. The chains lag behind
# the parameters, so a larger one would oscillate.
_RATE = 0.4
# A step changes the log weights of typical states with at most this standard deviation, on average
# and at most. The chains then still represent the model after it.
_TYPICAL_CHANGE, _LARGEST_CHANGE = 0.25, 1.0
# A stray chain can cause a step of at most this multiple of the usual ones, even if small.
_OUTLIER, _SMALL_CHANGE = 8, 0.003
_FORGETTING = 0.02  # the weight of the newest gradient in its running mean
_PUSH_GAIN = 4  # the lasting part of the push against far phases, over the part that each step adds


class SampledState(NamedTuple):
    """What a stochastic descent on one data set carries from step to step."""

    values: Vector
    gradient: Vector  # a running mean, in h and J
    stiffest: Vector  # the leading eigenvector of the preconditioned Hessian times its eigenvalue
    change: Float[Array, ""]  # a running mean of what a full step would do to the log weights
    push: Vector  # the lasting part of the gradient that keeps far phases light, in h and J
    memory: Any  # the state of the user's optimizer, or None
    chains: FitChains


class Guard(NamedTuple):
    """The phases far from one data set, which the steps must keep light.

    A phase's mean log weight, less the data's, may be at most its `ceiling`.
    """

    m: Float[Array, "K N"]
    ceiling: Float[Array, " K"]


class StepInputs(NamedTuple):
    """What one data set's steps need, and what stays the same within a call."""

    dataset: PerDataset
    whitening: Whitening
    base: Float[Array, " N"]  # the fields of the hottest rung
    pace: Float[Array, ""]  # the factor on the steps; with 0, only the chains and the guard act
    probes: Float[Array, "C N"]  # earlier states, on which the size of a step is measured
    guard: Guard | None
    rows: Float[Array, "steps n V"] | None  # for each step, if there are hidden spins


class Sums(NamedTuple):
    """Sums over the steps of a call. All but `values` are in h and J."""

    values: Float[Any, "*D values"]
    moments: Float[Any, "*D N+E"]  # the model's
    target: Float[Any, "*D N+E"]  # the data's
    push: Float[Any, "*D N+E"]


def _log_weights(
    constants: FitConstants, m: Array, parameters: Vector, left: Array, right: Array
) -> Float[Array, " chains"]:
    """Compute h.s + sum J s s for each chain, if `left` and `right` both are its spins s.

    It is linear in the parameters, so its gradient gives the moments. These are less noisy if
    `left` holds each spin's mean given the others. `right` enters only by its deviation from the
    mean m, or its noise would swamp rare pairs.
    """
    fields = local_field_function(constants.pairs, parameters[len(m) :])(jnp.vstack([m, right - m]))
    of_pairs = (left - m) * fields[1:] / 2 + (left - m / 2) * fields[0]
    return (left * parameters[: len(m)] + of_pairs).sum(axis=1)


def _users_move(
    optimizer: Any,
    constants: FitConstants,
    dataset: PerDataset,
    state: SampledState,
    gradient: Vector,
) -> tuple[Vector, Any]:
    """Let the user's optimizer step in the values, and give that step in x and its new state."""
    plain = objective.without_scaling(dataset)
    slope = _steepest_slope(constants, plain, state.values, gradient, state.gradient)
    move, memory = optimizer.update(slope, state.memory, state.values)
    return objective.to_coordinates(constants, dataset, move), memory


def _steepest_slope(
    constants: FitConstants, dataset: PerDataset, x: Vector, gradient: Vector, running: Vector
) -> Vector:
    """Give the penalized slope in x of `gradient`, and of its running mean where L1 holds x at 0.

    Noise alone must not free such a coupling.
    """
    slope, trend = (
        objective.penalized_slope(constants, dataset, x, each)[0] for each in (gradient, running)
    )
    return jnp.where((x != 0) | (dataset.lasso == 0), slope, trend)


class _Point:
    """The model at the optimizer's coordinates x, with the linear maps that a step needs."""

    def __init__(self, constants: FitConstants, inputs: StepInputs, x: Vector) -> None:
        self.constants, self.inputs, self.x = constants, inputs, x
        self._to_parameters = functools.partial(objective.to_parameters, constants, inputs.dataset)
        self.parameters, self._pull_back = jax.vjp(self._to_parameters, x)
        self.to_change: Callable[[Vector], Vector] = self._to_parameters  # linear for h and J
        if constants.parametrization:
            self.to_change = jax.linearize(self._to_parameters, x)[1]
        self.log_weights = functools.partial(_log_weights, constants, inputs.dataset.centre)

    def moments(self, weights: Any, left: Array, right: Array) -> Vector:
        """Sum the spins and pairs of states with these weights; see `_log_weights`."""
        return jax.grad(lambda x: (weights * self.log_weights(x, left, right)).sum())(
            self.parameters
        )

    def slope_of(self, gradient: Vector) -> Vector:
        """Convert a gradient in h and J to one in x."""
        return self._pull_back(gradient)[0]

    def change_by(self, move: Vector) -> Float[Array, ""]:
        """Give the standard deviation of what a move does to the log weights of earlier states."""
        change, probes = self.to_change(move), self.inputs.probes
        if self.constants.parametrization:
            change = self._to_parameters(self.x + move) - self.parameters
        return jnp.nan_to_num(self.log_weights(change, probes, probes).std(), nan=1e3)


def _sample(
    layout: Layout, point: _Point, chains: FitChains
) -> tuple[FitChains, Array, Array, Array]:
    """Advance the chains by a round, and give them with their coldest states and conditional means.

    It also gives the gains of the swaps, less what the data's moments would gain. Unlike the gains
    themselves, those hardly change from step to step.
    """
    base, target = point.inputs.base, point.inputs.dataset.target
    chains, gains, driver = run_round(layout, point.parameters, base, chains)
    of_data = (point.parameters * target).sum() - (base * target[: len(base)]).sum()
    gains -= jnp.diff(driver.lanes(chains.state.tuning).ladder.scale)[:, None] * of_data
    spins, unscaled = chains.state.spins[:, -gains.shape[-1] :], jnp.ones(1, jnp.float32)
    means = driver.kernel.observe(spins, (unscaled, unscaled), edges=False)[0]
    spins, means = (take(y, layout.row).T.astype(point.x.dtype) for y in (spins, means))
    return chains, spins, means, gains


def _far_phases_excess(point: _Point, guard: Guard) -> tuple[Float[Array, ""], Vector]:
    """Give by how much the far phases' log weight is too high, and its gradient in h and J."""
    target = point.inputs.dataset.target
    of_phases = point.log_weights(point.parameters, guard.m, guard.m)
    each = jnp.maximum(of_phases - (point.parameters * target).sum() - guard.ceiling, -1e30)
    return jax.nn.logsumexp(each), point.moments(jax.nn.softmax(each), guard.m, guard.m) - target


def _limit(change: Array, typical: Array, is_default: bool) -> tuple[Array, Array]:
    """Give the share of a move that may be taken, and the new running mean `typical` of `change`.

    The usual limit is by that mean, which is no bias against the rare states that cause long moves.
    """
    largest = _OUTLIER * (typical + _SMALL_CHANGE)
    typical += 0.05 * (jnp.minimum(change, largest) - typical)
    share = jnp.minimum(1, jnp.minimum(largest, _LARGEST_CHANGE) / (change + 1e-30))
    return jnp.minimum(share, _TYPICAL_CHANGE / typical) if is_default else share, typical


def _step(
    optimizer: Any,
    constants: FitConstants,
    layout: Layout,
    inputs: StepInputs,
    carry: tuple[SampledState, Vector, Sums],
    rows: Array | None,
) -> tuple[tuple, Array]:
    """Advance the chains by a round, step from the x in `carry`, and give the swaps' gains."""
    (state, x, sums), dataset = carry, inputs.dataset
    point = _Point(constants, inputs, x)
    chains, spins, means, gains = _sample(layout, point, state.chains)
    moments, target = point.moments(1 / len(spins), means, spins), dataset.target
    if constants.hidden and rows is not None:
        of_rows = functools.partial(row_log_weights, constants.hidden, rows=rows)
        target = jax.grad(lambda p: of_rows(p).mean())(point.parameters)
    gradient, is_free = moments - target + state.push, (x != 0) | (dataset.lasso == 0)
    slope = _steepest_slope(constants, dataset, x, gradient, state.gradient)

    # One step of an online power iteration on the covariance of the chains.
    stiffness = jnp.linalg.norm(state.stiffest) + 1e-30
    along = point.log_weights(point.to_change(is_free * state.stiffest / stiffness), spins, spins)
    slopes = [
        slope,
        point.slope_of(point.moments((along - along.mean()) / len(spins), spins, spins)),
    ]
    if inputs.guard:
        excess, rise = _far_phases_excess(point, inputs.guard)
        slopes.append(point.slope_of(rise))
    natural = is_free * precondition(inputs.whitening, constants.pairs, is_free * jnp.stack(slopes))

    move, memory = -_RATE / (1 + stiffness) * jnp.where(is_free, natural[0], slope), None
    if optimizer is not None:
        move, memory = _users_move(optimizer, constants, dataset, state, gradient)
    elif constants.parametrization:
        move /= jnp.maximum(1, jnp.abs(move / objective.longest_step(constants, dataset, x)).max())
    share, change = _limit(point.change_by(move), state.change, optimizer is None)
    move *= inputs.pace * share
    moved, added = objective.within_orthant(dataset, x, slope, x + move), 0 * gradient
    if inputs.guard:
        # Go back along the natural gradient of the far phases' weight, as far as that is too high.
        back = natural[2]
        excess += (slopes[2] * (moved - x)).sum()
        distance = jnp.maximum(excess, 0) / ((slopes[2] * back).sum() + 1e-30)
        distance *= jnp.minimum(1, _LARGEST_CHANGE / (point.change_by(-distance * back) + 1e-30))
        moved = objective.within_orthant(dataset, x, slope, moved - distance * back)
        # The gradient would do the same if the far phases had this probability.
        rate = jnp.linalg.norm(move) / (jnp.linalg.norm(natural[0]) + 1e-30)
        added = jnp.where(rate > 0, jnp.minimum(distance / rate, 1), 0) * rise
    state = SampledState(
        objective.to_values(constants, dataset, moved),
        state.gradient + _FORGETTING * (gradient + added - state.gradient),
        0.95 * state.stiffest + 0.05 * natural[1],
        change,
        state.push + _FORGETTING / 2 * (_PUSH_GAIN * added - state.push),
        memory,
        chains,
    )
    new = Sums(state.values, moments, target, carry[0].push + added)
    return (state, moved, jax.tree.map(jnp.add, sums, new)), gains


@functools.partial(bounded_jit, static=(0, 1))
def run_steps(
    optimizer: Any,
    n_steps: int,
    constants: FitConstants,
    layout: Layout,
    inputs: StepInputs,
    states: SampledState,
) -> tuple[SampledState, Sums, Array, Array, Array]:
    """Take `n_steps` stochastic gradient steps on each data set, and advance its chains in each.

    It returns the new states, the sums over the steps, the gains of the swaps, the
    coldest states, and the largest entry of each running gradient with its penalties.
    """

    def run(inputs: StepInputs, state: SampledState) -> tuple:
        dataset, zeros = inputs.dataset, jnp.zeros_like(state.gradient)
        x = objective.to_coordinates(constants, dataset, state.values)
        (state, x, sums), gains = lax.scan(
            functools.partial(_step, optimizer, constants, layout, inputs),
            (state, x, Sums(0 * x, zeros, zeros, zeros)),
            inputs.rows,
            length=n_steps,
        )
        coldest = take(state.chains.state.spins[:, -gains.shape[-1] :], layout.row).T
        error = objective.penalized_slope(constants, dataset, x, state.gradient)[1]
        return state, sums, gains, coldest.astype(x.dtype), error

    return map_in_groups(run, tuning().block_floats // step_floats(inputs, states), inputs, states)


def step_floats(inputs: StepInputs, states: SampledState) -> int:
    """Estimate the floats of working memory that a step needs for each data set."""
    n_sampled = math.prod(states.chains.state.spins.shape[1:]) + math.prod(inputs.probes.shape[1:])
    n_given = 0 if inputs.rows is None else math.prod(inputs.rows.shape[1:])
    return 4 * n_sampled + 2 * n_given + 32 * states.gradient.shape[1]
