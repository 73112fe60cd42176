"""What a fit minimises, for one data set: minus the mean log-likelihood, plus penalties.

`parameters` is the vector of h and then J. `x` is the same point in the optimizer's coordinates:
those of centred spins, scaled so that each spin and each pair has about unit variance.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloop.engine.moments import log_z_problem
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.inverse.datasets.dataset import Dataset, pair_probabilities
from jaxloop.inverse.objectives.pseudolikelihood import ActiveCells, pseudo_loss, rows_on_device
from jaxloop.methods.built_in import BuiltIn
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, take

# The L2 penalty on fields is this much weaker: just enough to keep them finite.
FIELD_PENALTY = 0.01
# An L1 penalty that no gradient overcomes, so it holds a parameter at zero.
_L1_THAT_HOLDS_AT_ZERO = 100.0

Vector = Float[Array, " N+E"]


class Penalty(NamedTuple):
    """The strengths of the L1 and L2 penalties of each data set, and which parameters are free."""

    l1: Float[np.ndarray, " D"]
    l2: Float[np.ndarray, " D"]
    free: Bool[np.ndarray, "D N+E"] | None = None  # the other parameters are held at zero

    def only(self, free: Bool[np.ndarray, "D N+E"]) -> "Penalty":
        """Give a copy that also holds at zero every parameter where `free` is False."""
        return self._replace(free=free if self.free is None else self.free & free)

    def subset(self, sets: Any) -> "Penalty":
        """Give the penalties of the data sets with the indices `sets`."""
        return jax.tree.map(lambda x: x[sets], self)


class FitConstants(NamedTuple):
    """The inputs of the objective that all data sets of a batch share, on the device."""

    edges: Int[Array, "E 2"]
    problem: Problem | None  # None for the pseudolikelihood
    spins: Float[Array, "n N"] | ActiveCells | None  # its rows, if all data sets share them


class PerDataset(NamedTuple):
    """The inputs of the objective that differ between the data sets of a batch, on the device."""

    target: Vector  # the data's moments
    lasso: Vector  # the strength of the L1 penalty on each parameter
    ridge: Vector  # and that of the L2 penalty
    # The optimizer works on centred spins with unit variances, which conditions it well.
    centre: Float[Array, " N"]
    scale: Vector
    tree: Float[Array, " E"]  # the weights by which a spanning tree is chosen
    weights: Float[Array, " n"] | None  # of the rows, for the pseudolikelihood
    spins: Float[Array, "n N"] | None  # its rows, unless all data sets share them


class Evaluation(NamedTuple):
    """The penalized loss and its gradients at one point."""

    loss: Float[Array, ""]
    slope: Vector  # the steepest subgradient, in the optimizer's coordinates
    smooth_slope: Vector  # the same without the L1 penalty
    error: Float[Array, ""]  # the largest entry of that subgradient in h and J
    gradient: Vector  # without the penalties: model moments minus data moments
    valid: Bool[Array, ""]  # False where the method for ln Z failed, or a value is impossible


def build_objective(
    data: Dataset, method: BuiltIn | None, penalty: Penalty, precondition: bool
) -> tuple[FitConstants, PerDataset]:
    """Put the objective's inputs on the device: the shared ones, and those of each data set.

    A `method` of None means the pseudolikelihood. With `precondition`, the optimizer's coordinates
    are centred and scaled by the data's moments. Without it, they are h and J themselves.
    """
    graph, n_spins = data.graph, data.graph.n_spins
    is_edge = np.arange(n_spins + graph.n_edges) >= n_spins
    ridge = penalty.l2[:, None] * np.where(is_edge, 1, FIELD_PENALTY)
    m = data.moments[:, :n_spins]
    first, second = (m[:, ends] for ends in graph.edges.T)
    squares = [((s - first) * (t - second)) ** 2 for s in (1, -1) for t in (1, -1)]
    of_pairs = (pair_probabilities(graph, data.moments) * squares).sum(axis=0)
    variance = np.concatenate([1 - m**2, of_pairs], axis=1)
    scale = np.sqrt(np.maximum(variance, 0) + ridge + 4 * data.resolution[:, None])
    connected = np.abs(data.moments[:, n_spins:] - first * second)
    tree = connected / np.prod(scale[:, graph.edges], axis=-1)
    if not precondition:
        m, scale = np.zeros_like(m), np.ones_like(scale)
    problem = None if method is None else build_problem(Ising(graph, 0.0), 1.0, method)
    spins = data.spins if method is None else None
    common = spins is not None and len(spins) == 1
    lasso = penalty.l1[:, None] * is_edge
    lasso = lasso if penalty.free is None else np.where(penalty.free, lasso, _L1_THAT_HOLDS_AT_ZERO)
    dataset = (data.moments, lasso, ridge, m, scale, tree)
    rows = (data.weights if method is None else None, None if common else spins)
    common_spins = rows_on_device(spins[0]) if common and spins is not None else None
    constants = FitConstants(jnp.asarray(graph.edges), problem, common_spins)
    return constants, PerDataset(*on_device((*dataset, *rows)))


def on_device(tree: Any) -> Any:
    """Put each leaf of a pytree on the device, as an array of JAX's current float type."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x, float_dtype())), tree)


