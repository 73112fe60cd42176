"""What `fit` returns."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxloop import plot
from jaxloop.engine.solver import solve
from jaxloop.errors import InputError, check_integer, warn
from jaxloop.graphs.graph import spin_names
from jaxloop.inverse import likelihood, uncertainty
from jaxloop.inverse.dataset import Dataset, load_data, make_dataset
from jaxloop.inverse.descent import Outcome
from jaxloop.inverse.missing import expected_data
from jaxloop.inverse.objective import Penalty
from jaxloop.inverse.routes import Route
from jaxloop.io.files import PathLike, format_csv, write_text
from jaxloop.io.models import write
from jaxloop.methods.base import Method
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import random_stream
from jaxloop.text.progress import progress_bar


class Parameters(NamedTuple):
    h: Float[np.ndarray, "*batch N"]
    J: Float[np.ndarray, "*batch E"]


class MomentValues(NamedTuple):
    magnetization: Float[np.ndarray, "*batch N"]
    correlation: Float[np.ndarray, "*batch E"]


class Trace(NamedTuple):
    loss: Float[np.ndarray, "*batch steps"]  # NaN for Monte Carlo, which has no cheap ln Z
    gradient: Float[np.ndarray, "*batch steps"]  # its largest entry


class Fit:
    """A fitted `model` at beta = 1. For a batch of data sets, results have its shape."""

    def __init__(self, data: Dataset, route: Route, penalty: Penalty, outcome: Outcome) -> None:
        self._data, self._route, self._penalty, self._outcome = data, route, penalty, outcome
        self.model: Ising = likelihood.as_model(data.graph, outcome.parameters, data.batch)
        self.method: str = route.name
        self.converged: Bool[np.ndarray, "*batch"] = self._shaped(outcome.converged)
        self.ran_away: Bool[np.ndarray, "*batch"] = self._shaped(outcome.ran_away)
        self.l1, self.l2 = map(self._shaped, penalty)
        self.trace = Trace(*(self._shaped(x.T) for x in outcome.trace.swapaxes(0, 1)))
        self.names: Sequence[Hashable] = tuple(spin_names(data.graph))

    def _shaped(self, values: np.ndarray) -> Any:
        return values.reshape(self._data.batch + values.shape[1:])[()]

    def _split(self, vectors: np.ndarray) -> list[np.ndarray]:
        return np.split(self._shaped(vectors), [self._data.graph.n_spins], axis=-1)

    @property
    def message(self) -> str:
        """How the fit ended, with advice if it failed."""
        total, failed = np.size(self.converged), np.size(self.converged) - np.sum(self.converged)
        which = "The fit" if total == 1 else f"{failed} of {total} fits"
        if not failed:
            return f"Converged, by {self.method}."
        if np.any(self.ran_away):
            return (
                f"{which} by {self.method} ran away or reached parameters where the solver fails: "
                "an approximate likelihood can be unbounded. "
                "The last sound parameters are returned. "
                "Use method='auto', 'mc' or 'pseudolikelihood', or an l2 penalty."
            )
        return (
            f"{which} by {self.method} did not converge. "
            "Raise max_iter, add an l2 penalty, or try float64 or another method."
        )

    @functools.cached_property
    def data_moments(self) -> MomentValues:
        """Missing cells count with their expectation under the fitted model."""
        data = self._data
        if data.incomplete:
            data = expected_data(data, self._outcome.parameters, self._route.seed)[0]
        return MomentValues(*self._split(data.moments))

    @functools.cached_property
    def model_moments(self) -> MomentValues:
        """By the fit's own method; after a pseudolikelihood fit, exact or by Monte Carlo."""
        if self._outcome.moments is not None:
            return MomentValues(*self._split(self._outcome.moments))
        solution = solve(self.model, 1.0, likelihood.reference_method(self._data.graph))
        return MomentValues(np.asarray(solution.magnetization), np.asarray(solution.correlation))

    @property
    def moment_errors(self) -> MomentValues:
        """Model minus data."""
        return MomentValues(*map(np.subtract, self.model_moments, self.data_moments))

    @property
    def binary_parameters(self) -> Parameters:
        """For x = (1 + s) / 2: P(x) is proportional to exp(sum h x + sum J x x)."""
        n_spins = self._data.graph.n_spins
        h, J = 2 * self._outcome.parameters[:, :n_spins], self._outcome.parameters[:, n_spins:]
        np.subtract.at(h.T, self._data.graph.edges, 2 * J.T[:, None])
        return Parameters(self._shaped(h), self._shaped(4 * J))

    def log_likelihood(
        self,
        samples: Any = None,
        method: str | Method | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> likelihood.LogLikelihood:
        """The mean log-likelihood of new data, or of the fitted data.

        By default ln Z is exact where that is cheap, and otherwise from the MPS or Monte Carlo.
        """
        data = self._data
        if samples is not None:
            data = make_dataset(load_data(samples), data.graph, weights)
            if data.batch not in ((), self._data.batch):
                raise InputError(
                    f"The data have the batch shape {data.batch}, and the fit {self._data.batch}."
                )
        return likelihood.log_likelihood(data, self._outcome.parameters, self._data.batch, method)

    def standard_errors(self) -> Parameters:
        """From the Hessian. They are NaN for the couplings that L1 holds at zero."""
        inputs = (self._data, self._route, self._penalty, self._outcome.parameters)
        return Parameters(*self._split(uncertainty.standard_errors(*inputs)))

    def bootstrap(
        self, n_resamples: int = 100, seed: int = 0, *, progress: bool | None = None
    ) -> "Fit":
        """One batch of fits to resampled rows: .model.J.std(axis=0) estimates the error of J."""
        data, count = self._data, check_integer("n_resamples", n_resamples, 2)
        if data.batch or data.spins is None:
            raise InputError("The bootstrap needs the samples of one data set.")
        size, rng = round(data.size[0]), random_stream(seed, "bootstrap")
        weights = rng.multinomial(size, data.rows(0)[1], count) / size
        sizes, resolutions = np.repeat([data.size, data.resolution], count, axis=1)
        data = dataclasses.replace(
            data, batch=(count,), size=sizes, resolution=resolutions
        ).with_rows(data.spins, weights)
        # A resample may lack a rare state, and would then have no finite fit.
        penalty = Penalty(np.repeat(self.l1, count), np.maximum(self.l2, data.resolution))
        with progress_bar(progress, None, "step") as bar:
            return conclude_fit(
                data, self._route, penalty, self._route.fit_parameters(data, penalty, bar.update)
            )

    def save(self, path: PathLike) -> None:
        """Write the model, for `jl.read` and `jaxloop solve`. The suffix chooses the format."""
        write(self.model, path)

    def to_csv(self, path: PathLike) -> None:
        """A table of the parameters in both bases. A row without a second spin is a field."""
        graph = single_model(self.model, "to_csv")[1]
        pairs = [(name, "") for name in self.names]
        pairs += [(self.names[i], self.names[j]) for i, j in graph.edges.tolist()]
        columns = (self._outcome.parameters[0], np.concatenate(self.binary_parameters))
        rows = [(*pair, *map(float, x)) for pair, *x in zip(pairs, *columns, strict=True)]
        write_text(path, format_csv([("spin", "other_spin", "value", "value_binary"), *rows]))

    def plot_moments(self, ax: Any = None) -> Any:
        """The model's moments against the data's."""
        return plot.moments(self.data_moments, self.model_moments, ax)

    def plot_couplings(self, ax: Any = None) -> Any:
        return plot.couplings(self.model, ax)

    def __repr__(self) -> str:
        flags = (
            f"{np.sum(self.converged)}/{np.size(self.converged)}"
            if self._data.batch
            else self.converged
        )
        return f"Fit({self.model!r}, method={self.method!r}, converged={flags})"


def conclude_fit(data: Dataset, route: Route, penalty: Penalty, outcome: Outcome) -> Fit:
    result = Fit(data, route, penalty, outcome)
    if not outcome.converged.all():
        warn(result.message)
    return result
