"""The adapter that turns a user's own `Method` into a kernel and routes for the engine.

Its `log_z` is traced at each call, and a compiled program is shared only between equal traces.
No option, attribute or global variable that it reads can then be mistaken for an earlier value.
A trace that calls back into the user's code later does not show all it reads, and is never shared.
"""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.methods.base import Method, hashable
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.kernel import Block, Estimate, Kernel, Plan, direct_estimate, message_floats
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.traces import all_equations, embedded_numbers, inner_traces
from jaxloop.request import Request

_JAXLOOP = str(Path(__file__).parents[1]) + os.sep
# The custom rules in these places hold no code of a user, unlike that of `lax.custom_root`.
_FIXED_RULES = (
    _JAXLOOP,
    *(
        str(Path(jax.__file__).parent / "_src" / x) + os.sep
        for x in ("numpy", "nn", "scipy", "ops")
    ),
    *(str(Path(jax.__file__).parent / "_src" / "lax" / x) for x in ("lax", "other", "special")),
)


@dataclasses.dataclass(frozen=True)
class _TracedKernel(Kernel):
    """The kernel that runs the jaxpr of a user's `log_z`. Kernels with one key are equal."""

    key: Hashable
    name: str  # type: ignore[misc]
    trace: Any = dataclasses.field(compare=False)

    meets_bounds = "partly"

    def plan(self, graph: Graph) -> Plan:
        """Give a plan without tables, whose footprint counts the trace's intermediate results."""
        return Plan(None, message_floats(graph) + 2 * _count_floats(self.trace))

    def estimate(self, tables: None, block: Block) -> Estimate:
        """Compute ln Z of each instance, by vmapping the trace of the user's `log_z`."""

        def one_instance(B: Array, K: Array) -> Array:
            return jax.core.eval_jaxpr(self.trace, block.constants, B, K)[0]

        return direct_estimate(jax.vmap(one_instance, in_axes=-1)(block.B, block.K))


class UserMethod(BuiltIn):
    """Wraps a user's method, so that it gives routes as a built-in one does."""

    advice = "The method's log_z gave NaN."

    def __init__(self, original: Method) -> None:
        """Check that a user's method has a `log_z` and a `name`, and keep a copy of it."""
        title = type(original).__name__
        if type(original).log_z is Method.log_z:
            raise InputError(f"{title} needs a function log_z(self, graph, B, K) that gives ln Z.")
        if not isinstance(getattr(original, "name", None), str):
            raise InputError(f'{title} needs a name. Add the line name = "..." to the class.')
        # Rules for derivatives run later, and must not see later changes of the attributes.
        self.original, self.name = copy.copy(original), original.name  # type: ignore[misc]
        # The chunks of an average and the stages of a fit share one trace, and so one program.
        self._traced = functools.lru_cache(maxsize=1)(self._trace)

    def _trace(self, graph: Graph, dtype: np.dtype) -> tuple[Kernel, tuple[Any, ...]]:
        """Trace `log_z`. Returns its kernel, and the arrays that it reads, such as the edges."""
        closed = _trace_log_z(self.original, graph, dtype)
        key: Hashable = object()
        if not any(map(_may_call_user_code, all_equations(closed.jaxpr))):
            key = (str(closed.jaxpr), hashable(list(embedded_numbers(closed.jaxpr))))
        arrays = tuple(x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts)
        return _TracedKernel(key, self.name, closed.jaxpr), arrays

    def route(self, request: Request) -> Route:
        """Trace the user's `log_z` on the request's graph, and give the route that runs it."""
        kernel, arrays = self._traced(request.graph, float_dtype())
        return Route(self.original, kernel, constants=tuple(map(_without_derivative, arrays)))

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def __repr__(self) -> str:
        return repr(self.original)

    def __reduce__(self) -> tuple:
        """Pickle only the user's method, since a trace cannot be pickled."""
        return UserMethod, (self.original,)


def _trace_log_z(method: Method, graph: Graph, dtype: np.dtype) -> Any:
    """Trace a method's `log_z(graph, B, K)` to a closed jaxpr. It must return one real number."""

    def checked(B: Array, K: Array) -> Array:
        """Call the user's `log_z`, and raise unless it returns one real number."""
        value = method.log_z(graph, B, K)
        if np.isscalar(value) and not isinstance(value, str):
            value = jnp.asarray(value)
        is_array = isinstance(value, jax.Array | np.ndarray)
        if not is_array or value.shape != () or jnp.iscomplexobj(value):
            found = f"{value.dtype} of shape {value.shape}" if is_array else type(value).__name__
            raise InputError(
                f"{type(method).__name__}.log_z must return one real number, the ln Z of one "
                f"instance; got {found}."
            )
        return jnp.asarray(value).astype(B.dtype)

    sizes = (graph.n_spins, graph.n_edges)
    return jax.make_jaxpr(checked)(*(jax.ShapeDtypeStruct((n,), dtype) for n in sizes))


def _count_floats(trace: Any) -> int:
    """Count the entries of all intermediate results of a jaxpr, as a gradient may keep them all."""
    total = 0
    for equation in trace.eqns:
        total += sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        inner = sum(_count_floats(getattr(x, "jaxpr", x)) for x in inner_traces(equation))
        total += inner * equation.params.get("length", 1)
    return total


def _source_of(traced: Any) -> str:
    """Give the file and line that define a traced function, or "" if JAX does not tell."""
    origin = getattr(getattr(traced, "debug_info", None), "func_src_info", "")
    return (origin or "").partition(" at ")[2]


def _may_call_user_code(equation: Any) -> bool:
    """Tell whether an operation is a callback, or has a derivative rule that may be a user's."""
    name = equation.primitive.name
    if name != "custom_jvp_call":
        return "callback" in name or name.startswith(("custom_vjp", "custom_vmap"))
    rule = _source_of(equation.params.get("jvp_jaxpr_fun"))
    if "custom_derivatives" in rule:  # `defjvps` hides its rules, so only ours are known
        function = equation.params["call_jaxpr"]
        return not _source_of(getattr(function, "jaxpr", function)).startswith(_JAXLOOP)
    return not rule.startswith(_FIXED_RULES)


@jax.custom_jvp
def _without_derivative(array: Array) -> Array:
    """Return the array unchanged, but raise an `InputError` if it is differentiated."""
    return array


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    """Raise the `InputError` that says that a method's options cannot be differentiated."""
    raise InputError(
        "A method's own options cannot be differentiated through jaxloop, only the model and "
        "beta. Differentiate method.log_z(graph, B, K) itself."
    )
