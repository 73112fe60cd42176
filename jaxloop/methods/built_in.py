"""The base classes of the built-in methods, and the table of their names."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.base import Method
from jaxloop.methods.kernel import ERRORS, Block, Kernel, TreeInputs
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.curvature import with_gradient
from jaxloop.request import Request

Class = TypeVar("Class", bound=type)


class BuiltIn(Method):
    """The options of a method, which give the engine a `Route` for each request."""

    # What it means that an instance did not converge, and what to try next.
    advice: ClassVar[str] = "The method found no sound answer. Try float64 or method='auto'."
    shares_programs: ClassVar[bool] = False  # whether a lone model is padded to a size class

    def __post_init__(self) -> None:
        """Check the options."""

    def route(self, request: Request) -> Route:
        """Choose the kernel for this request, and gather the arrays that it needs."""
        raise NotImplementedError

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether one route serves the whole stack. If not, each member gets its own."""
        return False

    def route_around_parts(self, request: Request) -> Route | None:
        """Give a route of the kernel `AroundParts`, if the parts are better solved one by one."""
        return None

    def log_z(self, graph: Graph, B: Float[Array, " N"], K: Float[Array, " E"]) -> Float[Array, ""]:
        """Compute ln Z of one instance with the kernel of this method's route.

        Args:
            graph: The instance's graph.
            B: beta times the fields, of shape (N,).
            K: beta times the couplings, of shape (E,), in the order of `graph.edges`.

        Returns:
            ln Z, a scalar. It is NaN if the method has not converged.
        """
        B, K = (jnp.asarray(x, float_dtype()) for x in (B, K))
        if (B.shape, K.shape) != ((graph.n_spins,), (graph.n_edges,)):
            raise InputError(
                f"B {B.shape} and K {K.shape} are not one instance on {graph}. "
                "For a batch, use jl.log_z(model, beta, method)."
            )
        route = self.route(Request(graph, K, B, 1.0, is_clamped=False))
        weights = jnp.abs(K) if route.tree is None else jnp.asarray(route.tree, K.dtype)
        block = Block(
            B[:, None],
            K[:, None],
            None if route.start is None else route.start.reshape(-1, 1),
            TreeInputs(lax.stop_gradient(weights), K < 0, jnp.array([route.tree is not None])),
            frozenset([ERRORS] if route.check else []),
            jax.tree.map(jnp.asarray, route.constants),
        )
        estimate = route.kernel.estimate(jax.device_put(route.kernel.plan(graph).tables), block)
        estimate = jax.tree.map(lambda x: x[..., 0], estimate)
        estimate = route.check(estimate, (B, K)) if route.check else estimate
        value = estimate.log_z
        if route.kernel.moments == "own gradient":
            assert estimate.moments is not None
            value = with_gradient(value, (B, K), estimate.moments)
        # A factor, so that the derivatives are NaN too.
        return value * jnp.where(estimate.converged, jnp.ones_like(value), jnp.nan)


class BlockMethod(BuiltIn, Kernel):
    """A method that always runs the same kernel, and so is options and kernel in one class."""

    def route(self, request: Request) -> Route:
        """Give the route that runs this method as its own kernel, whatever the request."""
        return Route(self, self)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def method_options(cls: Class) -> Class:
    """Declare the options of a method's class as immutable keyword arguments."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)  # type: ignore[return-value]


METHODS: dict[str, type[BuiltIn]] = {}


@dataclass_transform(kw_only_default=True, frozen_default=True)
def named_method(cls: Class) -> Class:
    """Do what `method_options` does, and let every `method=` argument take the class's `name`."""
    name: str = cls.name  # type: ignore[attr-defined]
    if (
        METHODS.get(name, cls).__qualname__ != cls.__qualname__
    ):  # a reloaded class may replace itself
        raise ValueError(f"{cls.__name__} needs another name than {name!r}, which is taken.")
    METHODS[name] = method_options(cls)
    return cls


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rerouted(BuiltIn):
    """Wraps a method, keeps its name and advice, and takes its routes from a function instead."""

    original: BuiltIn
    choose: Callable[[Request], Route]
    takes_stacks: bool = False

    name = property(lambda self: self.original.name)  # type: ignore[assignment]
    advice = property(lambda self: self.original.advice)  # type: ignore[assignment]

    def route(self, request: Request) -> Route:
        """Give the route that the function `choose` returns for this request."""
        return self.choose(request)

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether one route serves a whole stack, which is fixed by `takes_stacks`."""
        return self.takes_stacks
