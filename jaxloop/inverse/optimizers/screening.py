"""Sparse fits of many couplings: descend on the likely ones, and then check all the others."""

import jax
import numpy as np

from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, Penalty, PerDataset
from jaxloop.inverse.optimizers.descent import Limits, Optimum, descend
from jaxloop.monitor import Monitor

# Each size of the working set compiles once, so there are few of them.
_GROWTH, _SMALLEST = 4, 2**12
_ROOM = 1.5  # beyond the couplings that are in use
_RIDGE = 3.5  # on the correlation matrix, as heavy as an L1 penalty that leaves few couplings
_FIRST_TOL = 100  # times the final one, while the set is only a guess


def is_worth_it(penalty: Penalty, data: Dataset) -> bool:
    is_sparse = penalty.l1[0] > 0 or (
        penalty.free is not None and penalty.free.mean() < 1 / _GROWTH
    )
    return len(data.size) == 1 and data.graph.n_edges >= 2 * _GROWTH * _SMALLEST and is_sparse


@jax.jit
def _gradient(constants: FitConstants, datasets: PerDataset, parameters: jax.Array) -> jax.Array:
    dataset = jax.tree.map(lambda x: x[0], datasets)
    return jax.grad(lambda x: objective.data_loss(constants, dataset, x)[0])(parameters)


def _size_for(needed: float, n_edges: int) -> int:
    size = n_edges
    while size // _GROWTH >= max(needed, _SMALLEST):
        size //= _GROWTH
    return size


def _direct_covariances(edges: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Roughly what the other spins leave of a pair's covariance: a first guess at its coupling."""
    (i, j), (m, c) = edges.T, np.split(moments, [len(moments) - len(edges)])
    spread = np.sqrt(np.maximum(1 - m**2, 1e-6))
    matrix = np.eye(len(m), dtype=moments.dtype) * (1 + _RIDGE)
    matrix[i, j] = matrix[j, i] = (c - m[i] * m[j]) / (spread[i] * spread[j])
    inverse = np.linalg.inv(matrix)
    weight = spread / np.sqrt(np.abs(np.diag(inverse)))
    return np.abs(inverse[i, j]) * weight[i] * weight[j]


def descend_screened(
    constants: FitConstants,
    datasets: PerDataset,
    start: np.ndarray,
    limits: Limits,
    monitor: Monitor,
) -> Optimum:
    """For one data set. It has converged only if no coupling that was left out wants to move."""
    edges, host = jax.device_get((constants.edges, datasets._replace(spins=None)))
    n_spins, parameters = host.centre.shape[1], start[0]
    lasso, kept, traces = host.lasso[0, n_spins:], np.zeros(0, int), []
    outcome, tol, steps_left = None, limits.tol, limits.max_iter
    while True:
        gradient = np.asarray(_gradient(constants, datasets, objective.on_device(parameters)))
        wanting = np.abs(gradient[n_spins:]) > lasso + limits.goal
        wanting[kept] = False
        settled = tol == limits.tol and not wanting.any()
        if outcome is not None and (
            settled or not outcome.converged.all() or steps_left <= 0 or monitor.must_stop()
        ):
            break
        # Without what the fields still lack, the gradient tells better which couplings will move.
        pushes = (gradient[edges] * host.centre[0, edges[:, ::-1]]).sum(axis=1)
        urge = np.abs(gradient[n_spins:] - pushes) / np.maximum(lasso, 1e-30) + wanting
        in_use = parameters[n_spins:] != 0
        if outcome is None and not in_use.any() and 2 * len(edges) == n_spins * (n_spins - 1):
            urge = np.where(lasso > lasso.min(), 0, _direct_covariances(edges, host.target[0]))
        n_new = (wanting & ~in_use).sum()
        size = _size_for(max(len(kept), _ROOM * in_use.sum(), in_use.sum() + n_new / 2), len(edges))
        kept = np.sort(np.argpartition(-np.where(in_use, np.inf, urge), size - 1)[:size])
        is_guess = outcome is None and size < len(edges) and n_new > in_use.sum()
        tol = limits.tol * (_FIRST_TOL if is_guess else 1)

        chosen = np.concatenate([np.arange(n_spins), n_spins + kept])
        parts = {x: getattr(host, x)[:, chosen] for x in ("target", "lasso", "ridge", "scale")}
        outcome = descend(
            constants._replace(edges=jax.device_put(edges[kept])),
            datasets._replace(**objective.on_device(parts | {"tree": host.tree[:, kept]})),
            parameters[None, chosen],
            None,
            limits._replace(
                tol=tol, max_iter=steps_left, enough=tol if is_guess else limits.enough
            ),
            monitor,
        )
        parameters = np.zeros_like(parameters)
        parameters[chosen] = outcome.parameters[0]
        traces.append(outcome.trace)
        steps_left -= len(outcome.trace)
    return outcome._replace(
        parameters=parameters[None],
        converged=outcome.converged & settled,
        trace=np.concatenate(traces),
    )
