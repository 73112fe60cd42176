"""A user's own method, fitted to the private skeleton.

Its `log_z` is traced at each call, and a compiled program is shared only between equal traces.
No option, attribute or global variable that it reads can then be mistaken for an earlier value.
A trace that calls back into the user's code later does not show all it reads, and is never shared.
"""

import copy
import dataclasses
import math
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.base import Method, hashable
from jaxloop.methods.blocks import Block, BlockMethod, Estimate, direct_estimate
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.traces import all_equations, embedded_numbers, inner_traces

_LIBRARIES = tuple(str(Path(file).parents[1]) + os.sep for file in (jax.numpy.__file__, __file__))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class UserMethod(BlockMethod):
    """`original` as the engine runs it. `resolve` adds the trace for one graph."""

    original: Method
    graph: Graph | None = None
    trace: Any = None
    arrays: tuple[Any, ...] = ()  # that the trace reads, such as the graph's edges
    key: Hashable = None

    advice = "its log_z is NaN"
    describes_whole_model = False  # it may leave out terms on purpose

    def __post_init__(self) -> None:
        title = type(self.original).__name__
        if type(self.original).log_z is Method.log_z:
            raise InputError(f"{title} needs a function log_z(self, graph, B, K) that gives ln Z.")
        if not isinstance(getattr(self.original, "name", None), str):
            raise InputError(f'{title} needs a name. Add the line name = "..." to the class.')

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.original.name

    def resolve(self, graph: Graph | GraphStack) -> "UserMethod":
        if isinstance(graph, GraphStack):
            return UserMethod(self.original)
        if graph == self.graph:
            return self
        # Rules for derivatives run later, and must not see later changes of the attributes.
        snapshot = copy.copy(self.original)
        closed = _trace_log_z(snapshot, graph)
        key: Hashable = object()
        if not any(map(_runs_later, all_equations(closed.jaxpr))):
            key = (self.name, str(closed.jaxpr), hashable(list(embedded_numbers(closed.jaxpr))))
        arrays = tuple(x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts)
        return UserMethod(self.original, graph, closed.jaxpr, arrays, key)

    def for_member(self, index: int, member: Graph) -> "UserMethod":
        return self.resolve(member)

    def build_plan(self, graph: Graph) -> None:
        return None

    def footprint(self, graph: Graph) -> int:
        return super().footprint(graph) + 2 * _count_floats(self.trace)

    def constants(self) -> tuple[Any, ...]:
        return tuple(map(_without_derivative, self.arrays))

    def without_arrays(self) -> Self:
        return dataclasses.replace(self, graph=None, arrays=())

    def as_reported(self) -> Method:
        return copy.copy(self.original)

    def estimate(self, plan: None, block: Block) -> Estimate:
        def one_instance(B: Array, K: Array) -> Array:
            return jax.core.eval_jaxpr(self.trace, block.constants, B, K)[0]

        return direct_estimate(jax.vmap(one_instance, in_axes=-1)(block.B, block.K))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserMethod):
            return False
        return self.key == other.key and (self.key is not None or self.original is other.original)

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.original)

    def __reduce__(self) -> tuple:
        return UserMethod, (self.original,)  # a trace cannot be pickled


def _trace_log_z(method: Method, graph: Graph) -> Any:
    def checked(B: Array, K: Array) -> Array:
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
    return jax.make_jaxpr(checked)(*(jax.ShapeDtypeStruct((n,), float_dtype()) for n in sizes))


def _count_floats(trace: Any) -> int:
    """All intermediate results: a gradient may keep each of them."""
    total = 0
    for equation in trace.eqns:
        total += sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        inner = sum(_count_floats(getattr(x, "jaxpr", x)) for x in inner_traces(equation))
        total += inner * equation.params.get("length", 1)
    return total


def _source_of(traced: Any) -> str:
    """The file and line of a traced function, or nothing if JAX does not tell."""
    origin = getattr(getattr(traced, "debug_info", None), "func_src_info", "")
    return (origin or "").partition(" at ")[2]


def _runs_later(equation: Any) -> bool:
    """Whether this is a callback, or has a custom rule from outside JAX and jaxloop."""
    name = equation.primitive.name
    if name != "custom_jvp_call":
        return "callback" in name or name.startswith(("custom_vjp", "custom_vmap"))
    rule = _source_of(equation.params.get("jvp_jaxpr_fun"))
    if "custom_derivatives" in rule:  # `defjvps` hides its rules, so only ours are known
        function = equation.params["call_jaxpr"]
        return not _source_of(getattr(function, "jaxpr", function)).startswith(_LIBRARIES[1])
    return not rule.startswith(_LIBRARIES)


@jax.custom_jvp
def _without_derivative(array: Array) -> Array:
    return array


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "A method's own options cannot be differentiated through jaxloop, only the model and "
        "beta. Differentiate method.log_z(graph, B, K) itself."
    )
