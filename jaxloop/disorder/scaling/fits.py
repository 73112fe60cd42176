"""Where two curves cross, and the Tc and nu at which all fall on one."""

from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.optimize
from jaxtyping import Float

_DEGREE = 3  # of the common curve
_CERTAIN = 5  # errors; no single temperature counts for more
_START = 1.0  # for 1 / nu


class Collapse(NamedTuple):
    parameters: Float[np.ndarray, " 2"]  # ln Tc and 1 / nu
    misfit: float  # chi^2 for each degree of freedom
    variances: Float[np.ndarray, " 2"]  # of the parameters, for independent points


def crossing(
    log_t: Float[np.ndarray, " T"],
    gaps: Float[np.ndarray, " T"],
    errors: Float[np.ndarray, " T"],
    is_linear: bool = False,
) -> float:
    """The ln T at which the larger size's lead ends, or NaN.

    Noise may change the sign many times. The change that counts has the most lead on its cold side,
    and the most lag on its hot side.
    """
    is_known = np.isfinite(gaps / errors)
    log_t, gaps, errors = log_t[is_known], gaps[is_known], errors[is_known]
    n_cold = int(np.argmax(np.cumsum([0, *np.clip(gaps / errors, -_CERTAIN, _CERTAIN)])))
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
    """Fit one polynomial in ln(T / Tc) L^(1 / nu) to all sizes, from the `guess` of ln Tc."""
    n_terms = 1 + min(_DEGREE, len(log_t) - 1)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        x = np.outer((sizes / sizes.max()) ** parameters[1], log_t - parameters[0]) / np.ptp(log_t)
        terms = np.vander(x.ravel(), n_terms) / errors.reshape(-1, 1)
        weighted = (values / errors).ravel()
        return terms @ np.linalg.lstsq(terms, weighted, rcond=None)[0] - weighted

    fit = scipy.optimize.least_squares(
        residuals, [guess, _START], bounds=([-np.inf, -5], [np.inf, 5])
    )
    misfit = 2 * fit.cost / (values.size - n_terms - 2)
    return Collapse(fit.x, misfit, np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)))
