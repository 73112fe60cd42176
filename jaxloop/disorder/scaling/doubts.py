"""Reasons why the curves of a study may cross where there is no transition."""

import numpy as np

from jaxloop.disorder.averages import Averages, sums_of
from jaxloop.disorder.order import GLASS

_LEAST_GROUPS = 16  # for a bootstrap
_SIGNIFICANT_ERRORS, _ROUNDING = 4, 1e-5


def _is_magnetized(averages: Averages) -> bool:
    """Tell whether the mean magnetization differs significantly from 0 at any beta.

    Fields alone do not show that: random ones of either sign leave a ferromagnet its transition,
    and a mean m of 0.
    """
    limit = _SIGNIFICANT_ERRORS * averages.error["magnetization"] + _ROUNDING
    return bool(np.any(np.abs(averages.mean["magnetization"]) > limit))


def doubts_about(quantity: str, by_size: dict[int, Averages]) -> tuple[str, ...]:
    """List in words why the ratio `quantity` may mislead about Tc, for these models and samples.

    The reasons are too few sizes or samples, fields, and an antiferromagnet on an odd torus.
    """
    all_sums = list(map(sums_of, by_size.values()))
    models = [sums.record["overlaps"] for sums in all_sums]
    has_mean = quantity in GLASS or any(map(_is_magnetized, by_size.values()))
    findings = {
        "two sizes can cross where there is no transition; add a third": len(by_size) == 2,
        f"errors need at least {_LEAST_GROUPS} samples of each size": any(
            len(sums.independent_groups(())[1]) < _LEAST_GROUPS for sums in all_sums
        ),
        "in these fields the order parameter has a mean, so its ratios do not locate Tc": (
            has_mean and any(model["has_fields"] for model in models)
        ),
        "a torus with an odd side frustrates an antiferromagnet": any(
            model["is_antiferromagnet"] and (model["side"] or 0) % 2 for model in models
        ),
    }
    return tuple(doubt for doubt, holds in findings.items() if holds)
