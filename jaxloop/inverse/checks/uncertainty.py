"""Standard errors from the curvature of the objective."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from jaxloop.errors import InputError, warn
from jaxloop.inverse import chains
from jaxloop.inverse.checks.products import Basis, feature_covariance
from jaxloop.inverse.checks.scores import Matrix, curvature_and_variance
from jaxloop.inverse.datasets.dataset import Dataset, seen_shares
from jaxloop.inverse.datasets.missing import (
    expected_data,
)
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import FitConstants, Penalty, PerDataset, on_device
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.inverse.parametrization import Parametrization
from jaxloop.monitor import Monitor
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import random_stream

MAX_PARAMETERS, _MAX_BASIS = 10_000, 2**28
_LEAST_STATES, _STATES_PER_PARAMETER, _MOST_STATES = 20_000, 20, 400_000
_LEAST_EVENTS = 100  # of a typical pair's rarest state, among the states that are drawn
_CHAINS = 128
_SINGULAR = 1e-10  # the squared size below which a change of the values leaves the model as it is


@bounded_jit
def _hessian(
    constants: FitConstants, dataset: PerDataset, values: jax.Array, free: jax.Array
) -> jax.Array:
    """Compute the Hessian of the unpenalized loss in the values with the indices `free`."""

    def loss(x: jax.Array) -> jax.Array:
        return objective.data_loss(
            constants, dataset, objective.to_parameters(constants, dataset, x)
        )[0]

    def column(index: jax.Array) -> jax.Array:
        return jax.jvp(jax.grad(loss), (values,), (jnp.zeros_like(values).at[index].set(1),))[1]

    return jax.lax.map(lambda index: column(index)[free], free, batch_size=8)


@bounded_jit
def _derivatives(
    parametrization: Parametrization, values: jax.Array, slope: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Give the Jacobian of h and J by a user's values, and the Hessian of `slope` times them."""
    weighted = jax.grad(lambda x: (parametrization.parameters(x) * slope).sum())

    def column(unit: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(
            jax.jvp(f, (values,), (unit,))[1] for f in (parametrization.parameters, weighted)
        )

    return jax.lax.map(column, jnp.eye(len(values), dtype=values.dtype))


def _sampled_hessian(
    data: Dataset, fitter: Fitter, parameters: np.ndarray, basis: Basis, matches_data: bool
) -> Matrix:
    """Estimate the Hessian of ln Z as the covariance of the projected features over states.

    The states are drawn from the model by Monte Carlo. If the model `matches_data` in its moments,
    the rows of the one data set are used instead where they are complete and numerous.
    """
    graph, method = data.graph, fitter.method
    count = max(_LEAST_STATES, _STATES_PER_PARAMETER * basis.shape[1])
    # Rows that are numerous enough hold each rare pair just as often as the model does.
    if matches_data and data.spins is not None and not data.incomplete and data.size[0] > count:
        return feature_covariance(graph, *data.rows(0), basis)
    rarer = (1 - np.abs(data.moments[0, : graph.n_spins])) / 2
    for_rare_pairs = _LEAST_EVENTS / max(np.median(rarer) ** 2, 1e-9)
    # What the unseen spins take away leaves a small difference.
    seen = 1 / 3 if data.n_hidden else seen_shares(data).mean()
    count = int(max(count, min(max(count / seen**2, for_rare_pairs), _MOST_STATES)))
    ladders = chains.ladders_for(data, _CHAINS, method.rungs)  # type: ignore[union-attr]
    started = chains.start_chains(
        data, parameters[None], ladders, random_stream(fitter.seed, "errors")
    )
    lengths = (ceil_div(method.burn_in, 2), ceil_div(count, _CHAINS))  # type: ignore[union-attr]
    states = chains.draw_states(graph, parameters[None], ladders, started, *lengths, Monitor())[0]
    states = states.reshape(-1, graph.n_spins)
    return feature_covariance(graph, states, np.full(len(states), 1 / len(states)), basis)


def _sandwich(
    curvature: Matrix, variance: Matrix, directions: np.ndarray | None
) -> Float[np.ndarray, " P"] | None:
    """Give the diagonal of A^-1 B A^-1, or None unless the curvature A is positive definite.

    With `directions`, the values are free only along those columns.
    """
    if directions is not None:
        curvature, variance = (directions.T @ x @ directions for x in (curvature, variance))
    if not np.isfinite(curvature).all():
        return None
    factor, failed = scipy.linalg.lapack.dpotrf((curvature + curvature.T) / 2)
    if failed:
        return None
    if np.allclose(curvature[::7], curvature.T[::7], atol=0):
        upper = scipy.linalg.lapack.dpotri(factor)[0]
        inverse = upper + np.triu(upper, 1).T
    else:  # as for the pseudolikelihood with missing cells
        inverse = np.linalg.inv(curvature)
    inverse = inverse if directions is None else directions @ inverse
    result = np.einsum("ij,ij->i", inverse @ variance, inverse)
    return result if result.min() >= 0 else None


def _determined(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the directions of a user's values that change the model, and the values they fix."""
    sizes = np.linalg.norm(basis, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    squares, vectors = np.linalg.eigh((basis / sizes).T @ (basis / sizes))
    is_idle = squares < _SINGULAR * max(1, squares[-1])
    return vectors[:, ~is_idle] / sizes[:, None], (vectors[:, is_idle] ** 2).sum(axis=1) < 1e-6


def _errors_of_one(
    data: Dataset,
    fitter: Fitter,
    penalty: Penalty,
    optimum: Optimum,
    constants: FitConstants,
    dataset: PerDataset,
    n_padded: int,
) -> Float[np.ndarray, " values"]:
    """Estimate the standard errors of one data set's values, from the objective of its completions.

    The Hessian is padded to `n_padded` free values, so that all data sets share a compiled program.
    """
    parameters, values, own = optimum.parameters[0], optimum.values[0], fitter.parametrization
    ridge, free = np.asarray(dataset.ridge, float), np.flatnonzero(_free_values(penalty, optimum))
    basis = scipy.sparse.eye_array(len(parameters), format="csc")[:, free].tocsr()
    bending, directions, is_determined = np.zeros(()), None, np.ones(len(free), bool)
    if own:
        # The loss also bends because the model does, wherever its slope in h and J is not zero.
        slope = ridge * parameters
        if fitter.is_sampled and optimum.moments is not None:
            slope += optimum.moments[0] - np.asarray(dataset.target)
        derivatives = _derivatives(own, *on_device((values, slope)))
        basis, bending = (np.asarray(x, float).T for x in derivatives)
        directions, is_determined = _determined(basis)
    is_penalized = bool(penalty.l1[0] > 0 or penalty.l2[0] > data.resolution[0])
    matches_data = not (is_penalized or own or data.n_hidden)
    if fitter.is_sampled:
        hessian = _sampled_hessian(data, fitter, parameters, basis, matches_data)
    else:
        padded = _hessian(constants, dataset, on_device(values), np.resize(free, n_padded))
        hessian = np.asarray(padded, float)[: len(free), : len(free)]
    from_rows = data.spins is not None and not (
        matches_data and fitter.method and data.is_counted(0)
    )
    curvature, variance = curvature_and_variance(
        data, fitter, parameters, basis, hessian, from_rows
    )
    # Degenerate data show no variance, although an unseen state could have occurred.
    unseen = np.minimum(ridge, data.resolution[0]) / data.size[0]
    of_ridge, of_unseen = (basis.T @ (scipy.sparse.diags_array(x) @ basis) for x in (ridge, unseen))
    variances = _sandwich(curvature + of_ridge + bending, variance + of_unseen, directions)
    errors = np.full(len(values), np.nan)
    if variances is None:
        warn(
            "The Hessian is not positive, so standard errors are NaN. "
            "Add an l2 penalty, or use bootstrap()."
        )
        return errors
    if own and (count := np.sum(~(is_determined | own.is_fixed))):
        warn(
            f"{count} parameters can change without changing the model, as the factors of a "
            "product can, so their standard errors are NaN. Fix some of them in parametrize."
        )
    errors[free] = np.where(is_determined, np.sqrt(variances), np.nan)
    return errors


def _free_values(penalty: Penalty, optimum: Optimum) -> np.ndarray:
    """Mark the values that no penalty holds at zero."""
    is_held = (
        penalty.l1[:, None] > 0
        if penalty.free is None
        else (penalty.l1[:, None] > 0) | ~penalty.free
    )
    return (optimum.values != 0) | ~is_held


def standard_errors(
    data: Dataset, fitter: Fitter, penalty: Penalty, optimum: Optimum
) -> Float[np.ndarray, "D values"]:
    """Estimate the standard error of each fitted value.

    It is NaN for those that are held at zero. All of a data set's are NaN, with a warning, if its
    Hessian is not positive.
    """
    if fitter.formula:
        raise InputError(f"{fitter.formula} has no Hessian to give errors. Use bootstrap().")
    if np.isnan(data.size).any():
        raise InputError("Standard errors need the size of the data: jl.Moments(..., n_samples=n).")
    n_free = int(_free_values(penalty, optimum).sum(axis=1).max())
    if n_free > MAX_PARAMETERS or (
        fitter.parametrization and n_free * data.moments.shape[1] > _MAX_BASIS
    ):
        raise InputError(f"The Hessian of {n_free} parameters is too large. Use bootstrap().")
    # Unseen spins count as seen here. What they take from the curvature is subtracted later.
    own, parameters = fitter.parametrization, optimum.parameters
    needs_target = fitter.method is None or own
    complete = expected_data(data, parameters, fitter.seed) if needs_target else data
    complete = dataclasses.replace(complete, n_hidden=0)
    constants, datasets = objective.build_objective(complete, fitter.method, penalty, False, own)
    datasets = jax.device_get(
        datasets._replace(tree=on_device(np.abs(parameters[:, data.graph.n_spins :])))
    )
    errors = []
    for k in range(len(data.size)):
        one = (data.subset([k]), fitter, penalty.subset([k]), optimum.subset([k]))
        dataset = jax.tree.map(lambda x, k=k: x[k], datasets)
        errors.append(_errors_of_one(*one, constants, dataset, n_free))
    return np.array(errors)
