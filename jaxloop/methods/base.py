"""The skeleton that every method shares. Underscored members are not public."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.numerics.arrays import is_traced

Class = TypeVar("Class", bound=type)


class Sample(NamedTuple):
    """What the lanes of a block share, for methods that work sample by sample."""

    tree_weight: Float[Array, " E"]
    antiferromagnetic: Bool[Array, " E"]


class Block(NamedTuple):
    """W instances on one graph, in reduced units."""

    B: Float[Array, "N W"]
    K: Float[Array, "E W"]
    start: Float[Array, "M W"] | None
    sample: Sample | None
    wanted: frozenset[str]  # extras that cost something, and were asked for


class Estimate(NamedTuple):
    log_z: Float[Array, " W"]
    converged: Bool[Array, " W"]
    iterations: Int[Array, " W"]
    residual: Float[Array, " W"]
    extras: dict[str, Array]  # lanes last; those named like a field of Solution go there
    moments: tuple[Float[Array, "N W"], Float[Array, "E W"]] | None = None


def direct(log_z: Float[Array, " W"]) -> Estimate:
    """The estimate of a method that does not iterate."""
    iterations = jnp.zeros(log_z.shape, jnp.int32)
    return Estimate(log_z, ~jnp.isnan(log_z), iterations, jnp.zeros_like(log_z), {})


@dataclass_transform(kw_only_default=True, frozen_default=True)
def options(cls: Class) -> Class:
    """Declare a method's options as immutable keyword arguments."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)  # type: ignore[return-value]


@options
class Method:
    """A way to compute ln Z. Moments, batching and diagnostics are added by `solve`."""

    name: ClassVar[str]
    _advice: ClassVar[str] = "try float64 or another method"
    # The lanes of a block must be temperatures of one sample.
    _per_sample: ClassVar[bool] = False
    _moments_are_gradient: ClassVar[bool] = True
    # The estimate holds the gradient already, from samples or from environments.
    _supplies_gradient: ClassVar[bool] = False
    _threads_help: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the options."""

    @property
    def _takes_stacks(self) -> bool:
        """Whether `_plan` pads a stack of graphs to one shape."""
        return False

    def _resolve(self, graph: Graph | GraphStack) -> "Method":
        """The method that will run on this graph."""
        return self

    def _plan(self, graph: Any) -> Any:
        """A pytree of NumPy tables. Built once for each graph, and passed to jit as data."""
        raise NotImplementedError

    def _footprint(self, graph: Any) -> int:
        """About how many floats one instance needs, its gradient included."""
        return 16 * (graph.n_spins + graph.n_edges)

    def _estimate(self, plan: Any, block: Block) -> Estimate:
        raise NotImplementedError

    # Options that hold arrays travel as data, so that new values do not compile again.

    def _tree_weights(self, graph: Graph | GraphStack) -> Any:
        return None

    def _warm_messages(self) -> Any:
        return None

    def _without_arrays(self) -> Self:
        return self

    def _reported(self) -> Self:
        """The method as a Solution holds it: static, so without traced arrays."""
        return self

    def _for_member(self, index: int, member: Graph) -> Self:
        return self

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _key(self) -> tuple[Any, ...]:
        return type(self), tuple(_hashable(value) for value in self._options().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if hasattr(value, "shape") and value.shape:
                shown.append(f"{field.name}=<array {value.shape}>")
            elif value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return id(value) if is_traced(value) else value
