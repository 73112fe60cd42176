"""A model and its betas, checked and broadcast: what a method sees when it chooses a route."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.model import Ising
from jaxloop.numerics.arrays import checked_beta, float_dtype, is_traced, is_tracing


class Request(NamedTuple):
    """A model's graph, J and h with its betas, from which a method chooses its route.

    Any of the arrays may be traced.
    """

    graph: Graph | GraphStack
    J: Float[Array, "*batch E"]
    h: Float[Array, "*batch N"]
    beta: Any
    is_clamped: bool
    member: int | None = None  # the graph's index, if a stack is solved member by member
    wants_susceptibility: bool = False  # the moments will be differentiated by the fields

    @property
    def is_concrete(self) -> bool:
        """Whether the call runs outside jit, grad and vmap, so that its flags reach the host."""
        return not (is_traced((self.J, self.h, self.beta)) or is_tracing())

    @property
    def single_graph(self) -> Graph:
        """The graph, typed as a `Graph`, for callers that know that it is not a `GraphStack`."""
        assert isinstance(self.graph, Graph)
        return self.graph


def known_values(request: Request) -> list[Any]:
    """Give [J, h, beta], each as a NumPy array if its value is known, and else as a tracer.

    Under `grad` alone the values are still known. No gradient flows through the result.
    """
    given = (request.J, request.h, request.beta)
    values = [lax.stop_gradient(x) if is_traced(x) else x for x in given]
    return [x if is_traced(x) else np.asarray(x) for x in values]


def broadcast_floats(x: Any, shape: tuple[int, ...]) -> Array:
    """Convert `x` to the working precision and broadcast it to `shape`."""
    is_float_array = isinstance(x, jax.Array) and x.dtype == float_dtype() and not x.weak_type
    if is_float_array and x.shape == shape:
        return x  # JAX's dispatch would be a large part of a small solve's time
    return jnp.broadcast_to(jnp.asarray(x, float_dtype()), shape)


def checked_request(model: Ising, beta: ArrayLike, member: int | None = None) -> Request:
    """Check a model and its betas, and build a `Request` whose J and h have the full batch shape.

    Arrays that are not traced stay concrete, even inside `jit`. `member` is the model's index in
    its stack, if that is solved member by member.
    """
    graph, values = model.graph, checked_beta(beta)
    # Pytree operations can give the leaves any shape, so they are broadcast again.
    J, h, offset = (
        x if hasattr(x, "shape") else jnp.asarray(x) for x in (model.J, model.h, model.offset)
    )
    if J.shape[-1:] != (graph.n_edges,) or h.shape[-1:] != (graph.n_spins,):
        raise InputError(f"J {J.shape} and h {h.shape} do not fit {graph}. Rebuild with jl.Ising.")
    batch = np.broadcast_shapes(J.shape[:-1], h.shape[:-1], offset.shape)
    if isinstance(graph, GraphStack) and batch != (len(graph.members),):
        raise InputError(
            f"A stack of {len(graph.members)} graphs cannot have the batch shape {batch}. "
            "Solve it whole, without vmap over its samples."
        )
    if 0 in batch + values.shape:
        raise InputError("The batch or beta is empty. Give at least one sample and one beta.")
    with jax.ensure_compile_time_eval():
        J, h = (broadcast_floats(x, (*batch, x.shape[-1])) for x in (J, h))
    return Request(graph, J, h, values, model.clamped is not None, member)
