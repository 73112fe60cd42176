"""What `fit` returns."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int8
from numpy.typing import ArrayLike

from jaxloop import plot
from jaxloop.analysis.sampling import sample
from jaxloop.data.moments import Moments
from jaxloop.engine.solver import solve
from jaxloop.errors import InputError, check_integer, warn
from jaxloop.graphs.graph import Graph, spin_names
from jaxloop.inverse.checks import likelihood, uncertainty
from jaxloop.inverse.checks.checking import FitCheck, check_fit
from jaxloop.inverse.checks.rates import RateCheck, check_rates
from jaxloop.inverse.datasets.dataset import (
    Dataset,
    column_order,
    load_data,
    make_dataset,
    rows_dataset,
    seen_shares,
    table_for,
)
from jaxloop.inverse.datasets.degeneracy import describe_degeneracy
from jaxloop.inverse.datasets.missing import expected_data
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.imputation import impute
from jaxloop.inverse.objectives.objective import Penalty
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.inverse.summary import summarize_fit
from jaxloop.io.files import format_csv, write_text
from jaxloop.io.writing import write
from jaxloop.methods.base import Method
from jaxloop.model import Ising, single_model
from jaxloop.monitor import Monitor
from jaxloop.numerics.seeds import Seed, concrete_seed, random_stream
from jaxloop.paths import PathLike
from jaxloop.text.summaries import show_in_notebook

_HELD_BACK = (
    "The couplings were limited, or a phase far from most rows would be more common than in the "
    "data. So the model's correlations are weaker than the data's; more hidden spins may help."
)


class Parameters(NamedTuple):
    """One value for each field and coupling of a `Fit`.

    Attributes:
        h: For the fields, of shape batch + (N,).
        J: For the couplings, of shape batch + (E,), in the order of the edges.
    """

    h: Float[np.ndarray, "*batch N"]
    J: Float[np.ndarray, "*batch E"]


class MomentValues(NamedTuple):
    """One value for each mean and pair moment of a `Fit`.

    Attributes:
        magnetization: For `<s_i>`, of shape batch + (N,).
        correlation: For `<s_i s_j>`, of shape batch + (E,), in the order of the edges.
    """

    magnetization: Float[np.ndarray, "*batch N"]
    correlation: Float[np.ndarray, "*batch E"]


class Trace(NamedTuple):
    """The loss and gradient of a `Fit` at each step; for Monte Carlo, at every 100th step.

    Attributes:
        loss: The penalized objective, of shape batch + (entries,). It is NaN for Monte Carlo, which
            has no cheap ln Z.
        gradient: The largest entry of its gradient, in the same shape.
    """

    loss: Float[np.ndarray, "*batch steps"]
    gradient: Float[np.ndarray, "*batch steps"]


class Fit:
    """A fitted model with its diagnostics, as `fit` returns it. Only `fit` constructs one.

    For a batch of data sets, the results have its shape, written batch below.

    Attributes:
        model: The fitted `Ising`, at beta = 1.
        method: The name of the method that ran, or "pseudolikelihood".
        converged: Whether the fit converged, of shape batch.
        ran_away: Whether an approximate likelihood proved unbounded or the solver failed, of shape
            batch. Such a fit has not converged.
        l1: The strength of the L1 penalty that was used, of shape batch. After "ebic", the one that
            proposed the couplings.
        l2: The strength of the L2 penalty that was used, of shape batch.
        trace: The `Trace` of the loss and the gradient.
        names: The N names of the spins, or else their indices.
        n_hidden: The number of hidden spins, which are the model's last.
    """

    _note, n_hidden = "", 0  # older pickles lack them

    def __init__(
        self, data: Dataset, fitter: Fitter, penalty: Penalty, optimum: Optimum, note: str = ""
    ) -> None:
        self._note = note
        # Pickles store the fitter as `_route`, and the optimum as `_outcome`.
        self._data, self._route, self._penalty, self._outcome = data, fitter, penalty, optimum
        self.model: Ising = likelihood.as_model(data.graph, optimum.parameters, data.batch)
        self.method: str = fitter.name
        self.converged: Bool[np.ndarray, "*batch"] = self._as_batch(optimum.converged)
        self.ran_away: Bool[np.ndarray, "*batch"] = self._as_batch(optimum.ran_away)
        self.l1: Float[np.ndarray, "*batch"] = self._as_batch(penalty.l1)
        self.l2: Float[np.ndarray, "*batch"] = self._as_batch(penalty.l2)
        self.trace: Trace = Trace(*(self._as_batch(x.T) for x in optimum.trace.swapaxes(0, 1)))
        self.names: Sequence[Hashable] = tuple(spin_names(data.graph))
        self.n_hidden = data.n_hidden

    def _as_batch(self, values: np.ndarray) -> Any:
        """Reshape the first axis, which has an entry for each data set, to the batch shape."""
        return values.reshape(self._data.batch + values.shape[1:])[()]

    def _split_spins_and_edges(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Split vectors of shape (D, N + E) into parts for spins and edges, in the batch shape."""
        return np.split(self._as_batch(vectors), [self._data.graph.n_spins], axis=-1)

    def _as_params(self, values: Float[np.ndarray, "D values"]) -> Any:
        """Give one number for each fitted value the structure of `params`."""
        if (parametrization := self._route.parametrization) is None:
            return Parameters(*self._split_spins_and_edges(values))
        return parametrization.unflatten(self._as_batch(values))

    @property
    def params(self) -> Any:
        """What was fitted: a pytree like `init` with `parametrize`, and else `Parameters(h, J)`.

        For a batch of data sets, each leaf starts with the batch's axes.
        """
        return self._as_params(self._outcome.values.copy())

    @functools.cached_property
    def _rate_check(self) -> RateCheck:
        """The comparison of the model's rates with the data's, which `fit` asks for at once."""
        return check_rates(self._data, self._route, self._outcome)

    @property
    def matches_rates(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the model stays in the data's phase and has their mean spins, of shape batch.

        A fit can converge and still fail this, above all by the pseudolikelihood or a formula.
        """
        return self._as_batch(self._rate_check.passed)

    @property
    def message(self) -> str:
        """How the fit ended, with advice if it failed, and how its penalty was chosen."""
        checked = vars(self).get("_rate_check")
        parts = (self._describe_convergence(), checked and checked.problem, self._note)
        return " ".join(filter(None, (*parts, _HELD_BACK * self._outcome.is_held_back)))

    def _describe_convergence(self) -> str:
        """Say in words whether the fit converged, and if not, why and what to try."""
        total, failed = np.size(self.converged), np.size(self.converged) - np.sum(self.converged)
        which = "The fit" if total == 1 else f"{failed} of {total} fits"
        if not failed:
            return f"Converged, by {self.method}."
        if self._outcome.cause:
            return f"{which} failed. {self._outcome.cause}"
        if np.any(self.ran_away) and not self._route.is_approximate:
            return f"{which} reached a model that is not finite. Change init, or lower the steps."
        if np.any(self.ran_away):
            return (
                f"{which} by {self.method} ran away or reached parameters where the solver fails: "
                "an approximate likelihood can be unbounded. "
                "The last sound parameters are returned. "
                "Use method='auto', 'mc' or 'pseudolikelihood', or an l2 penalty."
            )
        return (
            f"{which} by {self.method} did not converge. "
            "Raise max_iter, add an l2 penalty, or try float64 or another method. "
            "With an optimizer of your own, try another learning rate."
        )

    def _single_model(self, purpose: str) -> tuple[Ising, Graph]:
        """Give the model and its graph, or raise an `InputError` for a batch."""
        if self.model.batch_shape:
            raise InputError(f"{purpose} takes the fit of one data set, not a batch. Fit it alone.")
        return single_model(self.model, purpose)

    @functools.cached_property
    def data_moments(self) -> MomentValues:
        """The data's moments. Missing cells count with their expectation under the model."""
        data = expected_data(self._data, self._outcome.parameters, self._route.seed)
        return MomentValues(*self._split_spins_and_edges(data.moments))

    @functools.cached_property
    def model_moments(self) -> MomentValues:
        """The model's moments, by the fit's own method.

        After a pseudolikelihood fit or a formula they are from the default method of `solve`.
        """
        if self._outcome.moments is not None:
            return MomentValues(*self._split_spins_and_edges(self._outcome.moments))
        solution = solve(self.model)
        return MomentValues(np.asarray(solution.magnetization), np.asarray(solution.correlation))

    @property
    def moment_errors(self) -> MomentValues:
        """The model's moments minus the data's."""
        return MomentValues(*map(np.subtract, self.model_moments, self.data_moments))

    @property
    def binary_parameters(self) -> Parameters:
        """The parameters for x = (1 + s) / 2: P(x) is proportional to exp(sum h x + sum J x x)."""
        n_spins = self._data.graph.n_spins
        h, J = 2 * self._outcome.parameters[:, :n_spins], self._outcome.parameters[:, n_spins:]
        np.subtract.at(h.T, self._data.graph.edges, 2 * J.T[:, None])
        return Parameters(self._as_batch(h), self._as_batch(4 * J))

    def log_likelihood(
        self,
        samples: Any = None,
        method: str | Method | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> likelihood.LogLikelihood:
        """Compute the mean log-likelihood of new data, or of the fitted data.

        Args:
            samples: Data in any form that `fit` takes: one set, or one for each fit of a batch.
                Missing cells are summed over. None takes the fitted data with their weights.
            method: The method for ln Z. None is "auto", which gives its error too.
            weights: The weight of each row, of shape (..., n). For the fitted data they replace
                those of the fit. None weights new rows alike.

        Returns:
            A `LogLikelihood`, whose `value` has the shape batch.
        """
        data = self._data_to_compare(samples, weights)
        # On so large a model, `solve` would take minutes for a larger error than the fit's own.
        is_large = data.is_large and self._outcome.log_z is not None
        is_known = (
            is_large and method is None and np.all(self.converged) and np.all(self.matches_rates)
        )
        known = self._outcome.log_z if is_known else None
        return likelihood.log_likelihood(
            data, self._outcome.parameters, self._data.batch, method, known
        )

    def _data_to_compare(self, samples: Any, weights: ArrayLike | None) -> Dataset:
        """Give the `Dataset` to test the fit on: new samples, or else the fitted data.

        New `weights` replace those of the fit. It raises if the batch shapes do not match.
        """
        data = self._data
        if samples is not None:
            data = make_dataset(load_data(samples, data.levels), data.graph, weights, data.n_hidden)
        elif weights is not None:
            if data.spins is None:
                raise InputError("Weights go with samples. Moments are weighted already.")
            spins: Any = data.spins[0]
            if len(data.spins) > 1:
                spins = np.reshape(np.asarray(data.spins), (*data.batch, *spins.shape))
            data = rows_dataset(spins, data.graph, weights, data.counts, data.n_hidden)
        if data.batch not in ((), self._data.batch):
            raise InputError(
                f"The data have the batch shape {data.batch}, and the fit {self._data.batch}."
            )
        return data

    def check(
        self,
        samples: Any = None,
        *,
        weights: ArrayLike | None = None,
        n_samples: int = 100_000,
        seed: Seed = 0,
    ) -> FitCheck:
        """Compare a single model with data, in statistics that it was not fitted to.

        These are the distribution of the number of spins at +1, and the triple correlations.

        Args:
            samples: Rows in any form that `fit` takes. None takes the fitted ones. Missing cells
                are drawn from the model, which favours it.
            weights: The weight of each row, as in `log_likelihood`.
            n_samples: The number of states to draw from the model. Up to 16 spins are enumerated.
            seed: The seed of those states, and of the 5,000 triples if there are more.

        Returns:
            A `FitCheck`, whose `plot()` shows both.
        """
        data = self._data_to_compare(samples, weights)
        model = self._single_model("check")[0]
        count, seed = check_integer("n_samples", n_samples, 1), concrete_seed(seed)
        return check_fit(data, self._outcome.parameters, likelihood.pruned(model), count, seed)

    def impute(self, rows: Any, *, seed: Seed = 0) -> Float[np.ndarray, "... V"]:
        """Give each cell's probability of +1 under a single model, given its row's other cells.

        That fills in a missing cell, and for a seen one it is the prediction without that cell. It
        is exact for rows with few missing cells, and on narrow graphs. Other rows are sampled, with
        a warning that gives the errors.

        Args:
            rows: Rows in any form that `fit` takes, or a single row. NaN marks a missing cell.
            seed: The seed for the rows that are sampled.

        Returns:
            The probabilities, in the shape and the order of `rows`.

        Examples:
            >>> import numpy as np
            >>> import jaxloop as jl
            >>> samples = [[1, 1]] * 30 + [[-1, -1]] * 30 + [[1, -1]] * 10 + [[-1, 1]] * 10
            >>> print(jl.fit(samples).impute([[1, np.nan]]).round(2))
            [[0.5  0.75]]
        """
        self._single_model("impute")
        is_series = hasattr(rows, "to_frame")
        is_one_row = is_series or (
            isinstance(rows, list | tuple | np.ndarray | jax.Array) and np.ndim(rows[:1]) == 1
        )
        if is_one_row:
            rows = rows.to_frame().T.infer_objects() if is_series else np.asanyarray(rows)[None]
        loaded = load_data(rows, self._data.levels)
        if isinstance(loaded, Moments):
            raise InputError("impute needs rows, and these are moments.")
        cells = table_for(loaded, self._data.graph, self.n_hidden)[:]
        flat = cells.reshape(-1, cells.shape[-1])
        result = np.empty((len(flat), self._data.n_visible))
        order = column_order(loaded, self._data.graph)
        result[:, order] = impute(
            self._data, self._outcome.parameters[0], flat, concrete_seed(seed)
        )
        return result[0] if is_one_row else result.reshape(*cells.shape[:-1], -1)

    def sample(self, n_samples: int = 1000, *, seed: Seed = 0) -> Int8[np.ndarray, "*batch n V"]:
        """Draw new rows from the model, without its hidden spins.

        Args:
            n_samples: The number of rows.
            seed: The seed of the noise: an integer or a JAX key.

        Returns:
            States of +-1 in int8, of shape batch + (n_samples, columns).
        """
        model = self.model if self._data.batch else likelihood.pruned(self.model)
        return np.asarray(sample(model, 1.0, n_samples, seed=seed))[..., : self._data.n_visible]

    def network(self) -> Ising:
        """Give a single model with only its non-zero couplings, as `l1` selects them.

        Returns:
            The same distribution, whose `graph` is the selected network with the names of the
            spins. `interop.to_networkx` takes it.
        """
        return likelihood.pruned(self._single_model("network")[0])

    def standard_errors(self) -> Any:
        """Estimate how much the fitted parameters would vary over repeated data sets.

        This comes from the Hessian, less the information in unseen spins, for up to 10,000 free
        parameters. Unless the model matches the data's moments by their likelihood, it is the
        sandwich estimate. The bias from a penalty or an approximate method is no part of it.

        Returns:
            The errors in the structure of `params`: without `parametrize`, `Parameters(h, J)` of
            shapes batch + (N,) and batch + (E,). They are NaN for what is held fixed, as by `l1`.
            With a warning, they are NaN for parameters that the model leaves undetermined, and all
            NaN if the Hessian is not positive.
        """
        inputs = (self._data, self._route, self._penalty, self._outcome)
        return self._as_params(uncertainty.standard_errors(*inputs))

    def bootstrap(
        self, n_resamples: int = 100, seed: Seed = 0, *, progress: bool | None = None
    ) -> "Fit":
        """Fit again to resampled rows, in one batch.

        This needs the samples of one data set. The fits use an l2 of at least 1 / n, and keep the
        penalty or the couplings that were selected.

        Args:
            n_resamples: The number of resampled data sets, at least 2.
            seed: The seed of the resampling.
            progress: Whether to show a progress bar. None shows one in a terminal or a notebook,
                once the job has run a little.

        Returns:
            A `Fit` with the batch shape (n_resamples,). Its `model.J.std(axis=0)` estimates the
            error of J.
        """
        data, count = self._data, check_integer("n_resamples", n_resamples, 2)
        if data.batch or data.spins is None:
            raise InputError("The bootstrap needs the samples of one data set.")
        degenerate, causes = describe_degeneracy(data, seen_shares(data) > 0)
        is_own = self._route.parametrization is not None
        if degenerate.any() and not is_own:
            warn(
                f"No resample can show what the data lack, so the spread is too small for {causes}."
            )
        repeats, rng = data.repeats(0), random_stream(seed, "bootstrap")
        # Each observation is drawn with the same probability, and keeps its importance weight.
        weights = rng.multinomial(round(repeats.sum()), repeats / repeats.sum(), count)
        weights = weights * data.rows(0)[1] / np.maximum(repeats, 1)
        if not weights.any(axis=1).all():
            raise InputError("Too few rows have any weight to be resampled.")
        copies = np.zeros(count, int)
        data = data.subset(copies).with_rows(data.spins, weights / weights.sum(axis=1)[:, None])
        # A resample may lack a rare state, and would then have no finite fit.
        l2 = np.maximum(self.l2, data.resolution * (not is_own))
        penalty = self._penalty.subset(copies)._replace(l2=l2)
        # From any other start, hidden spins could change places, and factors their signs.
        start = self._outcome.values[copies] if is_own or self.n_hidden else None
        with Monitor(progress) as monitor:
            optimum = self._route.fit_parameters(data, penalty, monitor, start, is_final=True)
        return conclude_fit(data, self._route, penalty, optimum, checks_rates=False)

    def save(self, path: PathLike) -> None:
        """Write the model, for `jl.read` and `jaxloop solve`.

        Args:
            path: The file. Its suffix chooses the format, as in `write`.
        """
        write(self.model, path)

    def to_csv(self, path: PathLike) -> None:
        """Write a table of the parameters of a single fit, for spins +-1 and for 0/1.

        Args:
            path: The CSV file. A row without a second spin is a field.
        """
        graph = self._single_model("to_csv")[1]
        pairs = [(name, "") for name in self.names]
        pairs += [(self.names[i], self.names[j]) for i, j in graph.edges.tolist()]
        columns = (self._outcome.parameters[0], np.concatenate(self.binary_parameters))
        rows = [(*pair, *map(float, x)) for pair, *x in zip(pairs, *columns, strict=True)]
        write_text(path, format_csv([("spin", "other_spin", "value", "value_binary"), *rows]))

    def plot_moments(self, ax: Any = None) -> Any:
        """Plot the model's moments against the data's.

        Args:
            ax: The matplotlib axes to draw into. None makes a new figure.

        Returns:
            The axes.
        """
        return plot.moments(self.data_moments, self.model_moments, ax)

    def plot_couplings(self, ax: Any = None) -> Any:
        """Draw the matrix of couplings of a single fit.

        Args:
            ax: The matplotlib axes to draw into. None makes a new figure.

        Returns:
            The axes.
        """
        return plot.couplings(self.model, ax)

    def __repr__(self) -> str:
        flags = (
            f"{np.sum(self.converged)}/{np.size(self.converged)}"
            if self._data.batch
            else self.converged
        )
        return f"Fit({self.model!r}, method={self.method!r}, converged={flags})"

    def __str__(self) -> str:
        """Say how the fit ended, and list its strongest couplings."""
        is_parametrized = self._route.parametrization is not None
        return summarize_fit(self, self._data, self._penalty, is_parametrized)

    _repr_pretty_ = show_in_notebook


def conclude_fit(
    data: Dataset,
    fitter: Fitter,
    penalty: Penalty,
    optimum: Optimum,
    note: str = "",
    proposing_l1: np.ndarray | None = None,
    checks_rates: bool = True,
) -> Fit:
    """Build the `Fit` that the user gets, and warn if any model failed to converge or to match.

    `note` says how the penalty was chosen. `proposing_l1` is the strength that proposed the
    couplings which the EBIC selected. It is shown as `Fit.l1`, although the final fit has no L1
    penalty.
    """
    result = Fit(data, fitter, penalty, optimum, note)
    if proposing_l1 is not None:
        result.l1 = proposing_l1.reshape(data.batch)[()]
    matches = not checks_rates or np.all(result.matches_rates)
    if not (matches and optimum.converged.all()):
        warn(result.message)
    return result
