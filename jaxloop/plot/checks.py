"""The picture of a `FitCheck`."""

from typing import Any

import numpy as np

from jaxloop.plot.canvas import subplots


def draw_check(check: Any, axes: Any) -> Any:
    """Draw a `FitCheck`, which compares a fitted model with its data, and return the two axes.

    The left one shows the distribution of the number of spins at +1, and the right one the triple
    correlations. If `axes` is None, a new figure is made.
    """
    left, right = axes = subplots(1, 2, size=(9.2, 4)) if axes is None else axes
    active, seen = np.arange(len(check.data_activity)), check.data_activity > 0
    shares = check.data_activity[seen]
    left.errorbar(
        active[seen], shares, check.activity_error[seen], fmt="k.", linewidth=0.8, label="data"
    )
    left.plot(
        active, np.where(check.model_activity > 0, check.model_activity, np.nan), label="model"
    )
    left.plot(active, check.independent_activity, "--", color="gray", label="independent spins")
    left.set(
        xlabel="spins at +1", ylabel="probability", yscale="log", ylim=(shares.min() / 10, 1.5)
    )
    margin = 1 + np.ptp(active[seen]) // 10
    left.set_xlim(
        max(-0.5, active[seen][0] - margin), min(active[-1] + 0.5, active[seen][-1] + margin)
    )
    left.legend()
    right.plot(check.data_triples, check.model_triples, ".", markersize=4, alpha=0.6)
    right.axline((0, 0), slope=1, color="gray", linewidth=0.8, zorder=0)
    right.set(xlabel="triple correlation, data", ylabel="triple correlation, model")
    return axes
