"""The fits of finite-size scaling: the crossing of two curves, and the collapse of all on one."""

from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.optimize
from jaxtyping import Float

_MOST_ERRORS = 5  # the gap at one point counts as at most this many standard errors
_FIRST_INVERSE_NU = 1.0  # where the fit starts


class Collapse(NamedTuple):
    """The result of fitting the curves of all sizes to one scaling function."""

    parameters: Float[np.ndarray, " 2"]  # the critical x, and 1 / nu
    misfit: float  # chi^2 for each degree of freedom
    variances: Float[np.ndarray, " 2"]  # of the parameters, for independent points


def crossing_sign(gaps: Float[np.ndarray, " P"]) -> int:
    """Give +1 if `gaps`, in units of their errors, rather turn negative than positive; else -1."""
    sums = np.cumsum([0, *np.clip(np.nan_to_num(gaps), -_MOST_ERRORS, _MOST_ERRORS)])
    return 1 if sums.max() + sums.min() >= sums[-1] else -1


def crossing(
    x: Float[np.ndarray, " P"],
    gaps: Float[np.ndarray, " P"],
    errors: Float[np.ndarray, " P"],
    is_linear: bool = False,
) -> float:
    """Find the x at which `gaps`, the larger size's curve minus the smaller's, turns negative.

    It is NaN if the curves do not cross. Noise may change the sign many times; the change that
    counts has the most positive gaps below it and negative ones above it, in units
    of their `errors`. The interpolation is a monotone cubic, unless `is_linear`.
    """
    is_known = np.isfinite(gaps / errors)
    x, gaps, errors = x[is_known], gaps[is_known], errors[is_known]
    n_below = int(np.argmax(np.cumsum([0, *np.clip(gaps / errors, -_MOST_ERRORS, _MOST_ERRORS)])))
    if not 0 < n_below < len(gaps):
        return np.nan
    ends = x[n_below - 1 : n_below + 1]
    if is_linear:
        return float(np.interp(0, -gaps[n_below - 1 : n_below + 1], ends))
    roots = scipy.interpolate.PchipInterpolator(x, gaps).roots(extrapolate=False)
    return float(roots[np.nanargmin(np.abs(roots - ends.mean()))])


def collapse(
    sizes: Float[np.ndarray, " L"],
    x: Float[np.ndarray, " P"],
    values: Float[np.ndarray, "L P"],
    errors: Float[np.ndarray, "L P"],
    guess: float,
    degree: int = 3,
) -> Collapse:
    """Fit the critical x_c and 1 / nu so that the `values` of all sizes L fall on one curve.

    That curve is a polynomial of this `degree` in (x - x_c) L^(1 / nu). The fit starts from the
    `guess` of x_c.
    """
    n_terms = 1 + min(degree, len(x) - 1)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        scaled = np.outer((sizes / sizes.max()) ** parameters[1], x - parameters[0]) / np.ptp(x)
        terms = np.vander(scaled.ravel(), n_terms) / errors.reshape(-1, 1)
        weighted = (values / errors).ravel()
        return terms @ np.linalg.lstsq(terms, weighted, rcond=None)[0] - weighted

    fit = scipy.optimize.least_squares(
        residuals, [guess, _FIRST_INVERSE_NU], bounds=([-np.inf, -5], [np.inf, 5])
    )
    misfit = 2 * fit.cost / (values.size - n_terms - 2)
    return Collapse(fit.x, misfit, np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)))
