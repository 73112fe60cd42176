"""Minimise a batch of deterministic objectives. Each step evaluates each of them once."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int
from optax.tree_utils import tree_where

from jaxloop.inverse.chains import LogZ
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import Evaluation, FitConstants, PerDataset, Vector
from jaxloop.inverse.parametrization import parameters_of
from jaxloop.monitor import Monitor
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning

# For more parameters, a long L-BFGS memory and polishing would cost more than the objective does.
FEW_PARAMETERS = 2**12
_MEMORY, _SHORT_MEMORY = 30, 4
_FIRST_STEP = 0.05
_MAX_REJECTIONS = 12
# Polishing: a descent goes on below `tol`, to this fraction of it, or until it has not improved
# for this many steps.
_POLISH, _PATIENCE = 0.02, 15


class Limits(NamedTuple):
    """The rules by which a descent stops: converged, out of steps, or run away."""

    tol: float  # the largest entry of the gradient at convergence
    max_iter: int
    coupling: Float[np.ndarray, " D"]  # beyond this |J|, a fit has run away
    enough: float = 0.0  # polishing stops at this gradient; infinity turns it off
    effort: float = 1.0  # the factor on the length of a Monte Carlo fit's first round

    @property
    def goal(self) -> float:
        """The gradient at which a descent stops at once: `tol`, or less with polishing.

        Polishing means going on below `tol` for as long as the gradient keeps falling.
        """
        return min(self.tol, max(_POLISH * self.tol, self.enough))


class Optimum(NamedTuple):
    """Where the optimizer ended for each of D data sets, and whether it converged there."""

    parameters: Float[np.ndarray, "D N+E"]
    moments: Float[np.ndarray, "D N+E"] | None  # the model's, if the fit computed them
    converged: Bool[np.ndarray, " D"]
    ran_away: Bool[np.ndarray, " D"]  # the objective proved unbounded, or the solver failed
    trace: Float[np.ndarray, "steps 2 D"]  # the loss, and the largest entry of its gradient
    cause: str = ""  # why the fit failed, in words, if that is known
    own_values: Float[np.ndarray, "D P"] | None = None  # those of a parametrization
    log_z: LogZ | None = None  # if fresh chains have measured it
    is_held_back: bool = False  # whether a phase far from the data limited the couplings

    @property
    def values(self) -> Float[np.ndarray, "D values"]:
        """What was fitted: a user's own parameters, or else h and J."""
        return self.parameters if self.own_values is None else self.own_values

    def subset(self, sets: Any) -> "Optimum":
        """Give the parameters, moments and values of the data sets with the indices `sets`."""
        names = ("parameters", "moments", "own_values")
        return self._replace(
            **{x: jax.tree.map(lambda y: y[sets], getattr(self, x)) for x in names}
        )


class _DescentState(NamedTuple):
    """What a descent on one data set carries from step to step, in the optimizer's coordinates."""

    x: Vector  # the last accepted point
    at_x: Evaluation
    direction: Vector  # the next step from x
    trial: Vector  # the point to evaluate next
    memory: Any  # the optimizer's own state
    rejections: Int[Array, ""]  # of trial points, in a row
    # The valid point with the smallest gradient, and the steps since it was found.
    best_x: Vector
    best: Evaluation
    waited: Int[Array, ""]
    ran_away: Bool[Array, ""]
    done: Bool[Array, ""]


def _lbfgs(x: Vector) -> Any:
    """Make optax's L-BFGS transformation, with a shorter memory if x has many entries."""
    return optax.scale_by_lbfgs(_MEMORY if len(x) <= FEW_PARAMETERS else _SHORT_MEMORY)


def _rounding(evaluation: Evaluation, terms: Vector) -> Array:
    """Estimate the rounding error of a loss that sums terms of these sizes."""
    return 8 * jnp.finfo(terms.dtype).eps * (1 + jnp.abs(evaluation.loss) + jnp.abs(terms).sum())


