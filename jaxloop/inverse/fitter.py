"""`Fitter`, which finds a start for a fit and runs the optimizer that suits its method and data."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxloop.errors import InputError, check_integer, check_number
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.datasets.dataset import Dataset, negligible_gradient, pair_probabilities
from jaxloop.inverse.datasets.missing import can_be_listed
from jaxloop.inverse.instant import FORMULAS, invert_data
from jaxloop.inverse.objectives import objective
from jaxloop.inverse.objectives.objective import Penalty
from jaxloop.inverse.optimizers import expectation, persistent, screening
from jaxloop.inverse.optimizers.descent import FEW_PARAMETERS, Limits, Optimum, descend
from jaxloop.methods import METHODS, as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.auto.default import choose_route
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.planar.planar import Planar
from jaxloop.methods.route import Goal
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops
from jaxloop.methods.tree.on_tree import OnTree
from jaxloop.model import Ising
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import float_dtype
from jaxloop.request import checked_request

PSEUDOLIKELIHOOD = "pseudolikelihood"
_MAX_STEPS, _MAX_STAGES = 2000, 4
_ROUGH_TOL, _ROUGH_STEPS = 1e-3, 300
# The pseudolikelihood visits every completion of the missing cells in every step, so it may list
# only this share of the usual number.
_LISTED_SHARE = 1 / 8
# CL's ln Z has a kink at J = 0. A coupling this close to zero, with at most this slope, lies on it.
_KINK, _KINK_SLOPE = 5e-3, 2e-2


def choose_method(method: str | Method, graph: Graph, seed: int) -> BuiltIn | None:
    """Give the method for the likelihood's ln Z, or None for the kinds of fit that need none."""
    if isinstance(method, str) and method in (PSEUDOLIKELIHOOD, "pl", *FORMULAS):
        return None
    if isinstance(method, str) and method not in METHODS:
        names = ", ".join([PSEUDOLIKELIHOOD, *FORMULAS, *sorted(METHODS)])
        raise InputError(f"Unknown method {method!r}. Choose one of: {names}.")
    if isinstance(method, str) and method == "mc":
        return MonteCarlo(seed=seed)
    asked = as_method(method)
    if isinstance(asked, Planar):
        raise InputError("A fit has fields, and 'planar' needs zero field. Use method='auto'.")
    if not isinstance(asked, Auto):
        return asked
    goal = Goal(asked.target, seed if isinstance(method, str) else asked.seed, "fit")
    return as_method(choose_route(checked_request(Ising(graph, 0.0), 1.0), goal).method)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """The checked options of a fit, with the steps that take data to fitted parameters."""

    method: BuiltIn | None  # for ln Z; None for the pseudolikelihood or a formula
    optimizer: Any
    tol: float | None
    max_iter: int | None
    seed: int
    formula: str | None = None  # "nmf", "tap" or "bethe", for an inversion in closed form

    @property
    def name(self) -> str:
        """The name of the formula or of the method for ln Z, or else "pseudolikelihood"."""
        return self.formula or (PSEUDOLIKELIHOOD if self.method is None else self.method.name)

    @property
    def is_approximate(self) -> bool:
        """Whether ln Z comes from an approximation other than the MPS or Monte Carlo.

        The objective may then be unbounded although the data are not degenerate.
        """
        return not isinstance(self.method, Exact | BoundaryMPS | MonteCarlo | None)

    @property
    def is_sampled(self) -> bool:
        """Whether the model's moments, and so the gradient, come from Monte Carlo."""
        return isinstance(self.method, MonteCarlo)

    @property
    def tolerance(self) -> float:
        """The gradient at convergence: `tol`, or the default for the method and the precision."""
        default = 1e-6 if float_dtype() == np.float64 else 1e-4
        return self.tol or (persistent.DEFAULT_TOL if self.is_sampled else default)

    def fit_parameters(
        self,
        data: Dataset,
        penalty: Penalty,
        monitor: Monitor,
        start: np.ndarray | None = None,
    ) -> Optimum:
        """Fit h and J to each data set under the given penalty.

        Without a `start`, it begins at independent spins, and a likelihood of rows is warm-started
        by a rough fit of the pseudolikelihood. A `start`, of shape (D, N + E), is the previous
        point on a path of penalties. Speed matters more there than the last digits, so the descent
        stops right at the tolerance.
        """
        if self.formula:
            return invert_data(data, self.formula, penalty.l2)
        if self.method is None and data.spins is None:
            raise InputError(
                "The pseudolikelihood needs samples, and these are moments. Use 'auto'."
            )
        if start is not None:
            return self._fit_from(data, penalty, start, monitor, is_rough=True)
        m = data.moments[:, : data.graph.n_spins] * (1 - np.minimum(data.resolution[:, None], 0.5))
        start = np.pad(
            np.arctanh(np.clip(m, -1 + 1e-9, 1 - 1e-9)), ((0, 0), (0, data.graph.n_edges))
        )
        data = data.merged()
        if self.method is not None and data.spins is not None:
            # The pseudolikelihood counts each coupling twice, so its penalty is doubled.
            doubled = penalty._replace(
                l1=2 * penalty.l1, l2=np.maximum(2 * penalty.l2, data.resolution)
            )
            warm_up = rough_fitter(None, data, self.seed)
            start = warm_up._fit_from(data, doubled, start, monitor, is_rough=True).parameters
        return self._fit_from(data, penalty, start, monitor)

    def _fit_from(
        self,
        data: Dataset,
        penalty: Penalty,
        start: np.ndarray,
        monitor: Monitor,
        is_rough: bool = False,
    ) -> Optimum:
        """Minimise the objective from `start`, by Monte Carlo, by EM or by a plain descent.

        EM (expectation maximisation) is for data with missing cells. With `is_rough`, a descent
        stops as soon as it meets the tolerance.
        """
        start = start if penalty.free is None else np.where(penalty.free, start, 0)
        steps = self.max_iter or (persistent.DEFAULT_STEPS if self.is_sampled else _MAX_STEPS)
        enough = negligible_gradient(data) if start.shape[1] > FEW_PARAMETERS else 0
        coupling = self._coupling_limit(data, start)
        limits = Limits(self.tolerance, steps, coupling, np.inf if is_rough else enough)
        if isinstance(self.method, MonteCarlo):
            return persistent.descend_with_chains(
                data, self.method, penalty, start, self.optimizer, limits, monitor
            )

        def maximize(complete: Dataset, start: np.ndarray, is_noisy: bool) -> Optimum:
            noise = max(limits.tol, negligible_gradient(data) / 2)
            goal = limits._replace(tol=noise, enough=noise) if is_noisy else limits
            return self._fit_complete_data(complete, penalty, start, goal, monitor)

        if not data.incomplete:
            return maximize(data, start, False)
        is_warm_up = is_rough and self.method is None
        if not is_warm_up and can_be_listed(data, _LISTED_SHARE if self.method is None else 1):
            return expectation.em_by_listing(data, start, maximize, self.tolerance, monitor)
        return expectation.em_by_sampling(data, start, maximize, self.seed, is_warm_up, monitor)

    def _coupling_limit(self, data: Dataset, start: np.ndarray) -> np.ndarray:
        """Give, for each data set, the |J| beyond which its fit counts as having run away.

        It is well above what `start`, or any pair of spins taken alone, suggests. It is infinite
        unless the method is approximate.
        """
        if not self.is_approximate:
            return np.full(len(start), np.inf)
        logs = np.log(
            np.maximum(pair_probabilities(data.graph, data.moments), data.resolution[:, None] / 2)
        )
        of_isolated_pairs = (logs[0] - logs[1] - logs[2] + logs[3]) / 4
        hints = np.concatenate([of_isolated_pairs, start[:, data.graph.n_spins :]], axis=1)
        return 0.5 + 1.5 * np.abs(hints).max(axis=1, initial=0)

    def _fit_complete_data(
        self,
        data: Dataset,
        penalty: Penalty,
        start: np.ndarray,
        limits: Limits,
        monitor: Monitor,
    ) -> Optimum:
        """Build the objective of data without missing cells, and descend on it from `start`."""
        constants, datasets = objective.build_objective(
            data, self.method, penalty, self.optimizer is None
        )
        if self.method is None and self.optimizer is None and screening.pays_off(penalty, data):
            return screening.descend_screened(constants, datasets, start, limits, monitor)
        if not isinstance(self.method, OnTree):
            return descend(constants, datasets, start, self.optimizer, limits, monitor)
        return self._descend_in_stages(constants, datasets, start, limits, monitor)

    def _descend_in_stages(
        self,
        constants: Any,
        datasets: Any,
        start: np.ndarray,
        limits: Limits,
        monitor: Monitor,
    ) -> Optimum:
        """Run a few descents in a row for a method on a spanning tree, and give the best result.

        The tree is fixed within a stage. It is chosen from the couplings of `start`, and once more
        from those of the first stage. If CL then stalls, later stages hold its tiny couplings at 0.
        """
        n_spins, lasso, best, traces = datasets.centre.shape[1], datasets.lasso, None, []
        pinned = np.zeros(start.shape, bool)
        for stage in range(_MAX_STAGES):
            if stage < 2:
                J = np.abs(start[:, n_spins:])
                tree = np.where(J.any(axis=1, keepdims=True), J, datasets.tree)
                datasets = datasets._replace(tree=objective.on_device(tree))
            datasets = datasets._replace(lasso=lasso + objective.on_device(pinned))
            optimum = descend(
                constants, datasets, np.where(pinned, 0, start), self.optimizer, limits, monitor
            )
            traces.append(optimum.trace)
            slope = np.where(pinned, np.abs(optimum.moments - np.asarray(datasets.target)), 0)
            optimum = optimum._replace(
                converged=optimum.converged & (slope.max(axis=1) <= _KINK_SLOPE)
            )
            best = optimum if best is None else _merge_stages(best, optimum)
            start = optimum.parameters
            if (stage and (best.converged | best.ran_away).all()) or monitor.must_stop():
                break
            # CL's optimum may lie on its kink at J = 0, where no gradient vanishes.
            if stage and isinstance(self.method, CorrelatedLoops):
                stalled = ~(optimum.converged | optimum.ran_away)
                pinned[:, n_spins:] |= stalled[:, None] & (np.abs(start[:, n_spins:]) < _KINK)
        assert best is not None
        return best._replace(trace=np.concatenate(traces))


