"""Minimise a batch of deterministic objectives. Each step evaluates each of them once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int
from optax.tree_utils import tree_where

from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import Evaluation, FitConstants, PerDataset, Vector
from jaxloop.monitor import Monitor
from jaxloop.numerics.batching import map_in_groups, tuning

# For more parameters, a long memory and a polish would cost more than the objective does.
FEW_PARAMETERS = 2**12
_MEMORY, _SHORT_MEMORY = 30, 4
_FIRST_STEP = 0.05
_MAX_REJECTIONS = 12
# Below `tol` the descent goes on while it is cheap: to this fraction of it, or until it stalls.
_POLISH, _PATIENCE = 0.02, 15


class Limits(NamedTuple):
    tol: float
    max_iter: int
    coupling: Float[np.ndarray, " D"]  # beyond this, a fit has run away
    enough: float = 0.0  # a gradient below which no polish is worth its cost

    @property
    def goal(self) -> float:
        return min(self.tol, max(_POLISH * self.tol, self.enough))


class Optimum(NamedTuple):
    parameters: Float[np.ndarray, "D N+E"]
    moments: Float[np.ndarray, "D N+E"] | None
    converged: Bool[np.ndarray, " D"]
    ran_away: Bool[np.ndarray, " D"]
    trace: Float[np.ndarray, "steps 2 D"]  # the loss and the error
    cause: str = ""  # of a failure, where the route knows it


class _DescentState(NamedTuple):
    x: Vector
    here: Evaluation
    direction: Vector
    trial: Vector
    memory: Any
    rejections: Int[Array, ""]
    # The sound point with the smallest error, and the steps since it was found.
    best_x: Vector
    best: Evaluation
    waited: Int[Array, ""]
    ran_away: Bool[Array, ""]
    done: Bool[Array, ""]


def _lbfgs(x: Vector) -> Any:
    return optax.scale_by_lbfgs(_MEMORY if len(x) <= FEW_PARAMETERS else _SHORT_MEMORY)


@jax.default_matmul_precision("highest")
def _lbfgs_step(dataset: PerDataset, state: _DescentState, seen: Evaluation) -> _DescentState:
    """Backtrack, so that a trial where the solver fails is simply refused."""
    move = state.trial - state.x
    promised, rounding = state.here.slope @ move, 8 * jnp.finfo(move.dtype).eps
    noise = rounding * (1 + jnp.abs(seen.loss) + jnp.abs(state.trial / dataset.scale).sum())
    # Where rounding hides the change of the loss, the slope still tells (Hager and Zhang, 2005).
    flat = (seen.loss <= state.here.loss + noise) & (seen.slope @ move <= -0.8 * promised)
    accepted = seen.sound & ((seen.loss < state.here.loss + 1e-4 * promised) | flat)

    lbfgs = _lbfgs(move)
    # The kinks of L1 are no curvature, so the memory learns from the smooth part alone.
    moves = (state.trial != 0) | (seen.slope != 0) | (move != 0)
    change = jnp.where(moves, seen.smooth_slope - state.here.smooth_slope, 0)
    scaled, memory = lbfgs.update(
        seen.slope, state.memory._replace(updates=seen.slope - change), state.trial
    )
    if len(move) > FEW_PARAMETERS:
        # As Andrew and Gao do. It saves a third of the steps here, but slows small, stiff fits.
        scaled = jnp.where((dataset.lasso > 0) & (scaled * seen.slope <= 0), 0, scaled)
    descends = (scaled @ seen.slope > 0) & (state.rejections < _MAX_REJECTIONS // 2)
    afresh = (seen.slope / jnp.maximum(1, jnp.linalg.norm(seen.slope)), lbfgs.init(move))
    scaled, memory = tree_where(descends, (scaled, memory), afresh)
    # Without a memory the step is a guess, and many parameters have stiff directions.
    scaled *= jnp.where(memory.count > 1, 1, 1 if len(move) <= FEW_PARAMETERS else _FIRST_STEP)
    direction = -scaled / jnp.maximum(1, jnp.abs(scaled / dataset.scale).max())
    moved = state._replace(
        x=state.trial, here=seen, direction=direction, memory=memory, rejections=jnp.int32(0)
    )
    refused = state._replace(direction=0.3 * state.direction, rejections=state.rejections + 1)
    return tree_where(accepted, moved, refused)


def _optax_step(
    optimizer: Any,
    constants: FitConstants,
    dataset: PerDataset,
    state: _DescentState,
    seen: Evaluation,
) -> _DescentState:
    def loss(x: Vector) -> Array:
        parameters = objective.to_parameters(constants, dataset, x)
        unpenalized = objective.data_loss(constants, dataset, parameters)[0]
        return unpenalized + objective.penalty_value(dataset, parameters)

    direction, memory = optax.with_extra_args_support(optimizer).update(
        seen.slope, state.memory, state.trial, value=seen.loss, grad=seen.slope, value_fn=loss
    )
    moved = state._replace(x=state.trial, here=seen, direction=direction, memory=memory)
    return tree_where(seen.sound, moved, state._replace(rejections=jnp.int32(_MAX_REJECTIONS)))


@functools.partial(jax.jit, static_argnums=0)
def _step(
    optimizer: Any,
    constants: FitConstants,
    datasets: PerDataset,
    states: _DescentState,
    tol: Array,
    goal: Array,
    limits: Array,
) -> _DescentState:
    def advance(dataset: PerDataset, state: _DescentState, limit: Array) -> _DescentState:
        seen = objective.evaluate(constants, dataset, state.trial)
        if optimizer is None:
            new = _lbfgs_step(dataset, state, seen)
        else:
            new = _optax_step(optimizer, constants, dataset, state, seen)
        couplings = (new.x / dataset.scale)[len(dataset.centre) :]
        stuck = new.rejections >= _MAX_REJECTIONS
        # No probability exceeds 1, so a negative loss is the approximation's doing.
        ran_away = (
            (jnp.abs(couplings) > limit).any() | (new.here.loss < -0.01) | (stuck & ~seen.sound)
        )
        better = ~ran_away & (new.here.error < state.best.error)
        best_x, best = tree_where(better, (new.x, new.here), (state.best_x, state.best))
        waited = jnp.where(better, 0, state.waited + 1)
        polished = (best.error <= goal) | ((best.error <= tol) & (waited >= _PATIENCE))
        trial = objective.within_orthant(dataset, new.x, new.here.slope, new.x + new.direction)
        new = new._replace(trial=trial, best_x=best_x, best=best, waited=waited, ran_away=ran_away)
        return tree_where(state.done, state, new._replace(done=ran_away | stuck | polished))

    rows = 1 if datasets.weights is None else datasets.weights.shape[1]
    footprint = (
        8 * rows * datasets.centre.shape[1]
        if constants.problem is None
        else constants.problem.footprint
    )
    return map_in_groups(advance, tuning().block_floats // footprint, datasets, states, limits)


@functools.partial(jax.jit, static_argnums=0)
def _begin(
    optimizer: Any, constants: FitConstants, datasets: PerDataset, start: Array
) -> _DescentState:
    def begin(dataset: PerDataset, parameters: Vector) -> _DescentState:
        x = objective.to_coordinates(constants, dataset, parameters)
        no, count = jnp.array(False), jnp.int32(0)
        never = jnp.array(jnp.inf, x.dtype)
        unseen = Evaluation(never, 0 * x, 0 * x, never, x * jnp.nan, no)
        return _DescentState(
            x, unseen, 0 * x, x, (optimizer or _lbfgs(x)).init(x), count, x, unseen, count, no, no
        )

    # Weak types would make the second step compile again.
    return jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(begin)(datasets, start))


coordinates_of = jax.jit(jax.vmap(objective.to_coordinates, in_axes=(None, 0, 0)))
parameters_of = jax.jit(jax.vmap(objective.to_parameters, in_axes=(None, 0, 0)))


def descend(
    constants: FitConstants,
    datasets: PerDataset,
    start: np.ndarray,
    optimizer: Any,
    limits: Limits,
    monitor: Monitor,
) -> Optimum:
    states = _begin(optimizer, constants, datasets, objective.on_device(start))
    bounds, trace = objective.on_device((limits.tol, limits.goal, limits.coupling)), []
    for _ in range(limits.max_iter):
        states = _step(optimizer, constants, datasets, states, *bounds)
        *progress, done = jax.device_get(
            monitor.wait([states.here.loss, states.here.error, states.done])
        )
        trace.append(progress)
        monitor.update(1)
        if done.all() or monitor.must_stop():
            break
    error, gradient, target, ran_away = jax.device_get(
        (states.best.error, states.best.gradient, datasets.target, states.ran_away)
    )
    converged = (error <= limits.tol) & ~ran_away
    return Optimum(
        np.asarray(parameters_of(constants, datasets, states.best_x), float),
        None if constants.problem is None else gradient + target,
        converged,
        ran_away,
        np.array(trace, float),
    )
