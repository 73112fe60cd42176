"""Tc and nu from the curves of several sizes, with their errors and their doubts."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jaxloop.disorder.scaling.curves import Curves, from_linearized
from jaxloop.disorder.scaling.fits import collapse, crossing
from jaxloop.text.values import with_error

BIAS = "Small sizes bias Tc and nu. The errors leave that out: see how the crossings drift."
# The fit takes temperatures this close to the crossing in ln T, as long as the largest size's
# linearized curve stays this close to its value there.
_WIDEST_WINDOW, _LARGEST_RISE = 0.3, 2.0
_LEAST_TEMPERATURES = 3
_LEAST_CROSSING = 0.95  # the share of the resamples whose curves must cross
_LARGEST_DRIFT = 0.15  # the relative change from one crossing to the next, beyond their error
_POOR_FIT = 4.0  # chi^2 for each degree of freedom
_TWO_SIGMA_QUANTILES = scipy.special.ndtr([-2, 2])
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transition:
    """A critical point, as `Scaling.transition` estimates it. Small sizes bias it.

    Errors are from a bootstrap over the samples. What cannot be estimated is NaN.

    Attributes:
        quantity: The ratio that was used. A correlation length is divided by the side.
        temperature: Tc, from the collapse of all sizes on one curve.
        temperature_error: Its standard error, widened if the collapse is poor.
        nu: The exponent in ln(T / Tc) size^(1 / nu). If the size is the number of spins, that is nu
            times the dimension.
        nu_error: Its standard error, widened likewise.
        value: The ratio at Tc.
        crossings: For each two successive sizes, the temperature at which their curves cross, and
            its error.
        window: The lowest and the highest temperature in the collapse.
        misfit: The collapse's chi^2 for each degree of freedom. Precise data raise it far above 1,
            since they resolve the corrections to scaling.
        doubts: What makes this estimate unreliable, in words. It is empty if nothing does.
    """

    quantity: str
    temperature: float
    temperature_error: float
    nu: float
    nu_error: float
    value: float
    crossings: dict[tuple[int, int], tuple[float, float]]
    window: tuple[float, float]
    misfit: float
    doubts: tuple[str, ...]

    def __repr__(self) -> str:
        return f"{format_transition(self)}\n{BIAS}"


def format_transition(found: Transition) -> str:
    """Format a `Transition` as text: its crossings, Tc and nu, and its doubts."""
    lines = [f"By {found.quantity}:"]
    for (smaller, larger), (temperature, error) in found.crossings.items():
        verdict = f"cross at T = {with_error(temperature, error)}"
        lines.append(
            f"sizes {smaller} and {larger} {verdict if temperature > 0 else 'do not cross'}"
        )
    if np.isfinite(found.temperature):
        lines.append(
            f"Tc = {with_error(found.temperature, found.temperature_error)} and "
            f"nu = {with_error(found.nu, found.nu_error)}, from the collapse for T from "
            f"{found.window[0]:.4g} to {found.window[1]:.4g} (chi^2 / dof = {found.misfit:.2g})"
        )
    if found.misfit > _POOR_FIT:
        lines.append(
            "the curves miss one another by more than their noise, which widens these errors"
        )
    return "\n  ".join([*lines, *(f"DOUBTFUL: {doubt}" for doubt in found.doubts)])


def _bootstrap_error(resampled: Float[np.ndarray, " B"]) -> float:
    """Estimate the standard error of `resampled[0]`, the data's value, from the later resamples.

    Two such errors either way from the data cover the central 95% of the finite resamples. It is
    NaN if there are none, or if the data's value is not finite.
    """
    known = resampled[1:][np.isfinite(resampled[1:])]
    if not len(known) or not np.isfinite(resampled[0]):
        return np.nan
    return float(np.abs(np.quantile(known, _TWO_SIGMA_QUANTILES) - resampled[0]).max() / 2)


def _crossings(curves: Curves, pair: tuple[int, int]) -> tuple[Float[np.ndarray, " 1+B"], float]:
    """Find the temperature at which the curves of two sizes cross, whose indices are `pair`.

    Returns (that temperature in the data and then in each resample, its error). The error includes
    that of the interpolation. NaN means no crossing.
    """
    gaps = curves.resamples[:, pair[1]] - curves.resamples[:, pair[0]]
    errors = np.hypot(*curves.errors[list(pair)])
    found = np.exp([crossing(curves.log_t, x, errors) for x in gaps])
    linear = np.exp(crossing(curves.log_t, gaps[0], errors, is_linear=True))
    return found, float(np.hypot(_bootstrap_error(found), found[0] - linear))


def _default_window(curves: Curves, log_tc: float) -> Bool[np.ndarray, " T"]:
    """Select the temperatures near ln Tc = `log_tc` for the collapse, as a mask.

    They are close to it in ln T, and the largest size's curve is close to its value there.
    """
    largest = curves.resamples[0, -1]
    is_known = np.isfinite(largest)
    rise = largest - np.interp(log_tc, curves.log_t[is_known], largest[is_known])
    return (np.abs(curves.log_t - log_tc) <= _WIDEST_WINDOW) & (np.abs(rise) <= _LARGEST_RISE)


def _fit_collapse(curves: Curves, chosen: Bool[np.ndarray, " T"], guess: float) -> dict[str, Any]:
    """Fit the collapse at the `chosen` temperatures, and give its fields of a `Transition`.

    These are Tc and nu with their bootstrap errors, the ratio at Tc, the misfit and the window.
    `guess` is the first ln Tc.
    """
    log_t, errors = curves.log_t[chosen], curves.errors[:, chosen]
    fits = [collapse(curves.sizes, log_t, x[:, chosen], errors, guess) for x in curves.resamples]
    log_tc, inverse_nu = np.transpose([fit.parameters for fit in fits])
    # What the samples' noise does not explain of the misfit counts as further noise.
    further = np.sqrt(max(0, fits[0].misfit - 1) * fits[0].variances)
    at_tc = np.mean([np.interp(log_tc[0], log_t, x[chosen]) for x in curves.resamples[0]])
    estimates = {
        "temperature": np.exp(log_tc[0]),
        "temperature_error": np.exp(log_tc[0]) * np.hypot(_bootstrap_error(log_tc), further[0]),
        "nu": 1 / inverse_nu[0],
        "nu_error": np.hypot(_bootstrap_error(1 / inverse_nu), further[1] / inverse_nu[0] ** 2),
        "value": from_linearized(curves.quantity, at_tc),
        "misfit": fits[0].misfit,
    }
    window = tuple(np.exp(log_t[[0, -1]]).tolist())
    return {name: float(value) for name, value in estimates.items()} | {"window": window}


def _with_doubt(found: Transition, holds: Any, doubt: str) -> Transition:
    """Return the transition with `doubt` added to its doubts if `holds`, and else unchanged."""
    return dataclasses.replace(found, doubts=(*found.doubts, doubt)) if holds else found


def _with_collapse(found: Transition, curves: Curves, guess: float, window: Any) -> Transition:
    """Return `found` with Tc and nu from the collapse of the curves, and any doubts about them.

    `guess` is the first ln Tc. `window` is the lowest and highest temperature, or None for those
    near the guess. With too few temperatures, only a doubt is added.
    """
    log_t, chosen = curves.log_t, _default_window(curves, guess)
    if window is not None:
        low, high = np.log(window)
        chosen = (low - _ROUNDING <= log_t) & (log_t <= high + _ROUNDING)
    chosen &= np.isfinite(curves.errors + curves.resamples[0]).all(axis=0)
    is_around = (log_t[chosen] < guess).any() and (log_t[chosen] > guess).any()
    if chosen.sum() < _LEAST_TEMPERATURES or not is_around:
        advice = f"a collapse needs more temperatures on both sides of {np.exp(guess):.3g}, near it"
        return _with_doubt(found, True, advice)
    found = dataclasses.replace(found, **_fit_collapse(curves, chosen, guess))
    is_inside = found.window[0] < found.temperature < found.window[1]
    found = _with_doubt(found, not is_inside, "Tc lies outside the temperatures of the collapse")
    found = _with_doubt(found, not found.nu > 2 * found.nu_error, "the slopes do not determine nu")
    flagged = "samples are flagged or out of equilibrium at temperatures of the collapse"
    return _with_doubt(found, curves.is_flagged[chosen].any(), flagged)


def find_transition(curves: Curves, window: Any, doubts: tuple[str, ...]) -> Transition:
    """Estimate Tc and nu from the crossings of the sizes' curves, and from their collapse.

    `window` is the lowest and highest temperature of the collapse, or None to choose them. The
    result's doubts begin with the given `doubts`.
    """
    crossings = {}
    for pair in itertools.pairwise(range(len(curves.sizes))):
        temperatures, error = _crossings(curves, pair)
        smaller, larger = (int(curves.sizes[k]) for k in pair)
        crossings[smaller, larger] = (float(temperatures[0]), error)
    nan = math.nan
    found = Transition(curves.quantity, nan, nan, nan, nan, nan, crossings, (nan, nan), nan, doubts)
    outermost = _crossings(curves, (0, len(curves.sizes) - 1))[0]
    if np.isnan(outermost[0]):
        return _with_doubt(found, True, "the curves do not cross at these temperatures")
    share = np.isfinite(outermost[1:]).mean()
    found = _with_doubt(found, share < _LEAST_CROSSING, f"only {share:.0%} of the resamples cross")
    temperatures, errors = np.transpose(list(crossings.values()))
    found = _with_doubt(found, np.isnan(temperatures).any(), "some successive sizes do not cross")
    drift = np.abs(np.diff(temperatures)) - np.hypot(errors[1:], errors[:-1])
    is_drifting = (drift > _LARGEST_DRIFT * temperatures[1:]).any()
    found = _with_doubt(found, is_drifting, "the crossings drift strongly with the size")
    return _with_collapse(found, curves, np.log(outermost[0]), window)
