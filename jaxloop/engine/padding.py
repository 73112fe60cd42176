"""Pad a lone model to a size class, so that similar graphs share a program, and cut its results.

The padding is spins that are clamped and have no field, and edges without a coupling. Arrays that
are not traced are padded and cut on the host, since JAX would compile that for each shape.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.graphs.graph import Graph
from jaxloop.methods.kernel import SizeClass
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import is_traced
from jaxloop.request import Request, known_values
from jaxloop.solution import is_solution


def in_size_class(route: Route, request: Request) -> Route:
    """Give the form of a route that similar graphs share, if it has one and the model is alone.

    A batch repays a program of its own, and a caller's `jit` compiles for each graph anyway.
    """
    is_lone = isinstance(request.graph, Graph) and request.h.ndim == 1
    if not is_lone or is_traced(known_values(request)):
        return route
    return route.kernel.padded_route(route, request) or route


def pad_last_axis(values: Any, size: int, fill: Any = 0) -> Array:
    """Pad the last axis of an array to `size` entries with `fill`."""
    backend: Any = jnp if is_traced((values, fill)) else np
    padding = backend.full(size - values.shape[-1], fill, values.dtype)
    return jax.device_put(backend.concatenate([values, padding]))


def padded_arrays(request: Request, clamped: Any, size: SizeClass) -> tuple[Array, ...]:
    """Give the J, h, clamps and flat betas of a lone model, padded to a size class."""
    clamped = np.zeros(request.h.shape, request.h.dtype) if clamped is None else clamped
    beta = (request.beta if is_traced(request.beta) else np.asarray(request.beta)).ravel()
    return (
        pad_last_axis(request.J, size.n_edges),
        pad_last_axis(request.h, size.n_spins),
        pad_last_axis(clamped, size.n_spins, 1),
        pad_last_axis(beta, size.n_betas, beta.max()),
    )


def without_padding(result: Any, request: Request, route: Route) -> Any:
    """Cut a route's padding from a result that holds a `Solution`, or one value for each beta."""
    if route.size_class is None:
        return result
    shape, graph = np.shape(request.beta), request.graph

    def cut(values: Any, size: int | None = None) -> Array:
        values = (values if is_traced(values) else np.asarray(values))[: int(np.prod(shape))]
        values = values if size is None else values[:, :size]
        return jax.device_put(values.reshape(shape + values.shape[1:]))

    def cut_node(node: Any) -> Any:
        if not is_solution(node):
            return cut(node)
        sizes = {"magnetization": graph.n_spins, "correlation": graph.n_edges}
        fields = {name: x for name, x in vars(node).items() if name != "method" and x is not None}
        return dataclasses.replace(
            node, **{k: cut(x, sizes.get(k.removesuffix("_error"))) for k, x in fields.items()}
        )

    return jax.tree.map(cut_node, result, is_leaf=is_solution)
