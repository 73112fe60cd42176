"""The fits of finite-size scaling: the crossing of two curves, and the collapse of all on one."""

from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.optimize
from jaxtyping import Float

_DEGREE = 3  # of the common curve
_MOST_ERRORS = 5  # the gap at one temperature counts as at most this many standard errors
_FIRST_INVERSE_NU = 1.0  # where the fit starts


class Collapse(NamedTuple):
    """The result of fitting the curves of all sizes to one scaling function."""

    parameters: Float[np.ndarray, " 2"]  # ln Tc and 1 / nu
    misfit: float  # chi^2 for each degree of freedom
    variances: Float[np.ndarray, " 2"]  # of the parameters, for independent points


def crossing(
    log_t: Float[np.ndarray, " T"],
    gaps: Float[np.ndarray, " T"],
    errors: Float[np.ndarray, " T"],
    is_linear: bool = False,
) -> float:
    """Find the ln T at which `gaps`, the larger size's curve minus the smaller's, turns negative.

    It is NaN if the curves do not cross. Noise may change the sign many times; the change that
    counts has the most positive gaps on its cold side and negative ones on its hot side, in units
    of their `errors`. The interpolation is a monotone cubic, unless `is_linear`.
    """
    is_known = np.isfinite(gaps / errors)
    log_t, gaps, errors = log_t[is_known], gaps[is_known], errors[is_known]
    n_cold = int(np.argmax(np.cumsum([0, *np.clip(gaps / errors, -_MOST_ERRORS, _MOST_ERRORS)])))
    if not 0 < n_cold < len(gaps):
        return np.nan
    ends = log_t[n_cold - 1 : n_cold + 1]
    if is_linear:
        return float(np.interp(0, -gaps[n_cold - 1 : n_cold + 1], ends))
    roots = scipy.interpolate.PchipInterpolator(log_t, gaps).roots(extrapolate=False)
    return float(roots[np.nanargmin(np.abs(roots - ends.mean()))])


def collapse(
    sizes: Float[np.ndarray, " L"],
    log_t: Float[np.ndarray, " T"],
    values: Float[np.ndarray, "L T"],
    errors: Float[np.ndarray, "L T"],
    guess: float,
) -> Collapse:
    """Fit ln Tc and 1 / nu so that the `values` of all sizes L fall on one curve.

    That curve is a polynomial in ln(T / Tc) L^(1 / nu). The fit starts from the `guess` of ln Tc.
    """
    n_terms = 1 + min(_DEGREE, len(log_t) - 1)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        x = np.outer((sizes / sizes.max()) ** parameters[1], log_t - parameters[0]) / np.ptp(log_t)
        terms = np.vander(x.ravel(), n_terms) / errors.reshape(-1, 1)
        weighted = (values / errors).ravel()
        return terms @ np.linalg.lstsq(terms, weighted, rcond=None)[0] - weighted

    fit = scipy.optimize.least_squares(
        residuals, [guess, _FIRST_INVERSE_NU], bounds=([-np.inf, -5], [np.inf, 5])
    )
    misfit = 2 * fit.cost / (values.size - n_terms - 2)
    return Collapse(fit.x, misfit, np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)))
