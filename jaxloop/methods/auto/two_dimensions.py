"""When the default takes the determinant of "planar"."""

import numpy as np

from jaxloop.graphs.embedding import is_quickly_drawn_in_plane, lattice_embedding
from jaxloop.graphs.graph import Graph, union_of
from jaxloop.methods.auto.by_graph import exact_is_cheap
from jaxloop.methods.planar.determinant import Determinant
from jaxloop.methods.route import Goal
from jaxloop.numerics.arrays import is_traced
from jaxloop.request import Request

# Elimination fills this many table entries while the determinant is compiled.
_ENTRIES_WHILE_COMPILING = 2**31
_LEAST_ENTRIES = 2**16  # for one instance, below which elimination is no slower
_SAMPLES_OF_AN_AVERAGE = 2**10  # a guess, since the route must not depend on their number
_MOST_EDGES, _MOST_FLOATS, _MOST_EFFORT = 2**20, 2**29, 2**31


def _is_in_zero_field(request: Request) -> bool:
    """Tell whether the fields are known to be 0, and no second derivative by them can follow."""
    may_differ = request.is_clamped or request.wants_susceptibility or is_traced(request.h)
    return not (may_differ or np.any(np.asarray(request.h)))


def suits_determinant(request: Request, goal: Goal) -> bool:
    """Tell whether "planar" takes the request, fits the budget, and is faster than elimination."""
    graph = request.graph
    # A member of a stack would compile for itself, and an average's later graphs may be any.
    is_one_program = request.member is None and (isinstance(graph, Graph) or goal.use == "solve")
    if not is_one_program or graph.n_edges > _MOST_EDGES or not _is_in_zero_field(request):
        return False
    if isinstance(graph, Graph):
        n_samples = (
            _SAMPLES_OF_AN_AVERAGE if goal.use == "average" else request.h.size // graph.n_spins
        )
        entries = _ENTRIES_WHILE_COMPILING / (n_samples * np.size(request.beta))
        if exact_is_cheap(graph, max(entries, _LEAST_ENTRIES)):
            return False
    is_lattice = lattice_embedding(union_of(graph)) is not None
    if not (is_lattice or (isinstance(graph, Graph) and is_quickly_drawn_in_plane(graph))):
        return False
    plan = Determinant(tol=None).plan(union_of(graph))
    return plan.footprint <= _MOST_FLOATS and (plan.effort or 0) <= _MOST_EFFORT
