"""From a data set to parameters: warm start, stages, and the rounds for missing cells."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, count_loops
from jaxloop.inverse import objective, persistent
from jaxloop.inverse.dataset import Dataset, pair_cells
from jaxloop.inverse.descent import Limits, Outcome, descend
from jaxloop.inverse.missing import expected_data
from jaxloop.inverse.objective import Penalty
from jaxloop.methods import METHODS, as_method, resolve
from jaxloop.methods.auto import Auto
from jaxloop.methods.auto.by_graph import exact_is_cheap, suits_mps
from jaxloop.methods.base import Method
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.numerics.arrays import float_dtype

PSEUDOLIKELIHOOD = "pseudolikelihood"
# A fit solves the model hundreds of times, so it affords less than one `solve` does.
_EXACT_COST = 2**24
_MAX_STEPS, _MAX_STAGES = 2000, 4
_MAX_ROUNDS, _SAMPLED_ROUNDS = 200, 40
# A coupling this close to zero, with at most this slope, lies on CL's kink.
_KINK, _KINK_SLOPE = 5e-3, 2e-2


def choose_method(method: str | Method, graph: Graph, seed: int) -> BlockMethod | None:
    """None stands for the pseudolikelihood."""
    if isinstance(method, str) and method in (PSEUDOLIKELIHOOD, "pl"):
        return None
    if isinstance(method, str) and method not in METHODS:
        raise InputError(
            f"Unknown method {method!r}. Choose one of: {', '.join([PSEUDOLIKELIHOOD, *METHODS])}."
        )
    if isinstance(method, str) and method == "mc":
        return MonteCarlo(seed=seed)
    if not isinstance(as_method(method), Auto):
        return resolve(method, graph)
    if exact_is_cheap(graph, _EXACT_COST):
        return Exact()
    if count_loops(graph) == 0:
        return SpanningTree()
    return BoundaryMPS(bond_dim=8) if suits_mps(graph) else MonteCarlo(seed=seed)


@dataclasses.dataclass(frozen=True)
class Route:
    method: BlockMethod | None
    optimizer: Any
    tol: float | None
    max_iter: int | None
    seed: int

    @property
    def name(self) -> str:
        return PSEUDOLIKELIHOOD if self.method is None else self.method.name

    @property
    def is_approximate(self) -> bool:
        """Whether the objective may be unbounded although the data are not degenerate."""
        return not isinstance(self.method, Exact | BoundaryMPS | MonteCarlo | None)

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.method, MonteCarlo)

    @property
    def tolerance(self) -> float:
        default = 1e-6 if float_dtype() == np.float64 else 1e-4
        return self.tol or (persistent.DEFAULT_TOL if self.is_sampled else default)

    def fit_parameters(self, data: Dataset, penalty: Penalty, tick: Callable[..., Any]) -> Outcome:
        if self.method is None and data.spins is None:
            raise InputError(
                "The pseudolikelihood needs samples, and these are moments. Use 'auto'."
            )
        m = data.moments[:, : data.graph.n_spins] * (1 - np.minimum(data.resolution[:, None], 0.5))
        start = np.pad(
            np.arctanh(np.clip(m, -1 + 1e-9, 1 - 1e-9)), ((0, 0), (0, data.graph.n_edges))
        )
        if self.method is not None and data.spins is not None:
            tame = penalty._replace(l2=np.maximum(penalty.l2, data.resolution))
            warm_up = Route(None, None, 1e-3 if self.is_sampled else 1e-2, 500, self.seed)
            start = warm_up._fit_from(data, tame, start, tick).parameters
        return self._fit_from(data, penalty, start, tick)

    def _fit_from(
        self, data: Dataset, penalty: Penalty, start: np.ndarray, tick: Callable[..., Any]
    ) -> Outcome:
        limit = self._coupling_limit(data, start)
        if not data.incomplete:
            return self._maximize(data, penalty, start, limit, tick)
        traces = []
        expected, sampled = expected_data(data, start, self.seed)
        for count in range(1, _MAX_ROUNDS + 1):
            outcome = self._maximize(expected, penalty, start, limit, tick)
            traces.append(outcome.trace)
            start, before = outcome.parameters, expected.moments
            expected = expected_data(data, start, self.seed)[0]
            # Drawn completions jitter, so they are held to a small part of the data's own noise.
            change = np.abs(expected.moments - before).max(axis=1)
            tolerance = np.maximum(self.tolerance, sampled * 0.02 / np.sqrt(data.size))
            last = sampled and count >= _SAMPLED_ROUNDS
            settled = change <= (10 if last else 1) * tolerance
            if last or (settled | ~outcome.converged).all():
                break
        return outcome._replace(converged=outcome.converged & settled, trace=np.concatenate(traces))

    def _coupling_limit(self, data: Dataset, start: np.ndarray) -> np.ndarray:
        """Well above what the warm start, or any pair taken alone, suggests."""
        if not self.is_approximate:
            return np.full(len(start), np.inf)
        logs = np.log(
            np.maximum(pair_cells(data.graph, data.moments), data.resolution[:, None] / 2)
        )
        alone = (logs[0] - logs[1] - logs[2] + logs[3]) / 4
        hints = np.concatenate([alone, start[:, data.graph.n_spins :]], axis=1)
        return 0.5 + 1.5 * np.abs(hints).max(axis=1, initial=0)

    def _maximize(
        self,
        data: Dataset,
        penalty: Penalty,
        start: np.ndarray,
        limit: np.ndarray,
        tick: Callable[..., Any],
    ) -> Outcome:
        constants, datasets = objective.build_objective(
            data, self.method, penalty, self.optimizer is None
        )
        if isinstance(self.method, MonteCarlo):
            limits = Limits(self.tolerance, self.max_iter or persistent.DEFAULT_STEPS, limit)
            return persistent.descend_with_chains(
                data.graph, self.method, constants, datasets, start, self.optimizer, limits, tick
            )
        limits = Limits(self.tolerance, self.max_iter or _MAX_STEPS, limit)
        if self.method is None or not self.method.works_per_sample:
            return descend(constants, datasets, start, self.optimizer, limits, tick)
        return self._in_stages(constants, datasets, start, limits, tick)

    def _in_stages(
        self,
        constants: Any,
        datasets: Any,
        start: np.ndarray,
        limits: Limits,
        tick: Callable[..., Any],
    ) -> Outcome:
        """The tree is fixed within a stage, and chosen again from the couplings after it."""
        n_spins, lasso, kept, traces = datasets.centre.shape[1], datasets.lasso, None, []
        pinned = np.zeros(start.shape, bool)
        for stage in range(_MAX_STAGES):
            if stage < 2:
                J = np.abs(start[:, n_spins:])
                datasets = datasets._replace(
                    tree=objective.on_device(
                        np.where(J.any(axis=1, keepdims=True), J, datasets.tree)
                    )
                )
            datasets = datasets._replace(lasso=lasso + objective.on_device(pinned))
            outcome = descend(
                constants, datasets, np.where(pinned, 0, start), self.optimizer, limits, tick
            )
            traces.append(outcome.trace)
            slope = np.where(pinned, np.abs(outcome.moments - np.asarray(datasets.target)), 0)
            outcome = outcome._replace(
                converged=outcome.converged & (slope.max(axis=1) <= _KINK_SLOPE)
            )
            kept = outcome if kept is None else _better(kept, outcome)
            start = outcome.parameters
            if stage and (kept.converged | kept.ran_away).all():
                break
            # CL's optimum may lie on its kink at J = 0, where no gradient vanishes.
            if stage and isinstance(self.method, CorrelatedLoops):
                stalled = ~(outcome.converged | outcome.ran_away)
                pinned[:, n_spins:] |= stalled[:, None] & (np.abs(start[:, n_spins:]) < _KINK)
        assert kept is not None
        return kept._replace(trace=np.concatenate(traces))


def _better(old: Outcome, new: Outcome) -> Outcome:
    """For each data set the later stage, unless only the earlier converged or both ran away."""
    stays = (old.converged & ~new.converged) | (old.ran_away & new.ran_away)

    def pick(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.where(stays, earlier.T, later.T).T

    return jax.tree.map(pick, old._replace(trace=stays), new._replace(trace=stays))