def _centring_shift(constants: FitConstants, dataset: PerDataset, parameters: Vector) -> Vector:
    """Compute sum_j J_ij m_j for each spin i: the shift of its field when spins are centred.

    m is `dataset.centre`. The entries of the edges are 0.
    """
    shifts = parameters[len(dataset.centre) :, None] * take(
        dataset.centre, constants.edges[:, ::-1]
    )
    return jnp.zeros_like(parameters).at[constants.edges].add(shifts)


def to_parameters(constants: FitConstants, dataset: PerDataset, x: Vector) -> Vector:
    """Convert the optimizer's centred and scaled coordinates x to the vector of h and J."""
    return x / dataset.scale - _centring_shift(constants, dataset, x / dataset.scale)


def to_coordinates(constants: FitConstants, dataset: PerDataset, parameters: Vector) -> Vector:
    """Convert the vector of h and J to the optimizer's centred and scaled coordinates."""
    return (parameters + _centring_shift(constants, dataset, parameters)) * dataset.scale


def data_loss(
    constants: FitConstants, dataset: PerDataset, parameters: Vector
) -> tuple[Array, Array]:
    """Compute minus the mean log-likelihood or log-pseudolikelihood, without penalties.

    It returns that loss, and whether the method for ln Z converged.
    """
    if constants.problem is None:
        assert dataset.weights is not None
        spins: Any = dataset.spins if constants.spins is None else constants.spins
        return pseudo_loss(constants.edges, parameters, spins, dataset.weights), jnp.array(True)
    problem = constants.problem
    h, J = jnp.split(parameters, [len(problem.h)])
    tree = dataset.tree if problem.tree is None else problem.tree
    log_z, (converged, *_) = log_z_problem(dataclasses.replace(problem, h=h, J=J, tree=tree))
    return log_z - (parameters * dataset.target).sum(), converged


def penalty_value(dataset: PerDataset, parameters: Vector) -> Array:
    """Compute the sum of the L2 (ridge) and L1 (lasso) penalties at `parameters`."""
    return (dataset.ridge * parameters**2 / 2 + dataset.lasso * jnp.abs(parameters)).sum()


def _subgradient(gradient: Vector, x: Vector, lasso: Vector) -> Vector:
    """Add the slope of the L1 penalty to `gradient`, to give the subgradient of least norm.

    Where x is 0, the penalty cancels as much of the gradient as its strength `lasso` allows.
    """
    return gradient + jnp.where(x == 0, -jnp.clip(gradient, -lasso, lasso), lasso * jnp.sign(x))


def penalized_slope(
    constants: FitConstants, dataset: PerDataset, x: Vector, gradient: Vector
) -> tuple[Vector, Array, Vector]:
    """Add the slopes of the penalties to `gradient`, that of the data's loss in h and J.

    It returns the steepest subgradient in the optimizer's coordinates x; the largest absolute entry
    of the one in h and J; and the gradient in x without the L1 penalty.
    """
    parameters, pull_back = jax.vjp(lambda x: to_parameters(constants, dataset, x), x)
    smooth = gradient + dataset.ridge * parameters
    error = jnp.abs(_subgradient(smooth, parameters, dataset.lasso)).max()
    (smooth_slope,) = pull_back(smooth)
    return _subgradient(smooth_slope, x, dataset.lasso / dataset.scale), error, smooth_slope


def within_orthant(dataset: PerDataset, x: Vector, slope: Vector, moved: Vector) -> Vector:
    """Give `moved`, the end of a step from x, with 0 for L1-penalized entries that crossed zero.

    An entry at zero may leave it only downhill, against `slope`. That is what makes zeros exact
    (Andrew and Gao, 2007).
    """
    side = jnp.where(x == 0, -jnp.sign(slope), jnp.sign(x))
    return jnp.where((dataset.lasso > 0) & (moved * side <= 0), 0, moved)


def evaluate(constants: FitConstants, dataset: PerDataset, x: Vector) -> Evaluation:
    """Compute the penalized loss and its gradients at the optimizer's coordinates x.

    The result is not valid if the method for ln Z failed, a value is not finite, or a moment lies
    outside [-1, 1].
    """
    parameters = to_parameters(constants, dataset, x)
    (loss, valid), gradient = jax.value_and_grad(data_loss, 2, has_aux=True)(
        constants, dataset, parameters
    )
    if constants.problem is not None and constants.problem.kernel.moments != "not a gradient":
        valid &= (jnp.abs(gradient + dataset.target) <= 1.001).all()
    slope, error, smooth_slope = penalized_slope(constants, dataset, x, gradient)
    valid &= jnp.isfinite(loss) & jnp.isfinite(error)
    return Evaluation(
        loss + penalty_value(dataset, parameters), slope, smooth_slope, error, gradient, valid
    )