@jax.default_matmul_precision("highest")
def _lbfgs_step(
    dataset: PerDataset, state: _DescentState, tried: Evaluation, unit: Array
) -> _DescentState:
    """Accept or reject the trial point by its evaluation, and set the next step in the state.

    After an accepted point, L-BFGS gives a new direction. After a rejected one, the step is
    shortened. A trial where the method for ln Z fails is simply rejected. No entry of a step
    exceeds its `unit`.
    """
    move = state.trial - state.x
    predicted, noise = state.at_x.slope @ move, _rounding(tried, state.trial / unit)
    # Where rounding hides the change of the loss, the slope decides (Hager and Zhang, 2005).
    flat = (tried.loss <= state.at_x.loss + noise) & (tried.slope @ move <= -0.8 * predicted)
    accepted = tried.valid & ((tried.loss < state.at_x.loss + 1e-4 * predicted) | flat)

    lbfgs = _lbfgs(move)
    # The kinks of L1 are no curvature, so the memory learns from the smooth part alone.
    moves = (state.trial != 0) | (tried.slope != 0) | (move != 0)
    change = jnp.where(moves, tried.smooth_slope - state.at_x.smooth_slope, 0)
    scaled, memory = lbfgs.update(
        tried.slope, state.memory._replace(updates=tried.slope - change), state.trial
    )
    if len(move) > FEW_PARAMETERS:
        # Under L1, drop the entries that point uphill, as Andrew and Gao do. That saves a third
        # of the steps here, but slows small, stiff fits.
        scaled = jnp.where((dataset.lasso > 0) & (scaled * tried.slope <= 0), 0, scaled)
    descends = (scaled @ tried.slope > 0) & (state.rejections < _MAX_REJECTIONS // 2)
    restart = (tried.slope / jnp.maximum(1, jnp.linalg.norm(tried.slope)), lbfgs.init(move))
    scaled, memory = tree_where(descends, (scaled, memory), restart)
    # Without a memory the step is a guess, and many parameters have stiff directions.
    scaled *= jnp.where(memory.count > 1, 1, 1 if len(move) <= FEW_PARAMETERS else _FIRST_STEP)
    direction = -scaled / jnp.maximum(1, jnp.abs(scaled / unit).max())
    moved = state._replace(
        x=state.trial, at_x=tried, direction=direction, memory=memory, rejections=jnp.int32(0)
    )
    rejected = state._replace(direction=0.3 * state.direction, rejections=state.rejections + 1)
    return tree_where(accepted, moved, rejected)


def _optax_step(
    optimizer: Any,
    constants: FitConstants,
    dataset: PerDataset,
    state: _DescentState,
    tried: Evaluation,
) -> _DescentState:
    """Move to the trial point, and let the user's optimizer set the next step in the state.

    If the evaluation there is not valid, the state stays and is marked as stuck. The optimizer
    sees the values themselves. These are not centred, and so differ from x only by their scale.
    """

    def loss(values: Vector) -> Array:
        parameters = objective.to_parameters(constants, dataset, values * dataset.scale)
        unpenalized = objective.data_loss(constants, dataset, parameters)[0]
        return unpenalized + objective.penalty_value(dataset, parameters)

    slope, values = tried.slope * dataset.scale, state.trial / dataset.scale
    move, memory = optax.with_extra_args_support(optimizer).update(
        slope, state.memory, values, value=tried.loss, grad=slope, value_fn=loss
    )
    direction = move * dataset.scale
    moved = state._replace(x=state.trial, at_x=tried, direction=direction, memory=memory)
    return tree_where(tried.valid, moved, state._replace(rejections=jnp.int32(_MAX_REJECTIONS)))


def step_floats(constants: FitConstants, datasets: PerDataset, states: _DescentState) -> int:
    """Estimate the floats of working memory that a step needs for each data set."""
    rows = 1 if datasets.weights is None else datasets.weights.shape[1]
    footprint = 8 * rows * datasets.centre.shape[1]
    footprint += 2 * sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(states))
    return footprint + (constants.problem.footprint if constants.problem else 0)


