"""`Method`: what users subclass, and how any method's options are read and compared."""

import copy
import dataclasses
import inspect
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxloop.graphs.graph import Graph
from jaxloop.solution import Solution

_OPAQUE = (type, ModuleType, Graph)  # compared as they are, not by their attributes


class DefaultCount(int):
    """A count that the user left out, so that a disorder average may choose its own.

    A method with such a count differs from one that was given the same number.
    """

    __slots__ = ()


class Method:
    """A way to compute ln Z: the base class of all methods, and of your own.

    A subclass sets `name` and writes `log_z` for one instance. It then has batches, clamps,
    moments, second derivatives, disorder averages, fits and `compare`. Its options can be
    dataclass fields or plain attributes.

    Attributes:
        name: The short name that tables and warnings show.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxloop as jl
        >>> class Independent(jl.Method):
        ...     name = "independent"
        ...
        ...     def log_z(self, graph, B, K):
        ...         return jnp.log(2 * jnp.cosh(B)).sum()
        >>> model = jl.Ising(jl.graphs.chain(3), J=1.0, h=0.5)
        >>> solution = jl.solve(model, [1.0, 2.0], Independent())
        >>> print(f"{solution.magnetization[1, 0]:.4f}")  # tanh(2 * 0.5)
        0.7616
    """

    name: ClassVar[str]

    def log_z(self, graph: Graph, B: Float[Array, " N"], K: Float[Array, " E"]) -> Float[Array, ""]:
        """Compute ln Z of one instance, where Z = sum_s exp(sum B_i s_i + sum K_ij s_i s_j).

        JAX traces this function and differentiates it for the moments. A clamped spin arrives
        with B = 0 and with K = 0 on its edges, and must add ln 2, as any free spin does.

        Args:
            graph: The instance's graph. It is concrete, so NumPy and Python can work on it.
            B: beta times the fields, of shape (N,).
            K: beta times the couplings, of shape (E,), in the order of `graph.edges`.

        Returns:
            ln Z, a scalar. NaN flags the instance as failed; the built-in methods return it
            where they do not converge.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define log_z(graph, B, K).")

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep `Method`'s comparison of options in a subclass, even if that becomes a dataclass."""
        super().__init_subclass__(**options)
        # `dataclass` keeps an __eq__ that it finds in the class. Its own fails on arrays.
        cls.__eq__ = cls.__eq__  # type: ignore[method-assign]

    def __eq__(self, other: object) -> bool:
        """Tell whether `other` is a method of the same class with equal options."""
        return type(other) is type(self) and _options_key(self) == _options_key(other)

    def __hash__(self) -> int:
        """Hash the method's class and the contents of its options."""
        return hash((type(self), _options_key(self)))

    def __repr__(self) -> str:
        """Show the class and the options that differ from their defaults, with arrays as shapes."""
        defaults = {field.name: field.default for field in _fields_of(self)}
        shown = [
            f"{name}=<array {value.shape}>" if getattr(value, "shape", ()) else f"{name}={value!r}"
            for name, value in options_of(self).items()
            if name not in defaults or hashable(value) != hashable(defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _fields_of(method: Any) -> tuple[dataclasses.Field, ...]:
    """Give the dataclass fields of a method, or () if it is no dataclass."""
    return dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()


def options_of(method: Method) -> dict[str, Any]:
    """Give a method's options by name: its dataclass fields and all other instance attributes."""
    slots = [name for cls in type(method).__mro__ for name in vars(cls).get("__slots__", ())]
    names = [*(field.name for field in _fields_of(method)), *vars(method), *slots]
    return {name: getattr(method, name) for name in names if hasattr(method, name)}


def _options_key(method: Any) -> Hashable:
    """Give a hashable snapshot of a method's options, by which methods are compared."""
    return hashable(options_of(method))


def hashable(value: Any, depth: int = 8) -> Hashable:
    """Convert any value to a hashable key that is equal for equal contents.

    The key is a snapshot, which later changes of `value` do not affect. Tracers, and whatever is
    nested deeper than `depth`, count by their identity.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, DefaultCount):
        return DefaultCount, int(value)
    if isinstance(value, jax.core.Tracer) or depth == 0:  # objects may refer to each other
        return id(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    if isinstance(value, Mapping):
        return tuple((name, hashable(item, depth - 1)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(hashable(item, depth - 1) for item in value)
    if isinstance(value, set):
        return frozenset(value)
    if hasattr(value, "__dict__") and not (inspect.isroutine(value) or isinstance(value, _OPAQUE)):
        # A callable, such as a partial, may hold more than its attributes.
        identity: Any = value if callable(value) and isinstance(value, Hashable) else type(value)
        return identity, hashable(vars(value), depth - 1)
    return value if isinstance(value, Hashable) else id(value)


def as_reported(method: Method) -> Method:
    """Copy a method for a result, with defaults in place of traced options and of a warm start.

    A result holds its method as static data, which must hold neither.
    """
    shown = copy.copy(method)
    for name, default in (("seed", 0), ("tree", "max_weight"), ("init", "zero")):
        value = getattr(method, name, None)
        if isinstance(value, jax.core.Tracer | Solution):
            object.__setattr__(shown, name, default)
    return shown
