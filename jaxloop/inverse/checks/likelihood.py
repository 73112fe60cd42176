"""The likelihood of data under fitted models."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxloop.engine.solver import log_z, solve
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.datasets.missing import complete_rows
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.seeds import random_stream


class LogLikelihood(NamedTuple):
    """The likelihood of data under a `Fit`, and how its ln Z was obtained.

    For a single fit, `float()` of it is its `value`.

    Attributes:
        value: The mean of ln P over the rows, of shape batch.
        log_z_method: The name of the method that gave ln Z.
        log_z_error: The error of ln Z, of shape batch; None for a named method without errors.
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


def log_likelihood(
    data: Dataset, parameters: np.ndarray, batch: tuple[int, ...], method: str | Method | None
) -> LogLikelihood:
    """Compute the mean log-likelihood of each data set under its row of `parameters`.

    Missing cells are summed over. ln Z comes from `method`, where None is "auto".
    """
    graph, whole = data.graph, as_model(data.graph, parameters, batch)
    # A named method may need the shape of the whole graph.
    solution = solve(whole if batch or method else pruned(whole), 1.0, method or "auto")
    method = method or "auto"
    means = (parameters * data.moments).sum(axis=1)
    for index, x in enumerate(parameters if data.incomplete else []):
        spins, weights = data.rows(index % len(data.size))
        filled = complete_rows(graph, x, spins, random_stream(0, "gaps"))
        if filled.sampled.any():
            clamped = np.nan_to_num(spins[filled.sampled])
            model = Ising(graph, x[graph.n_spins :], x[: graph.n_spins], clamped=clamped)
            filled.log_weight[filled.sampled] = log_z(model, 1.0, method)
        means[index] = weights @ filled.log_weight
    return LogLikelihood(
        (means.reshape(batch) - np.asarray(solution.log_z, float))[()],
        solution.method.name,
        None if solution.log_z_error is None else np.asarray(solution.log_z_error, float)[()],
        np.asarray(solution.converged)[()],
    )
