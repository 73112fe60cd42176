"""What a traced program holds, so that two programs can be told apart."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def inner_traces(equation: Any) -> Iterator[Any]:
    for parameter in jax.tree.leaves(equation.params):
        if hasattr(parameter, "eqns"):
            yield parameter


def all_equations(trace: Any) -> Iterator[Any]:
    for equation in trace.eqns:
        yield equation
        for inner in inner_traces(equation):
            yield from all_equations(getattr(inner, "jaxpr", inner))


def embedded_numbers(trace: Any) -> Iterator[Any]:
    """The numbers inside a trace, which its text may round or leave out."""
    operands = [*trace.outvars, *(x for equation in trace.eqns for x in equation.invars)]
    yield from (np.asarray(x.val) for x in operands if hasattr(x, "val"))
    for equation in trace.eqns:
        for inner in inner_traces(equation):
            yield from getattr(inner, "consts", ())
            yield from embedded_numbers(getattr(inner, "jaxpr", inner))
