"""The likelihood of data under fitted models."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxloop.engine.solver import solve
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.inverse.chains import LogZ
from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.datasets.missing import complete_rows, log_weights_and_fields
from jaxloop.inverse.objectives.hidden import hidden_graph
from jaxloop.methods.auto.costs import needs_sampling
from jaxloop.methods.base import Method
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising

# The noise of single rows averages out, so each of many gets a short run.
_MANY_ROWS, _FOR_MANY_ROWS = 64, MonteCarlo(chains=8, sweeps=200, burn_in=100, tol=1.0)


class LogLikelihood(NamedTuple):
    """The likelihood of data under a `Fit`, and how its ln Z was obtained.

    For a single fit, `float()` of it is its `value`.

    Attributes:
        value: The mean of ln P over the rows, of shape batch.
        log_z_method: The name of the method that gave ln Z.
        log_z_error: The error of `value` from ln Z and from any sampled sums over unseen spins, of
            shape batch; None for a named method without errors.
        converged: Whether that method converged, of shape batch.
    """

    value: Float[np.ndarray, "*batch"]
    log_z_method: str
    log_z_error: Float[np.ndarray, "*batch"] | None
    converged: Bool[np.ndarray, "*batch"]

    def __float__(self) -> float:
        return float(self.value)


def as_model(graph: Graph, parameters: np.ndarray, batch: tuple[int, ...]) -> Ising:
    """Build the `Ising` of this batch shape from vectors that hold h and then J."""
    h, J = np.split(parameters.reshape(*batch, -1), [graph.n_spins], axis=-1)
    return Ising(graph, J, h)


def pruned(model: Ising) -> Ising:
    """Give a single model on the graph of only its non-zero couplings."""
    graph, J = model.graph, np.asarray(model.J)
    if J.all():
        return model
    return Ising(Graph(graph.n_spins, graph.edges[J != 0], graph.labels), J[J != 0], model.h)


class MeanLogWeights(NamedTuple):
    """The mean of ln P + ln Z over the rows of each data set, with unseen spins summed over."""

    value: Float[np.ndarray, " D"]
    error: Float[np.ndarray, " D"]  # from the rows whose sums were not listed
    converged: Bool[np.ndarray, " D"]


def _solved_log_weights(
    data: Dataset, parameters: np.ndarray, spins: np.ndarray, method: str | Method | None
) -> tuple[np.ndarray, ...]:
    """Give each row's log weight, error and flag, from ln Z of the model of its unseen spins."""
    graph, n_visible, cells = data.graph, data.n_visible, np.nan_to_num(spins)
    h, J = np.split(parameters, [graph.n_spins])
    model = Ising(graph, J, h, clamped=cells)
    if not np.isnan(spins[:, :n_visible]).any():
        inner, edges = hidden_graph(graph, data.n_hidden)
        of_visible, fields = log_weights_and_fields(
            graph, parameters, cells, np.zeros(len(h), bool)
        )
        model, method = Ising(inner, J[edges], fields[:, n_visible:], -of_visible), None
    if (
        method is None
        and len(spins) >= _MANY_ROWS
        and needs_sampling(single_graph(model.graph, "fit"))
    ):
        method = _FOR_MANY_ROWS
    solution = solve(model, 1.0, method or "auto")
    error = np.zeros(len(spins)) if solution.log_z_error is None else solution.log_z_error
    return np.asarray(solution.log_z), np.asarray(error), np.asarray(solution.converged)


def mean_log_weights(
    data: Dataset, parameters: np.ndarray, method: str | Method | None
) -> MeanLogWeights:
    """Compute the mean log weight of each data set's rows under its row of `parameters`.

    Missing cells and hidden spins are listed where they are few, and else summed by `method`.
    """
    value = (parameters * data.moments).sum(axis=1)
    error, converged = np.zeros(len(value)), np.ones(len(value), bool)
    for index, x in enumerate(parameters if data.incomplete else []):
        spins, weights = data.rows(index % len(data.size))
        spins, weights = spins[weights > 0], weights[weights > 0]
        filled = complete_rows(data, x, spins, None)
        if (rest := filled.sampled).any():
            filled.log_weight[rest], errors, flags = _solved_log_weights(
                data, x, spins[rest], method
            )
            error[index], converged[index] = np.linalg.norm(weights[rest] * errors), flags.all()
        value[index] = weights @ filled.log_weight
    return MeanLogWeights(value, error, converged)


def log_likelihood(
    data: Dataset,
    parameters: np.ndarray,
    batch: tuple[int, ...],
    method: str | Method | None,
    known: LogZ | None = None,
) -> LogLikelihood:
    """Compute the mean log-likelihood of each data set under its row of `parameters`.

    Missing cells and hidden spins are summed over. ln Z comes from `method`, where None is "auto",
    unless it is `known` from the chains that tested the fit.
    """
    value, error, converged = (x.reshape(batch) for x in mean_log_weights(data, parameters, method))
    if known is not None:
        log_z, its_error = (x.reshape(batch) for x in known)
        return LogLikelihood(
            (value - log_z)[()], "mc", np.hypot(its_error, error)[()], converged[()]
        )
    whole = as_model(data.graph, parameters, batch)
    # A named method may need the shape of the whole graph.
    solution = solve(whole if batch or method else pruned(whole), 1.0, method or "auto")
    has_error = solution.log_z_error is not None
    return LogLikelihood(
        (value - np.asarray(solution.log_z, float))[()],
        solution.method.name,
        np.hypot(np.asarray(solution.log_z_error, float), error)[()] if has_error else None,
        (np.asarray(solution.converged) & converged)[()],
    )
