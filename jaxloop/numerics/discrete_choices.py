"""Find the parameters on which a random function's discrete choices depend.

Autodiff gives such a choice the derivative 0, though its probability changes with the parameter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.traces import inner_traces

_KEY = -1  # among the sources of a value; the others are the positions of the jaxpr's constants
_STEPS = {"sign", "floor", "ceil", "round"}
Sources = frozenset[int]


def _is_float(value: Any) -> bool:
    """Tell whether an array, or the type of a jaxpr's variable, holds floats."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jnp.inexact)


def _follow(trace: Any, inputs: list[Sources], found: set[int]) -> list[Sources]:
    """Give the sources of a jaxpr's outputs, and add those of its discrete choices to `found`."""
    known = dict(zip(map(id, [*trace.constvars, *trace.invars][::-1]), inputs[::-1], strict=False))
    for equation in trace.eqns:
        own = [known.get(id(x), Sources()) for x in equation.invars]
        joint, name = Sources().union(*own), equation.primitive.name
        outputs, inner = [joint] * len(equation.outvars), list(inner_traces(equation))
        is_discrete = name in _STEPS or not all(_is_float(x.aval) for x in equation.outvars)
        if name in ("jit", "pjit"):
            outputs = _follow(getattr(inner[0], "jaxpr", inner[0]), own, found)
        elif inner and not name.startswith("custom_"):  # those bring their own derivative
            for body in (getattr(x, "jaxpr", x) for x in inner):
                _follow(body, [joint] * len(body.invars), found)
        elif is_discrete and not inner and _KEY in joint:
            found |= joint
        known |= zip(map(id, equation.outvars), outputs, strict=True)
    return [known.get(id(x), Sources()) for x in trace.outvars]


def parameters_of_choices(function: Callable[[Array], Any], key: Array) -> list[Array]:
    """List the traced numbers that `function` closes over, and compares with its random numbers.

    Rounding them, or taking a sign or an argmax, counts as a comparison too.
    """
    closed, found = jax.make_jaxpr(lambda x: function(x))(key), set[int]()
    sources = [
        Sources([k] if is_traced(x) and _is_float(x) else []) for k, x in enumerate(closed.consts)
    ]
    _follow(closed.jaxpr, [*sources, Sources([_KEY])], found)
    return [closed.consts[k] for k in sorted(found - {_KEY})]
