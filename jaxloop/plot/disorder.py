"""Pictures of disorder averages.

The results are typed as `Any`, since this layer may not import their classes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxloop.errors import InputError, check_choice, check_number
from jaxloop.plot.canvas import escape_dollars, panels, subplots
from jaxloop.text.values import with_error

_RATIO_LABELS = {
    "correlation_length": "spin-glass ξ / L",
    "binder": "spin-glass Binder ratio",
    "magnetic_correlation_length": "magnetic ξ / L",
    "magnetic_binder": "magnetic Binder ratio",
}
# For each panel of `equilibration`: an observable, and any other that equals it in equilibrium.
_PANEL_CURVES = (("energy",), ("q2", "two_time_q2"), ("link_overlap", "link_overlap_from_energy"))
_OUT_OF_EQUILIBRIUM = "out of equilibrium"


def _is_scan(result: Any) -> bool:
    """Tell a `Scan` from an `Averages`, which this layer may not import."""
    return hasattr(result, "parameter")


def _abscissa(result: Any) -> tuple[np.ndarray, str]:
    """Give the x values and label of a plot: a scan's parameter, or T, or beta if one is 0."""
    if _is_scan(result):
        return result.values, escape_dollars(result.parameter)
    beta = np.ravel(result.beta)
    if np.isnan(beta).all():
        raise InputError("This average has no temperatures to plot against. Make a jl.scan of it.")
    return (1 / beta, "temperature") if beta.all() else (beta, "beta")


def _range_of(values: np.ndarray) -> str:
    """Format values as their one number, or if they differ as their first and last."""
    return f"{values[0]:.4g}" + (f" to {values[-1]:.4g}" if np.any(values != values[0]) else "")


def _draw_curve(
    ax: Any, result: Any, curve: Any, label: str | None, column: int | None = None
) -> None:
    """Draw a `curve` of (x, y, the error of y), with a band of one error.

    It has an entry for each beta of an `Averages`, or for each point of a `Scan`, whose `column`-th
    beta it is. Points where x is not finite are left out. Crosses mark points with flagged samples,
    and rings those that are out of equilibrium.
    """
    order = np.argsort(result.values if _is_scan(result) else np.ravel(result.beta))
    order = order[np.isfinite(curve[0][order])]
    x, mean, error = (values[order] for values in curve)
    shares = result.unconverged + result.unphysical + np.nan_to_num(result.unstable)
    verdicts = [point.equilibration for point in getattr(result, "averages", [result])]
    has_failed = ~np.array([each.passed for each in verdicts]) if all(verdicts) else shares < 0
    chosen: Any = slice(None) if column is None else [column]
    flagged, failed = (
        np.reshape(marks, (len(curve[0]), -1))[order][:, chosen].any(axis=1)
        for marks in (shares > 0, has_failed)
    )
    colour = ax.plot(x, mean, ".-", label=label)[0].get_color()
    ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x[flagged], mean[flagged], "x", color=colour, markersize=9)
    if failed.any():
        is_listed = _OUT_OF_EQUILIBRIUM in ax.get_legend_handles_labels()[1]
        style = {"color": "black", "fillstyle": "none", "markersize": 11}
        ax.plot(
            x[failed], mean[failed], "o", label=None if is_listed else _OUT_OF_EQUILIBRIUM, **style
        )


def _add_legend(ax: Any) -> None:
    """Add a legend to the axes, unless nothing in them has a label."""
    if ax.get_legend_handles_labels()[1]:
        ax.legend()


def averages(
    result: Any,
    names: str | Sequence[str] | None = None,
    *,
    axes: Any = None,
    label: str | None = None,
) -> Any:
    """Plot disorder averages against temperature or a parameter, with bands of one standard error.

    Crosses mark points with flagged samples, and rings those that fail the tests of equilibrium.
    If a beta is 0, the axis shows beta.

    Args:
        result: An `Averages`, or a `Scan`, which has a curve for each of its betas.
        names: The observables to show. None takes all that are one number at each beta.
        axes: The matplotlib axes to draw into, one for each observable. None makes a new figure.
        label: The name of these curves in a legend. None adds no legend.

    Returns:
        The axes, one for each observable.
    """
    x, x_label = _abscissa(result)
    shape, means, errors = np.shape(result.unstable), result.mean, result.error
    scalars = [name for name, mean in means.items() if mean.shape == shape]
    names = [names] if isinstance(names, str) else names or scalars
    if not names:
        raise InputError("No observable is one number at each point. Plot entries of .mean.")
    axes = panels(len(names)) if axes is None else axes
    labels = [label]
    if len(shape) == 2 and shape[1] > 1:
        betas = np.transpose([result.averages[k].beta for k in np.argsort(x)])
        labels = [f"{label + ', ' if label else ''}β = {_range_of(row)}" for row in betas]
    for ax, name in zip(np.ravel(axes), names, strict=False):
        check_choice("observable", name, scalars)
        for k, own_label in enumerate(labels):
            curve = (x, *(values[name].reshape(len(x), -1)[:, k] for values in (means, errors)))
            _draw_curve(ax, result, curve, own_label, k)
        ax.set(xlabel=x_label, ylabel=escape_dollars(name.replace("_", " ")))
    _add_legend(np.ravel(axes)[0])
    return axes


