"""Walk the contents of a jaxpr (a "trace"), so that two programs can be told apart."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def inner_traces(equation: Any) -> Iterator[Any]:
    """Yield the jaxprs among one equation's parameters, such as the body of a loop or a branch."""
    for parameter in jax.tree.leaves(equation.params):
        if hasattr(parameter, "eqns"):
            yield parameter


def all_equations(trace: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those of the jaxprs nested in it."""
    for equation in trace.eqns:
        yield equation
        for inner in inner_traces(equation):
            yield from all_equations(getattr(inner, "jaxpr", inner))


def embedded_numbers(trace: Any) -> Iterator[Any]:
    """Yield the literals of a jaxpr, and the literals and constants of the jaxprs nested in it.

    Its printed text may round these numbers or leave them out.
    """
    operands = [*trace.outvars, *(x for equation in trace.eqns for x in equation.invars)]
    yield from (np.asarray(x.val) for x in operands if hasattr(x, "val"))
    for equation in trace.eqns:
        for inner in inner_traces(equation):
            yield from getattr(inner, "consts", ())
            yield from embedded_numbers(getattr(inner, "jaxpr", inner))
