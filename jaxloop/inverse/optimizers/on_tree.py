"""Descents for the methods on a spanning tree, which depends on the couplings that are fitted."""

from typing import Any

import numpy as np

from jaxloop.inverse.objectives import objective
from jaxloop.inverse.optimizers.descent import Limits, Optimum, descend
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops
from jaxloop.methods.tree.on_tree import OnTree
from jaxloop.monitor import Monitor

_MAX_STAGES = 4
# CL's ln Z has a kink at J = 0. A coupling this close to zero, with at most this slope, lies on it.
_KINK, _KINK_SLOPE = 5e-3, 2e-2


def descend_in_stages(
    method: OnTree,
    constants: Any,
    datasets: Any,
    start: np.ndarray,
    optimizer: Any,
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
            constants, datasets, np.where(pinned, 0, start), optimizer, limits, monitor
        )
        traces.append(optimum.trace)
        slope = np.where(pinned, np.abs(optimum.moments - np.asarray(datasets.target)), 0)
        optimum = optimum._replace(converged=optimum.converged & (slope.max(axis=1) <= _KINK_SLOPE))
        best = optimum if best is None else _merge_stages(best, optimum)
        start = optimum.parameters
        if (stage and (best.converged | best.ran_away).all()) or monitor.must_stop():
            break
        # CL's optimum may lie on its kink at J = 0, where no gradient vanishes.
        if stage and isinstance(method, CorrelatedLoops):
            stalled = ~(optimum.converged | optimum.ran_away)
            pinned[:, n_spins:] |= stalled[:, None] & (np.abs(start[:, n_spins:]) < _KINK)
    assert best is not None
    return best._replace(trace=np.concatenate(traces))


def _merge_stages(old: Optimum, new: Optimum) -> Optimum:
    """Merge the results of an earlier and a later stage, by choosing one for each data set.

    The later is taken, unless only the earlier converged or both ran away. The result's `trace` is
    only a placeholder.
    """
    keeps_old = (old.converged & ~new.converged) | (old.ran_away & new.ran_away)

    def pick(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.where(keeps_old, earlier.T, later.T).T

    parameters, moments, converged, ran_away = map(pick, old[:4], new[:4])  # type: ignore[arg-type]
    return Optimum(parameters, moments, converged, ran_away, new.trace)
