"""Pictures of disorder averages.

The results are typed as `Any`, since this layer may not import their classes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxloop.errors import InputError, check_choice, check_number
from jaxloop.plot.canvas import escape_dollars, panels, subplots

_RATIO_LABELS = {
    "correlation_length": "spin-glass ξ / L",
    "binder": "spin-glass Binder ratio",
    "magnetic_correlation_length": "magnetic ξ / L",
    "magnetic_binder": "magnetic Binder ratio",
}
# For each panel of `equilibration`: an observable, and any other that equals it in equilibrium.
_PANEL_CURVES = (("energy",), ("q2", "two_time_q2"), ("link_overlap", "link_overlap_from_energy"))
_OUT_OF_EQUILIBRIUM = "out of equilibrium"


def _temperature_axis(result: Any) -> tuple[np.ndarray, str]:
    """Give the x values and label for a plot of averages: temperatures, or betas if one is 0."""
    beta = np.ravel(result.beta)
    return (1 / beta, "temperature") if beta.all() else (beta, "beta")


def _draw_curve(
    ax: Any, result: Any, name: str, x: np.ndarray, label: str | None, unit: float = 1
) -> None:
    """Draw the observable `name`, divided by `unit`, against `x`, with a band of one error.

    `x` has one entry for each beta of the `Averages`; points where it is NaN are left out. Crosses
    mark betas with flagged samples, and rings those that are out of equilibrium.
    """
    order = np.argsort(np.ravel(result.beta))
    order = order[~np.isnan(x[order])]
    shares = result.unconverged + result.unphysical + np.nan_to_num(result.unstable)
    x, flagged = x[order], np.ravel(shares)[order] > 0
    mean, error = (np.ravel(values[name])[order] / unit for values in (result.mean, result.error))
    colour = ax.plot(x, mean, ".-", label=label)[0].get_color()
    ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x[flagged], mean[flagged], "x", color=colour, markersize=9)
    if (history := result.equilibration) is not None and not history.passed.all():
        failed = ~np.ravel(history.passed)[order]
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
    """Plot disorder averages against temperature, with bands of one standard error.

    Crosses mark temperatures with flagged samples, and rings those that fail the tests of
    equilibrium. If a beta is 0, the axis shows beta.

    Args:
        result: An `Averages`.
        names: The observables to show. None takes all that are one number at each beta.
        axes: The matplotlib axes to draw into, one for each observable. None makes a new figure.
        label: The name of these curves in a legend. None adds no legend.

    Returns:
        The axes, one for each observable.
    """
    scalars = [name for name, mean in result.mean.items() if mean.shape == result.beta.shape]
    names = [names] if isinstance(names, str) else names or scalars
    axes = panels(len(names)) if axes is None else axes
    x, x_label = _temperature_axis(result)
    for ax, name in zip(np.ravel(axes), names, strict=False):
        check_choice("observable", name, scalars)
        _draw_curve(ax, result, name, x, label)
        ax.set(xlabel=x_label, ylabel=escape_dollars(name.replace("_", " ")))
    _add_legend(np.ravel(axes)[0])
    return axes


def scaling(study: Any, quantity: str | None = None, *, axes: Any = None) -> Any:
    """Plot the ratios of several sizes against temperature, and the collapse of one of them.

    A grey band shows Tc with its error. The marks are those of `averages`.

    Args:
        study: A `Scaling`.
        quantity: The only ratio to show, as in `Scaling.transition`. None shows all of
            `study.quantities`, and the collapse of the first.
        axes: The matplotlib axes to draw into: one for each ratio, and one for the collapse. None
            makes a new figure.

    Returns:
        The axes.
    """
    found = study.transition(quantity)
    names = study.quantities if quantity is None else [quantity]
    axes = panels(len(names) + 1) if axes is None else axes
    if np.size(axes) != len(names) + 1:
        raise InputError(
            f"Give {len(names) + 1} axes: one for each ratio, and one for the collapse."
        )
    *against_temperature, collapsed = np.ravel(axes)
    has_collapse = np.isfinite(found.temperature)
    for size, result in study.averages.items():
        x, x_label = _temperature_axis(result)
        units = [result.side if name.endswith("length") else 1 for name in names]
        for ax, name, unit in zip(against_temperature, names, units, strict=True):
            _draw_curve(ax, result, name, x, f"size {size}", unit)
            ax.set(xlabel=x_label, ylabel=_RATIO_LABELS[name])
        beta = np.ravel(result.beta)
        log_t = -np.log(np.where(beta > 0, beta, np.nan) * found.temperature)
        _draw_curve(collapsed, result, names[0], log_t * size ** (1 / found.nu), None, units[0])
    if has_collapse and x_label == "temperature":
        band = found.temperature + found.temperature_error * np.array([-1, 1])
        against_temperature[0].axvspan(*band, color="grey", alpha=0.3, zorder=0)
    title = (
        rf"$T_c$ = {found.temperature:.4g}, $\nu$ = {found.nu:.3g}"
        if has_collapse
        else "no collapse"
    )
    title += " (doubtful)" if found.doubts and has_collapse else ""
    collapsed.set(
        xlabel=r"$\ln(T / T_c) \; L^{1/\nu}$", ylabel=_RATIO_LABELS[names[0]], title=title
    )
    _add_legend(against_temperature[0])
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
    (index, title), ax, q = _nearest_beta(result, beta), ax or subplots(), result.q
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
