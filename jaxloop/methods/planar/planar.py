"""The method "planar": its options, and the requests that it takes."""

import dataclasses
from typing import ClassVar, cast

from jaxloop.errors import InputError, check_number
from jaxloop.graphs.embedding import lattice_embedding
from jaxloop.graphs.graph import GraphStack, union_of
from jaxloop.methods.built_in import BuiltIn, named_method
from jaxloop.methods.planar.determinant import Determinant
from jaxloop.methods.route import Route, chained
from jaxloop.numerics.arrays import is_traced
from jaxloop.request import Request, known_values


@named_method
class Planar(BuiltIn):
    """The exact ln Z in two dimensions at zero field, "planar", as a determinant.

    It takes any planar graph, and square, triangular and honeycomb lattices that are open,
    cylinders or tori, with missing bonds too. Time grows like N^1.5. The solution's `*_error`
    fields estimate the rounding, which grows with frustration at low temperature. There
    is no susceptibility. Graphs other than lattices need networkx, from the extra "planar".

    Args:
        tol: The largest rounding error of a correlation that counts as converged.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.square((2, 3)), J=1.0)
        >>> print(f"{jl.log_z(model, 0.5, 'planar'):.4f} {jl.log_z(model, 0.5, 'exact'):.4f}")
        5.0959 5.0959
    """

    tol: float = 1e-3

    name: ClassVar[str] = "planar"
    advice: ClassVar[str] = (
        "Rounding has cancelled too much, or a field is not 0. Use float64 or method='auto'."
    )

    def __post_init__(self) -> None:
        """Check that `tol` is a number."""
        check_number("tol", self.tol)

    def route(self, request: Request) -> Route:
        """Give the route, or raise an InputError if the request is known not to suit it."""
        h = known_values(request)[1]
        if request.is_clamped or (not is_traced(h) and h.any()):
            raise InputError(
                "'planar' needs zero field, and no clamps. Use method='auto', or 'mps' on an open "
                "square lattice."
            )
        if request.wants_susceptibility:
            raise InputError(
                "'planar' knows ln Z only at zero field, and so no susceptibility and no overlaps. "
                "Use method='auto'."
            )
        return chained(with_reversed_retry([Route(self, Determinant(self.tol))], request))

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether all members lie in one lattice, and so can share its dissection."""
        return lattice_embedding(union_of(stack)) is not None


def with_reversed_retry(routes: list[Route], request: Request) -> list[Route]:
    """Add to the determinant's routes the last one again, with the spins numbered backwards.

    Terms that cancel in one order of dissection seldom do in another. Under jit nothing is added,
    since it would be compiled even where it is not needed.
    """
    if not request.is_concrete:
        return routes
    kernel = dataclasses.replace(cast(Determinant, routes[-1].kernel), is_reversed=True)
    return [*routes, routes[-1]._replace(kernel=kernel)]