@functools.partial(bounded_jit, static=(0,))
def _step_all(
    optimizer: Any,
    constants: FitConstants,
    datasets: PerDataset,
    states: _DescentState,
    tol: Array,
    goal: Array,
    limits: Array,
) -> _DescentState:
    """Advance the descent of each unfinished data set by one evaluation, and return the states.

    A descent is done when its gradient reaches `goal`, or stalls below `tol`; when it is stuck; or
    when it runs away, as with a coupling beyond its entry of `limits`. An `optimizer` of None is
    L-BFGS.
    """

    def advance(dataset: PerDataset, state: _DescentState, limit: Array) -> _DescentState:
        tried = objective.evaluate(constants, dataset, state.trial)
        unit = objective.longest_step(constants, dataset, state.trial)
        if optimizer is None:
            new = _lbfgs_step(dataset, state, tried, unit)
        else:
            new = _optax_step(optimizer, constants, dataset, state, tried)
        couplings = objective.to_parameters(constants, dataset, new.x)[len(dataset.centre) :]
        stuck = new.rejections >= _MAX_REJECTIONS
        # No probability exceeds 1, so a negative loss means that the approximation has failed.
        ran_away = (
            (jnp.abs(couplings) > limit).any() | (new.at_x.loss < -0.01) | (stuck & ~tried.valid)
        )
        better = new.at_x.error < state.best.error
        if constants.hidden or constants.parametrization:
            # The loss is not convex, and a small gradient may be that of a saddle.
            gain, noise = state.best.loss - new.at_x.loss, _rounding(new.at_x, new.x / unit)
            better = (gain > noise) | (better & (gain >= -noise))
        better &= ~ran_away
        best_x, best = tree_where(better, (new.x, new.at_x), (state.best_x, state.best))
        waited = jnp.where(better, 0, state.waited + 1)
        polished = (best.error <= goal) | ((best.error <= tol) & (waited >= _PATIENCE))
        trial = objective.within_orthant(dataset, new.x, new.at_x.slope, new.x + new.direction)
        new = new._replace(trial=trial, best_x=best_x, best=best, waited=waited, ran_away=ran_away)
        return tree_where(state.done, state, new._replace(done=ran_away | stuck | polished))

    at_once = tuning().block_floats // step_floats(constants, datasets, states)
    return map_in_groups(advance, at_once, datasets, states, limits)


@functools.partial(bounded_jit, static=(0,))
def _initial_states(
    optimizer: Any, constants: FitConstants, datasets: PerDataset, start: Array
) -> _DescentState:
    """Build the first state of each data set's descent, which will try the values `start` first."""

    def begin(dataset: PerDataset, values: Vector) -> _DescentState:
        x = objective.to_coordinates(constants, dataset, values)
        no, count = jnp.array(False), jnp.int32(0)
        infinity = jnp.array(jnp.inf, x.dtype)
        blank = Evaluation(infinity, 0 * x, 0 * x, infinity, dataset.target * jnp.nan, no)
        memory = (optimizer or _lbfgs(x)).init(values)
        return _DescentState(x, blank, 0 * x, x, memory, count, x, blank, count, no, no)

    # Weak types would make the second step compile again.
    return jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(begin)(datasets, start))


_values_of = bounded_jit(jax.vmap(objective.to_values, in_axes=(None, 0, 0)))


def descend(
    constants: FitConstants,
    datasets: PerDataset,
    start: np.ndarray,
    optimizer: Any,
    limits: Limits,
    monitor: Monitor,
) -> Optimum:
    """Minimise the objective of each data set from `start`, and return the best points found.

    The best has the smallest gradient, or the lowest loss if that is not convex. An `optimizer` of
    None is L-BFGS. The steps are run from Python, so that the monitor can stop between them.
    """
    states = _initial_states(optimizer, constants, datasets, objective.on_device(start))
    bounds, trace = objective.on_device((limits.tol, limits.goal, limits.coupling)), []
    for _ in range(limits.max_iter):
        states = _step_all(optimizer, constants, datasets, states, *bounds)
        *progress, done = jax.device_get(
            monitor.wait([states.at_x.loss, states.at_x.error, states.done])
        )
        trace.append(progress)
        monitor.update(1)
        if done.all() or monitor.must_stop():
            break
    error, gradient, target, ran_away = jax.device_get(
        (states.best.error, states.best.gradient, datasets.target, states.ran_away)
    )
    converged = (error <= limits.tol) & ~ran_away
    values = np.asarray(_values_of(constants, datasets, states.best_x), float)
    return Optimum(
        parameters_of(constants.parametrization, values),
        None if constants.problem is None else gradient + target,
        converged,
        ran_away,
        np.array(trace, float),
        own_values=values if constants.parametrization else None,
    )
