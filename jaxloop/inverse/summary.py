"""The text that printing a fit gives."""

from typing import Any

import jax
import numpy as np

from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.text.summaries import counted, wrapped
from jaxloop.text.tables import format_table

_SHOWN = 5  # couplings, or columns with levels of their own


def summarize_fit(fit: Any, data: Dataset, penalty: Any, is_parametrized: bool) -> str:
    """Describe a `Fit` to `data`: how it ended, and its strongest couplings or its parameters."""
    graph, n_rows = fit.model.graph, data.size[0]
    spins = counted(graph.n_spins, "spin") + (f" ({fit.n_hidden} hidden)" if fit.n_hidden else "")
    title = f"Fit of {spins} and {counted(graph.n_edges, 'coupling')}"
    if data.batch:
        title += f" to each of {counted(len(data.size), 'data set')}."
        ranges = (f"{x}: {_describe_range(getattr(fit.model, x))}." for x in ("h", "J"))
        return wrapped([title, fit.message, " ".join(ranges)])
    title += f" to {n_rows:,.0f} rows." if np.isfinite(n_rows) else "."
    strengths = {"l1": penalty.l1[0], "l2": penalty.l2[0]}  # after the EBIC, not `fit.l1`
    title += "".join(f" Penalty {name} = {x:.2g}." for name, x in strengths.items() if x)
    notes = [title, fit.message]
    if data.levels:
        ups = [f"{name} = {up!r}" for name, (_, up) in data.levels.items()]
        notes.append(f"+1 means {', '.join(ups[:_SHOWN])}{', ...' * (len(ups) > _SHOWN)}.")
    values = _list_params(fit.params) if is_parametrized else _list_couplings(fit)
    ending = "standard_errors() gives the errors, and check() tests the model."
    return "\n".join([wrapped(notes), values, ending])


def _describe_range(values: Any) -> str:
    """Give one value itself, and of several their number and range."""
    if np.size(values) <= 1:
        return " ".join(f"{x:.4g}" for x in np.ravel(values))
    return f"{np.size(values):,} values from {np.min(values):.3g} to {np.max(values):.3g}"


def _list_params(params: Any) -> str:
    """Give a line for each leaf of a user's parameters."""
    leaves = jax.tree_util.tree_leaves_with_path(params)
    return "\n".join(f"params{jax.tree_util.keystr(k)}: {_describe_range(x)}" for k, x in leaves)


def _list_couplings(fit: Any) -> str:
    """Give the range of the fields, and a table of the strongest couplings."""
    edges, J = fit.model.graph.edges, np.asarray(fit.model.J)
    lines = [
        f"Fields: {_describe_range(fit.model.h)}. Couplings that are not 0: {np.sum(J != 0):,}."
    ]
    strongest = [k for k in np.argsort(-np.abs(J))[:_SHOWN] if J[k]]
    rows = [(", ".join(str(fit.names[i]) for i in edges[k]), f"{J[k]:.3f}") for k in strongest]
    return "\n".join(lines + [format_table(["strongest pairs", "J"], rows)] * bool(rows))
