"""Second derivatives of ln Z."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn, pad_to
from jaxloop.engine.response_errors import checked_specific_heat, checked_susceptibility
from jaxloop.methods.base import Method
from jaxloop.methods.kernel import ERRORS, SUSCEPTIBILITY
from jaxloop.model import Ising


class Response(NamedTuple):
    """A second derivative of ln Z with its error, as `with_error=True` returns it.

    Attributes:
        value: The susceptibility or the specific heat.
        error: Its error, in the same shape, or None for a method that states none. It is a standard
            error where the method samples, and else an estimate from above.
        converged: Whether the instance is converged and physical and, for a method with a target,
            whether `error` meets it. Its shape is batch + beta's shape.
    """

    value: Float[Array, "*values"]
    error: Float[Array, "*values"] | None
    converged: Bool[Array, "*shape"]


def _respond(
    compute: Any, model: Ising, beta: ArrayLike, method: Any, with_error: bool, *extras: str
) -> Response:
    """Compute a second derivative, and warn about the instances that are flagged."""
    extras += (ERRORS,) * bool(with_error)
    result, flags = compute_and_warn(compute, model, beta, method, *extras)
    return Response(result.value, result.error, flags.converged & flags.physical)


def susceptibility(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto", *, with_error: bool = False
) -> Any:
    """Compute the connected correlation of every pair of spins, d m_i / d B_j with B = beta h.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" meets a target
            error.
        with_error: Whether to return a `Response`, which adds the error and a flag.

    Returns:
        The matrix, of shape batch + beta's shape + (N, N), or a `Response` that holds it.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(3), J=1.0)
        >>> matrix = jl.susceptibility(model, 0.5, "exact")
        >>> print(matrix.shape, f"{matrix[0, 2]:.3f}")  # tanh(0.5)^2
        (3, 3) 0.214
    """
    found = _respond(checked_susceptibility, model, beta, method, with_error, SUSCEPTIBILITY)
    shape = [*found.value.shape[:-2], model.graph.n_spins, model.graph.n_spins]
    found = found._replace(
        **jax.tree.map(lambda x: pad_to(x, shape), {"value": found.value, "error": found.error})
    )
    return found if with_error else found.value


def specific_heat(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto", *, with_error: bool = False
) -> Any:
    """Compute the specific heat, beta^2 d^2 ln Z / d beta^2.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "planar", "mc", "mf" or "trw". "auto" meets
            a target error.
        with_error: Whether to return a `Response`, which adds the error and a flag.

    Returns:
        The total over all spins, of shape batch + beta's shape, or a `Response` that holds it.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(2), J=1.0)
        >>> print(f"{jl.specific_heat(model, 0.5, 'exact'):.4f}")  # (0.5 / cosh 0.5)^2
        0.1966
    """
    found = _respond(checked_specific_heat, model, beta, method, with_error)
    return found if with_error else found.value
