"""The critical point and nu from the curves of several sizes, with errors and doubts."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jaxloop.disorder.scaling.curves import Curves, from_linearized
from jaxloop.disorder.scaling.fits import collapse, crossing
from jaxloop.disorder.scaling.series import TEMPERATURE
from jaxloop.text.values import with_error

BIAS = "Small sizes bias these estimates. The errors leave that out: see how the crossings drift."
# The fit takes points this close to the crossing in ln T, and for a built-in ratio only as long as
# the largest size's linearized curve stays this close to its value there.
_WIDEST_WINDOW, _LARGEST_RISE = 0.3, 2.0
_LEAST_POINTS = 3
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
        quantity: The name of the quantity that was used. A length is divided by the side.
        temperature: The same as `critical`.
        temperature_error: The same as `critical_error`.
        nu: The exponent in ln(T / Tc) size^(1 / nu), or for a scan in (p - pc) size^(1 / nu). If
            the size is the number of spins, that is nu times the dimension.
        nu_error: Its standard error, widened if the collapse is poor.
        value: The quantity at the critical point.
        crossings: For each two successive sizes, the temperature or parameter at which their curves
            cross, and its error.
        window: The lowest and the highest temperature or parameter in the collapse.
        misfit: The collapse's chi^2 for each degree of freedom. Precise data raise it far above 1,
            since they resolve the corrections to scaling.
        doubts: What makes this estimate unreliable, in words. It is empty if nothing does.
        parameter: "T", or the name of a scan's parameter.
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
    parameter: str = TEMPERATURE

    @property
    def critical(self) -> float:
        """The critical temperature or parameter, from the collapse of all sizes on one curve."""
        return self.temperature

    @property
    def critical_error(self) -> float:
        """Its standard error, widened if the collapse is poor."""
        return self.temperature_error

    def __repr__(self) -> str:
        return f"{format_transition(self)}\n{BIAS}"


def format_transition(found: Transition) -> str:
    """Format a `Transition` as text: its crossings, the critical point and nu, and its doubts."""
    lines, name = [f"By {found.quantity}:"], found.parameter
    for (smaller, larger), (place, error) in found.crossings.items():
        verdict = f"cross at {name} = {with_error(place, error)}"
        lines.append(
            f"sizes {smaller} and {larger} {'do not cross' if np.isnan(place) else verdict}"
        )
    if np.isfinite(found.critical):
        lines.append(
            f"{'Tc' if name == TEMPERATURE else f'critical {name}'} = "
            f"{with_error(found.critical, found.critical_error)} and "
            f"nu = {with_error(found.nu, found.nu_error)}, from the collapse for {name} from "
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
    """Find the parameter at which the curves of two sizes cross, whose indices are `pair`.

    Returns (that parameter in the data and then in each resample, its error). The error includes
    that of the interpolation. NaN means no crossing.
    """
    gaps = curves.resamples[:, pair[1]] - curves.resamples[:, pair[0]]
    errors = np.hypot(*curves.errors[list(pair)])
    found = curves.axis.value_of([crossing(curves.x, row, errors) for row in gaps])
    linear = curves.axis.value_of(crossing(curves.x, gaps[0], errors, is_linear=True))
    return found, float(np.hypot(_bootstrap_error(found), found[0] - linear))


def _default_window(curves: Curves, x_c: float) -> Bool[np.ndarray, " P"]:
    """Select the points near the critical `x_c` for the collapse, as a mask.

    Temperatures must be close to it. A built-in ratio must be close to its value there.
    """
    is_near = (np.abs(curves.x - x_c) <= _WIDEST_WINDOW) | (curves.axis.unit is not None)
    largest = curves.resamples[0, -1]
    is_known = np.isfinite(largest)
    rise = largest - np.interp(x_c, curves.x[is_known], largest[is_known])
    return is_near & ((np.abs(rise) <= _LARGEST_RISE) | (curves.ratio is None))


def _fit_collapse(curves: Curves, chosen: Bool[np.ndarray, " P"], guess: float) -> dict[str, Any]:
    """Fit the collapse at the `chosen` points, and give its fields of a `Transition`.

    These are the critical point and nu with their bootstrap errors, the quantity there, the misfit
    and the window. `guess` is the first critical x.
    """
    x, errors, axis = curves.x[chosen], curves.errors[:, chosen], curves.axis
    fits = [collapse(curves.sizes, x, y[:, chosen], errors, guess) for y in curves.resamples]
    x_c, inverse_nu = np.transpose([fit.parameters for fit in fits])
    # What the samples' noise does not explain of the misfit counts as further noise.
    further = np.sqrt(max(0, fits[0].misfit - 1) * fits[0].variances)
    if curves.ratio is None or axis.unit is not None:
        # Points that share their noise hide the misfit of a cubic, so compare a more supple curve.
        supple = collapse(curves.sizes, x, curves.resamples[0][:, chosen], errors, guess, degree=5)
        further = np.hypot(further, supple.parameters - fits[0].parameters)
    at_critical = np.mean([np.interp(x_c[0], x, y[chosen]) for y in curves.resamples[0]])
    estimates = {
        "temperature": axis.value_of(x_c[0]),
        "temperature_error": axis.slope_at(x_c[0]) * np.hypot(_bootstrap_error(x_c), further[0]),
        "nu": 1 / inverse_nu[0],
        "nu_error": np.hypot(_bootstrap_error(1 / inverse_nu), further[1] / inverse_nu[0] ** 2),
        "value": from_linearized(curves.ratio, float(curves.sign * at_critical)),
        "misfit": fits[0].misfit,
    }
    window = tuple(axis.value_of(x[[0, -1]]).tolist())
    return {name: float(value) for name, value in estimates.items()} | {"window": window}


def _with_doubt(found: Transition, holds: Any, doubt: str) -> Transition:
    """Return the transition with `doubt` added to its doubts if `holds`, and else unchanged."""
    return dataclasses.replace(found, doubts=(*found.doubts, doubt)) if holds else found


def _points_of(curves: Curves) -> str:
    """Give the word for the points of the curves, for a doubt."""
    return "temperatures" if curves.axis.unit is None else f"values of {curves.axis.name}"


def _with_collapse(found: Transition, curves: Curves, guess: float, window: Any) -> Transition:
    """Return `found` with the estimates from the collapse of the curves, and doubts about them.

    `guess` is the first critical x. `window` is the lowest and highest parameter, or None for those
    near the guess. With too few points, only a doubt is added.
    """
    x, chosen, points = curves.x, _default_window(curves, guess), _points_of(curves)
    if window is not None:
        low, high = curves.axis.x_of(window)
        chosen = (low - _ROUNDING <= x) & (x <= high + _ROUNDING)
    flagged = f"samples are flagged or out of equilibrium at {points} of the collapse"
    found = _with_doubt(found, curves.is_flagged[chosen].any(), flagged)
    chosen &= np.isfinite(curves.errors + curves.resamples[0]).all(axis=0)
    is_around = (x[chosen] < guess).any() and (x[chosen] > guess).any()
    if chosen.sum() < _LEAST_POINTS or not is_around:
        place = curves.axis.value_of(guess)
        advice = f"a collapse needs more {points} on both sides of {place:.3g}, near it"
        return _with_doubt(found, True, advice)
    found = dataclasses.replace(found, **_fit_collapse(curves, chosen, guess))
    is_inside = found.window[0] < found.temperature < found.window[1]
    found = _with_doubt(
        found, not is_inside, f"the estimate lies outside the {points} of the collapse"
    )
    return _with_doubt(found, not found.nu > 2 * found.nu_error, "the slopes do not determine nu")


def find_transition(curves: Curves, window: Any, doubts: tuple[str, ...]) -> Transition:
    """Estimate the critical point and nu from the crossings of the curves, and their collapse.

    `window` is the lowest and highest parameter of the collapse, or None to choose them. The
    result's doubts begin with the given `doubts`.
    """
    crossings, axis = {}, curves.axis
    for pair in itertools.pairwise(range(len(curves.sizes))):
        places, error = _crossings(curves, pair)
        smaller, larger = (int(curves.sizes[k]) for k in pair)
        crossings[smaller, larger] = (float(places[0]), error)
    nan = math.nan
    unknown = (nan, nan, nan, nan, nan)
    found = Transition(curves.quantity, *unknown, crossings, (nan, nan), nan, doubts, axis.name)
    outermost = _crossings(curves, (0, len(curves.sizes) - 1))[0]
    if np.isnan(outermost[0]):
        return _with_doubt(found, True, f"the curves do not cross at these {_points_of(curves)}")
    share = np.isfinite(outermost[1:]).mean()
    found = _with_doubt(found, share < _LEAST_CROSSING, f"only {share:.0%} of the resamples cross")
    places, errors = np.transpose(list(crossings.values()))
    found = _with_doubt(found, np.isnan(places).any(), "some successive sizes do not cross")
    drift = np.abs(np.diff(places)) - np.hypot(errors[1:], errors[:-1])
    scale = np.maximum(np.abs(places[1:]), axis.unit or 0)  # a parameter may be critical at 0
    is_drifting = (drift > _LARGEST_DRIFT * scale).any()
    found = _with_doubt(found, is_drifting, "the crossings drift strongly with the size")
    return _with_collapse(found, curves, float(axis.x_of(outermost[0])), window)
