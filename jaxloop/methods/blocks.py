"""The private skeleton of the built-in methods, which take a block of instances at a time."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.base import Method
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.curvature import Point, with_gradient
from jaxloop.request import Request

ERRORS = "errors"  # an extra: the `*_error` fields, where they cost further runs
VALUE_ONLY = "value only"  # among the extras: a method need not supply its gradient

Class = TypeVar("Class", bound=type)


class TreeInputs(NamedTuple):
    """What the lanes of a block share, for methods that work sample by sample."""

    tree_weight: Float[Array, " E"]
    antiferromagnetic: Bool[Array, " E"]
    is_given: Bool[Array, " 1"]  # False where the weights are just |J|


class Block(NamedTuple):
    """W instances on one graph, in reduced units."""

    B: Float[Array, "N W"]
    K: Float[Array, "E W"]
    start: Float[Array, "M W"] | None
    sample: TreeInputs | None
    wanted: frozenset[str]  # extras that cost something, and were asked for
    constants: Any  # the method's own `constants()`


class Batch(NamedTuple):
    """All S samples at all T temperatures, for a method that makes its own blocks."""

    B: Float[Array, "S T N"]
    K: Float[Array, "S T E"]
    beta: Float[Array, " T"]
    numbers: Int[Array, " S"]  # which select each sample's noise
    constants: Any
    finished: Any = None  # the results of its chains, if the host has run them already


class Estimate(NamedTuple):
    log_z: Float[Array, " W"]
    converged: Bool[Array, " W"]
    iterations: Int[Array, " W"]
    residual: Float[Array, " W"]
    extras: dict[str, Array]  # lanes last; those named like a field of Solution go there
    moments: tuple[Float[Array, "N W"], Float[Array, "E W"]] | None = None


def direct_estimate(log_z: Float[Array, " W"]) -> Estimate:
    """The estimate of a method that does not iterate."""
    iterations = jnp.zeros(log_z.shape, jnp.int32)
    return Estimate(log_z, ~jnp.isnan(log_z), iterations, jnp.zeros_like(log_z), {})


@dataclass_transform(kw_only_default=True, frozen_default=True)
def method_options(cls: Class) -> Class:
    """Declare a method's options as immutable keyword arguments."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)  # type: ignore[return-value]


class BlockMethod(Method):
    """A method as the engine runs it, on many instances at once. These hooks are not public."""

    advice: ClassVar[str] = "try float64 or another method"
    # The lanes of a block must be temperatures of one sample.
    works_per_sample: ClassVar[bool] = False
    works_per_instance: ClassVar[bool] = False  # and then a block has a single lane
    moments_are_gradient: ClassVar[bool] = True
    # The estimate holds the gradient already, from samples or from environments.
    supplies_gradient: ClassVar[bool] = False
    threads_help: ClassVar[bool] = True
    takes_whole_batch: ClassVar[bool] = False  # by `estimate_batch`
    # Its ln Z is meant to be the model's own, so the weight of a single state bounds it.
    describes_whole_model: ClassVar[bool] = True
    errors_widen_bounds: ClassVar[bool] = True  # they are noise or rounding, and not a bias
    is_last_resort: ClassVar[bool] = False  # as a route, it replaces only what is unphysical

    def __post_init__(self) -> None:
        """Check the options."""

    @property
    def takes_stacks(self) -> bool:
        """Whether `build_plan` pads a stack of graphs to one shape."""
        return False

    @property
    def samples_together(self) -> int:
        """A batch is cut only at multiples of this."""
        return 1

    @property
    def n_runs(self) -> int:
        """How many independent runs the engine pools for each sample."""
        return 1

    def resolve(self, graph: Graph | GraphStack) -> "BlockMethod":
        """The method that will run on this graph."""
        return self

    def for_request(self, request: Request) -> "BlockMethod":
        """The method that will run on these values."""
        return self

    def routes(self, request: Request) -> tuple["BlockMethod", ...]:
        """The methods that will run on these values, each on the samples where the last failed."""
        return (self.for_request(request),)

    def may_be_trapped(self, request: Request) -> bool:
        """Whether a symmetry could hold the run on an unstable fixed point."""
        return False

    def for_member(self, index: int, member: Graph) -> "BlockMethod":
        """The method that will run on one member of a stack that it cannot take whole."""
        return self

    def build_plan(self, graph: Any) -> Any:
        """A pytree of NumPy tables. Built once for each graph, and passed to jit as data."""
        raise NotImplementedError

    def footprint(self, graph: Any) -> int:
        """About how many floats one instance needs, its gradient included."""
        return 16 * (graph.n_spins + graph.n_edges)

    def effort(self, graph: Any) -> int:
        """The time of one instance, as the footprint of message passing that takes as long."""
        return self.footprint(graph)

    def estimate(self, plan: Any, block: Block) -> Estimate:
        raise NotImplementedError

    def estimate_batch(self, plan: Any, batch: Batch) -> Estimate:
        """Here each leaf of the estimate starts with (S, T), and holds its gradient."""
        raise NotImplementedError

    def with_errors(self, estimate: Estimate, point: Point) -> Estimate:
        """Add the errors that follow from the moments. Spins and edges are on the last axis."""
        return estimate

    # Options that hold arrays travel as data, so that new values do not compile again.

    def tree_weights(self, graph: Graph | GraphStack) -> Any:
        return None

    def warm_messages(self, batch: tuple[int, ...], temperatures: tuple[int, ...]) -> Any:
        return None

    def constants(self) -> Any:
        """A pytree of arrays that every block receives whole."""
        return None

    def without_arrays(self) -> Self:
        return self

    def as_reported(self) -> Method:
        """The method as a Solution holds it: static, so without traced arrays."""
        return self

    def summarize_routes(self, routes: list["BlockMethod"]) -> Method:
        """The method that a Solution names, after these of its routes gave the results."""
        return self.as_reported()

    def summarize_members(self, methods: list[Method]) -> Method:
        """The same for a stack whose members named these."""
        return self.as_reported()

    def log_z(self, graph: Graph, B: Float[Array, " N"], K: Float[Array, " E"]) -> Float[Array, ""]:
        B, K = (jnp.asarray(x, float_dtype()) for x in (B, K))
        if (B.shape, K.shape) != ((graph.n_spins,), (graph.n_edges,)):
            raise InputError(
                f"B {B.shape} and K {K.shape} are not one instance on {graph}. "
                "For a batch, use jl.log_z(model, beta, method)."
            )
        method = self.resolve(graph).for_request(Request(graph, K, B, 1.0, is_clamped=False))
        weights, start = method.tree_weights(graph), method.warm_messages((), ())
        is_given = jnp.array([weights is not None])
        weights = jnp.abs(K) if weights is None else jnp.asarray(weights, K.dtype)
        block = Block(
            B[:, None],
            K[:, None],
            None if start is None else start.reshape(-1, 1),
            TreeInputs(lax.stop_gradient(weights), K < 0, is_given),
            frozenset(),
            method.constants(),
        )
        estimate = method.estimate(jax.device_put(method.build_plan(graph)), block)
        value = estimate.log_z
        if method.supplies_gradient:
            assert estimate.moments is not None
            value = with_gradient(value, (B, K), (estimate.moments[0].T, estimate.moments[1].T))
        # A factor, so that the derivatives are NaN too.
        return (value * jnp.where(estimate.converged, jnp.ones_like(value), jnp.nan))[0]
