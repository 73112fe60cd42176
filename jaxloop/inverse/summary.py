"""The text that printing a fit gives."""

from typing import Any

import jax
import numpy as np

from jaxloop.text.summaries import wrapped
from jaxloop.text.tables import format_table

_SHOWN_COUPLINGS = 5


def summarize_fit(fit: Any, n_rows: np.ndarray, is_parametrized: bool) -> str:
    """Describe a `Fit`: its size, how it ended, and its strongest couplings or its parameters.

    `n_rows` is the effective number of rows of each data set, or NaN if that is unknown.
    """
    graph, batch = fit.model.graph, fit.model.batch_shape
    hidden = f" ({fit.n_hidden} hidden)" if fit.n_hidden else ""
    title = f"Fit of {graph.n_spins:,} spins{hidden} and {graph.n_edges:,} couplings"
    if batch:
        return wrapped([f"{title} to each of {len(n_rows):,} data sets.", fit.message])
    title += f" to {n_rows[0]:,.0f} rows." if np.isfinite(n_rows[0]) else "."
    title += f" Penalties: l1 = {fit.l1:.2g}, l2 = {fit.l2:.2g}." if fit.l1 or fit.l2 else ""
    values = _list_params(fit.params) if is_parametrized else _list_couplings(fit)
    ending = "standard_errors() gives the errors, and check() tests the model."
    return "\n".join([wrapped([title, fit.message]), values, ending])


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
    strongest = [k for k in np.argsort(-np.abs(J))[:_SHOWN_COUPLINGS] if J[k]]
    rows = [(", ".join(str(fit.names[i]) for i in edges[k]), f"{J[k]:.3f}") for k in strongest]
    return "\n".join(lines + [format_table(["strongest pairs", "J"], rows)] * bool(rows))
