"""Reasons why the curves of a study may cross where there is no transition."""

from typing import Any

import numpy as np

from jaxloop.disorder.averages import Averages, sums_of
from jaxloop.disorder.order import GLASS
from jaxloop.disorder.scaling.series import Series, points_of

_LEAST_GROUPS = 16  # for a bootstrap
_SIGNIFICANT_ERRORS, _ROUNDING = 4, 1e-5


def _is_magnetized(averages: Averages) -> bool:
    """Tell whether the mean magnetization differs significantly from 0 at any beta.

    Fields alone do not show that: random ones of either sign leave a ferromagnet its transition,
    and a mean m of 0.
    """
    limit = _SIGNIFICANT_ERRORS * averages.error["magnetization"] + _ROUNDING
    return bool(np.any(np.abs(averages.mean["magnetization"]) > limit))


def _has_odd_period(model: dict[str, Any]) -> bool:
    """Tell whether the models that a record describes repeat after an odd number of planes."""
    n_planes = round((model["side"] or 0) / model.get("spacing", 1))
    return model.get("is_periodic", True) and n_planes % 2 == 1


def doubts_about(ratio: str | None, by_size: dict[int, Series]) -> tuple[str, ...]:
    """List in words why a quantity may mislead about the transition, for these models and samples.

    The reasons are too few sizes or samples. For a built-in `ratio` they are also fields, and an
    antiferromagnet on an odd torus.
    """
    points = [x for series in by_size.values() for x in points_of(series)]
    all_sums = list(map(sums_of, points))
    models = [sums.record["overlaps"] for sums in all_sums] if ratio else []
    has_mean = ratio is not None and (ratio in GLASS or any(map(_is_magnetized, points)))
    findings = {
        "two sizes can cross where there is no transition; add a third": len(by_size) == 2,
        f"errors need at least {_LEAST_GROUPS} samples of each size": any(
            len(sums.independent_groups(())[1]) < _LEAST_GROUPS for sums in all_sums
        ),
        "in these fields the order parameter has a mean, so its ratios do not locate Tc": (
            has_mean and any(model["has_fields"] for model in models)
        ),
        "a torus with an odd side frustrates an antiferromagnet": any(
            model["is_antiferromagnet"] and _has_odd_period(model) for model in models
        ),
    }
    return tuple(doubt for doubt, holds in findings.items() if holds)