def scaling(
    study: Any, quantity: Any = None, window: tuple[float, float] | None = None, *, axes: Any = None
) -> Any:
    """Plot the curves of several sizes, and the collapse of one quantity.

    A grey band shows the critical point with its error. The marks are those of `averages`.

    Args:
        study: A `Scaling`.
        quantity: The only one to show, as in `Scaling.transition`. None shows all of
            `study.quantities`, and the collapse of the first.
        window: As in `Scaling.transition`.
        axes: The matplotlib axes to draw into: one for each quantity, and one for the collapse.
            None makes a new figure.

    Returns:
        The axes.
    """
    found = study.transition(quantity, window)
    shown = {x: x for x in study.quantities} if quantity is None else {found.quantity: quantity}
    axes = panels(len(shown) + 1) if axes is None else axes
    if np.size(axes) != len(shown) + 1:
        raise InputError(
            f"Give {len(shown) + 1} axes: one for each quantity, and one for the collapse."
        )
    *uncollapsed, collapsed = np.ravel(axes)
    is_scan = _is_scan(next(iter(study.averages.values())))
    for ax, name in zip(uncollapsed, shown, strict=True):
        for size, (places, *curve) in study.curves(shown[name]).items():
            result = study.averages[size]
            x, x_label = _abscissa(result)
            _draw_curve(ax, result, (x, *curve), f"size {size}")
            if ax is uncollapsed[0]:
                distance = places - found.critical if is_scan else np.log(places / found.critical)
                _draw_curve(collapsed, result, (distance * size ** (1 / found.nu), *curve), None)
        ax.set(
            xlabel=x_label, ylabel=_RATIO_LABELS.get(name, escape_dollars(name.replace("_", " ")))
        )
    title = "no collapse"
    if np.isfinite(found.critical):
        title = f"critical {x_label}" if is_scan else "$T_c$"
        title += f" = {with_error(found.critical, found.critical_error)}, "
        title += rf"$\nu$ = {with_error(found.nu, found.nu_error)}"
        title += " (doubtful)" if found.doubts else ""
        if is_scan or x_label == "temperature":
            band = found.critical + found.critical_error * np.array([-1, 1])
            uncollapsed[0].axvspan(
                *band, color="grey", alpha=0.3, zorder=0, label="estimate ± error"
            )
    scaled = rf"({x_label} - critical) $L^{{1/\nu}}$" if is_scan else r"$\ln(T / T_c) \; L^{1/\nu}$"
    collapsed.set(xlabel=scaled, ylabel=uncollapsed[0].get_ylabel(), title=title)
    _add_legend(uncollapsed[0])
    return axes


def _nearest_beta(result: Any, beta: float | None) -> tuple[Any, str]:
    """Give the index of the result's beta nearest to `beta`, and a title for its plot.

    None takes the largest beta. The title names it, and says so if it is out of equilibrium. A
    result that was not sampled with overlaps raises an InputError.
    """
    if result.equilibration is None:
        raise InputError("This needs an average by Monte Carlo with overlaps=True.")
    wanted = np.max(result.beta) if beta is None else check_number("beta", beta)
    index = np.unravel_index(np.argmin(np.abs(result.beta - wanted)), result.beta.shape)
    remark = "" if result.equilibration.passed[index] else f", {_OUT_OF_EQUILIBRIUM}"
    return index, f"β = {result.beta[index]:.4g}{remark}"


def overlap_distribution(
    result: Any, beta: float | None = None, *, ax: Any = None, label: str | None = None
) -> Any:
    """Plot the mean density P(q) of the overlap, with a band of one standard error.

    Args:
        result: An `Averages` by Monte Carlo, with overlaps.
        beta: The result's beta that is nearest to this is shown. None takes the largest.
        ax: The matplotlib axes to draw into. None makes a new figure.
        label: The name of this curve in the legend, which also gives its beta.

    Returns:
        The axes.
    """
    (index, title), q = _nearest_beta(result, beta), result.q
    if q is None:
        raise InputError("This needs an average with overlaps=True.")
    ax = ax or subplots()
    width = np.median(np.diff(q))
    mean, error = (x["overlap_distribution"][index] / width for x in (result.mean, result.error))
    colour = ax.plot(q, mean, label=title if label is None else f"{label}, {title}")[0].get_color()
    ax.fill_between(q, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    ax.set(xlabel="overlap q", ylabel="P(q)")
    ax.legend()
    return ax


def equilibration(result: Any, beta: float | None = None, *, axes: Any = None) -> Any:
    """Plot the energy, q2 and the link overlap in logarithmic bins of time.

    In equilibrium each is flat at the end, and has met the other curve of its panel.

    Args:
        result: An `Averages` by Monte Carlo, with overlaps.
        beta: The result's beta that is nearest to this is shown. None takes the largest.
        axes: Three matplotlib axes to draw into. None makes a new figure.

    Returns:
        The axes.
    """
    (index, title), history = _nearest_beta(result, beta), result.equilibration
    axes = panels(len(_PANEL_CURVES)) if axes is None else axes
    for ax, names in zip(np.ravel(axes), _PANEL_CURVES, strict=False):
        for name in (x for x in names if x in history.mean):
            # Skip the empty bins of a very short run. A two-time overlap needs an earlier state,
            # which exists only from the third bin on.
            shown = slice(np.sum(history.sweeps == 0) + 2 * name.startswith("two_time"), None)
            mean, error = (x[name][index][shown] for x in (history.mean, history.error))
            ax.errorbar(history.sweeps[shown], mean, error, fmt=".-", label=name.replace("_", " "))
        ax.set(xscale="log", xlabel="sweeps", title=title)
        ax.legend()
    return axes