def checked_fitter(
    method: str | Method, graph: Graph, optimizer: Any, tol: Any, max_iter: Any, seed: int
) -> Fitter:
    """Check the options of `fit`, choose its method, and return both as a `Fitter`."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must come from optax, such as optax.adam(0.01); got {optimizer!r}."
        )
    fitter = Fitter(
        choose_method(method, graph, seed),
        optimizer,
        None if tol is None else check_number("tol", tol, 1e-15),
        None if max_iter is None else check_integer("max_iter", max_iter, 1),
        seed,
        method if isinstance(method, str) and method in FORMULAS else None,
    )
    if fitter.is_sampled and optimizer is not None:
        persistent.check_optimizer(optimizer)
    if isinstance(method, Auto) and tol is None:
        # The gradient is the error of the moments. A sampled fit holds its RMS to tol / 2.
        tol = 2 * method.target if fitter.is_sampled else min(fitter.tolerance, method.target)
        return dataclasses.replace(fitter, tol=tol)
    return fitter


def rough_fitter(method: BuiltIn | None, data: Dataset, seed: int) -> Fitter:
    """Make a `Fitter` with a loose tolerance and few steps, for warm starts and trial fits."""
    return Fitter(method, None, min(_ROUGH_TOL, negligible_gradient(data)), _ROUGH_STEPS, seed)


def _merge_stages(old: Optimum, new: Optimum) -> Optimum:
    """Merge the results of an earlier and a later stage, by choosing one for each data set.

    The later is taken, unless only the earlier converged or both ran away. The result's `trace` is
    only a placeholder.
    """
    keeps_old = (old.converged & ~new.converged) | (old.ran_away & new.ran_away)

    def pick(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.where(keeps_old, earlier.T, later.T).T

    both = (x._replace(trace=keeps_old, cause=keeps_old) for x in (old, new))
    return jax.tree.map(pick, *both)._replace(cause="")
