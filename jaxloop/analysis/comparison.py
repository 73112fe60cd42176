"""Several methods on one model, side by side."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxloop.engine.dispatch import compute_for_model
from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_problem
from jaxloop.engine.problem import Problem
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.methods import as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.auto.by_graph import exact_is_cheap, has_short_cycles, suits_mps
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.exact.elimination import Exact
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import checked_beta
from jaxloop.solution import Solution
from jaxloop.text.tables import format_table

_MAX_EXACT_COST = 2**31


@dataclasses.dataclass(frozen=True)
class Row:
    """One method's line in a `Comparison`. Errors are against the reference.

    Attributes:
        method: The method's name, or its repr if it has options that are not the defaults.
        log_z: Its ln Z.
        log_z_error: Its ln Z minus the reference's.
        magnetization_error: The root mean square error of the magnetizations.
        correlation_error: The root mean square error of the edge correlations.
        converged: The flag of its `Solution`.
        physical: The flag of its `Solution`.
        seconds: The time of one solve, without compilation.
        refusal: Why the method cannot take this model, or None if it can. After a refusal the
            numbers are NaN.
    """

    method: str
    log_z: float = math.nan
    log_z_error: float = math.nan
    magnetization_error: float = math.nan
    correlation_error: float = math.nan
    converged: bool = False
    physical: bool = False
    seconds: float = math.nan
    refusal: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Several methods on one model, as `compare` returns them. It prints as a table.

    Attributes:
        reference: The name of the method that errors are measured against, with a remark if it did
            not converge.
        rows: One `Row` for each method, with the reference first.
        reference_error: The reference's own RMS error in the moments; 0 if it is exact.
    """

    reference: str
    rows: tuple[Row, ...]
    reference_error: float = 0.0

    def __repr__(self) -> str:
        header = ["method", "ln Z", "error", "RMS m", "RMS c", "flags", "seconds"]
        cells = [
            [
                row.method,
                f"{row.log_z:.8g}",
                f"{row.log_z_error:+.1e}",
                f"{row.magnetization_error:.1e}",
                f"{row.correlation_error:.1e}",
                _format_flags(row),
                f"{row.seconds:.2g}",
            ]
            for row in self.rows
            if row.refusal is None
        ]
        refused = [f"{row.method}: {row.refusal}" for row in self.rows if row.refusal]
        ending = f"Errors are against {self.reference}."
        if self.reference_error:
            ending += f" Its own RMS error in the moments is {self.reference_error:.1e}."
        return "\n".join([format_table(header, cells), *refused, ending])


def _format_flags(row: Row) -> str:
    """Give the text of a row's "flags" column: "unconverged", "unphysical", both, or "ok"."""
    passed = {"unconverged": row.converged, "unphysical": row.physical}
    return ", ".join(flag for flag, is_fine in passed.items() if not is_fine) or "ok"


def _row_label(method: BuiltIn) -> str:
    """Give the method's name, or its repr if any of its options differs from the default."""
    return method.name if repr(method).endswith("()") else repr(method)


def _default_methods(graph: Graph) -> list[str]:
    """List the names of the methods that `compare` runs on this graph if the user names none."""
    suits = {"gbp": has_short_cycles(graph), "mps": suits_mps(graph)}
    return ["tree", "il", "is", "cl", "lbp", "tree_ep", *(name for name in suits if suits[name])]


def _timed_solve(model: Ising, beta: Any, method: BuiltIn) -> tuple[Solution, float]:
    """Solve the model, and return the solution and the seconds that it took without compilation."""
    seconds = []

    def compute(problem: Problem) -> tuple[Solution, Flags]:
        compiled = solve_problem.lower(problem).compile()
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(problem))
        seconds.append(time.perf_counter() - start)
        return result

    return compute_for_model(compute, model, beta, method)[0], sum(seconds)


def _rms_difference(values: Any, truth: Any) -> float:
    """Compute the root mean square of `values - truth`, which is 0 for empty vectors."""
    gap = np.asarray(values, float) - np.asarray(truth, float)
    return math.hypot(*gap) / math.sqrt(max(1, len(gap)))


def compare(
    model: Ising, beta: float = 1.0, methods: Sequence[str | Method] | None = None
) -> Comparison:
    """Run several methods on one model, and report ln Z, errors, flags and time of each.

    The reference is "exact" where that is affordable, and otherwise the default's answer. A method
    that refuses the model gets a row that says why.

    Args:
        model: One model, not a batch.
        beta: One inverse temperature.
        methods: Names or `Method` objects. None takes "tree", "il", "is", "cl", "lbp" and
            "tree_ep", with "gbp" and "mps" where they suit the graph.

    Returns:
        A `Comparison`, which prints as a table.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.square(2), J=1.0, h=0.1)
        >>> comparison = jl.compare(model, beta=0.5, methods=["lbp"])
        >>> for row in comparison.rows:
        ...     print(f"{row.method} {row.log_z:.3f} {row.log_z_error:+.3f}")
        exact 3.310 +0.000
        lbp 3.267 -0.043
    """
    model, graph = single_model(model, "compare")
    if checked_beta(beta).ndim:
        raise InputError("compare takes one beta. Call it once for each.")
    if methods is None:
        methods = _default_methods(graph)
    asked = list(map(as_method, [methods] if isinstance(methods, str | Method) else methods))
    results: dict[BuiltIn, tuple[Solution, float] | InputError] = {}

    def solve_once(method: BuiltIn) -> Any:
        """Give (solution, seconds), or the InputError of a refusal. The result is cached."""
        if method not in results:
            try:
                results[method] = _timed_solve(model, beta, method)
            except InputError as error:
                results[method] = error
        return results[method]

    reference: BuiltIn = Exact()
    tries_exact = reference in asked or exact_is_cheap(graph, _MAX_EXACT_COST, Exact.max_width)
    if not tries_exact or isinstance(solve_once(reference), InputError):
        # The default becomes the reference, under the name of the method that it chose.
        by_default = _timed_solve(model, beta, Auto())
        reference = as_method(by_default[0].method.name)
        results[reference] = results[Auto()] = by_default
    truth = solve_once(reference)[0]

    def row(method: BuiltIn) -> Row:
        """Build a method's row of the table, with its errors against the reference."""
        label = _row_label(method)
        if isinstance(solve_once(method), InputError):
            return Row(label, refusal=str(solve_once(method)))
        solution, seconds = solve_once(method)
        return Row(
            label,
            float(solution.log_z),
            float(solution.log_z - truth.log_z),
            _rms_difference(solution.magnetization, truth.magnetization),
            _rms_difference(solution.correlation, truth.correlation),
            bool(solution.converged),
            bool(solution.physical),
            seconds,
        )

    name = reference.name if truth.converged else f"{reference.name}, which did not converge"
    errors = (truth.magnetization_error, truth.correlation_error)
    own_error = max(0.0 if x is None else _rms_difference(x, 0) for x in errors)
    return Comparison(name, tuple(map(row, dict.fromkeys([reference, *asked]))), own_error)
