"""The default's rules: which routes it offers for which request, from the cheapest on."""

import math
from typing import Any

import numpy as np

from jaxloop.elimination.states import MOST_SPINS
from jaxloop.graphs.elimination import best_order
from jaxloop.graphs.graph import Graph, degrees
from jaxloop.graphs.layout import open_grid
from jaxloop.graphs.reduction import reduction_of
from jaxloop.graphs.wiring import round_up
from jaxloop.methods.auto import budget
from jaxloop.methods.auto.by_graph import exact_is_cheap, suits_mps
from jaxloop.methods.auto.costs import exact_fits, is_forest, is_instantly_summed, is_quickly_summed
from jaxloop.methods.auto.two_dimensions import suits_determinant
from jaxloop.methods.auto.windows import is_large_lattice, promising_widths
from jaxloop.methods.checks import OwnErrors, RoundingErrors, UnknownErrors
from jaxloop.methods.clusters.loop_clusters import LoopClusters
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.exact.probed import Probed
from jaxloop.methods.exact.reduced import ExactParts
from jaxloop.methods.kernel import Kernel
from jaxloop.methods.mps.boundary_mps import BoundaryContraction, BoundaryMPS
from jaxloop.methods.planar.determinant import Determinant
from jaxloop.methods.planar.planar import Planar, with_reversed_retry
from jaxloop.methods.route import Goal, Route, Use, default_rule
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.summation import HUB_DEGREE
from jaxloop.request import Request, known_values

DEFAULT_TARGET = 5e-3
# Where elimination takes only seconds, a contraction stands in for it up to this error.
_AS_GOOD_AS_EXACT = {"float64": 1e-5, "float32": 1e-3}
# The most spins for each first bond dimension. It doubles while the spins times its square allow.
_CONTRACTIONS = ((2**15, 16), (2**18, 8), (2**21, 4))
_LARGER_BONDS, _MOST_BOND_ENTRIES = (8, 16, 32, 64), 2**24
_ROUNDING_MARGIN = 3e-7  # a little over the bound on float32's error for each unit of |K|
_ALL_USES: tuple[Use, ...] = ("solve", "average", "fit")


def _may_use_float64(request: Request, goal: Goal, uses: tuple[Use, ...] = ("solve",)) -> bool:
    """Tell whether a request in float32 can be solved again in float64: not under jit or grad.

    The result is rounded to float32 again, so it cannot meet a target below that rounding.
    """
    can_meet = goal.target > np.finfo(np.float32).eps
    return (
        goal.use in uses
        and request.h.dtype == np.float32
        and request.is_concrete
        and bool(can_meet)
    )


def _exact_routes(
    request: Request, goal: Goal, method: Any, kernel: Kernel | None = None
) -> list[Route]:
    """Give the route of an exact method, whose errors of rounding must meet the goal's target.

    In float32 their simple bound may fail on many or strong couplings. A second route then works in
    float64, or else measures how far the errors can really add up.
    """
    graph, kernel = request.graph, kernel or method
    degree = degrees(graph).max() if isinstance(graph, Graph) and method == Exact() else 0
    check = RoundingErrors(goal.target, round_up(degree, steps=1) * int(degree > HUB_DEGREE))
    J, _, beta = known_values(request)
    is_known = not is_traced((J, beta))
    weight = (
        np.abs(J).sum(axis=-1, dtype=float).max() * beta.max() if is_known else 4 * graph.n_edges
    )
    route = Route(method, kernel, check)
    if _may_use_float64(request, goal):
        return [route, route._replace(in_float64=True)]
    may_fail = request.h.dtype == np.float32 and weight * _ROUNDING_MARGIN > goal.target
    return [route, route._replace(kernel=Probed(kernel))] if may_fail else [route]


def _sampling_within(request: Request, goal: Goal, work: float) -> MonteCarlo | None:
    """Give a Monte Carlo method for the goal that fits the budget `work`, or None if none fits."""
    return budget.affordable_sampling(request, MonteCarlo(seed=goal.seed, target=goal.target), work)


@default_rule(10, is_final=True, uses=("fit",))
def _instant_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer a fit exact elimination, where that takes almost no time.

    A fit solves its model hundreds of times, so it affords less than one `solve` does.
    """
    is_instant = is_instantly_summed(request.single_graph)
    return _exact_routes(request, goal, Exact()) if is_instant else []


@default_rule(20, is_final=True, uses=_ALL_USES, takes_stacks=True)
def _forest(request: Request, goal: Goal) -> list[Route]:
    """Offer the spanning tree where that is the whole graph."""
    return _exact_routes(request, goal, SpanningTree()) if is_forest(request.graph) else []


@default_rule(25, is_final=True, uses=("solve",))
def _elimination_by_parts(request: Request, goal: Goal) -> list[Route]:
    """Offer elimination, if without leaves and chains each component is quickly summed."""
    graph = request.single_graph
    if graph.n_spins <= MOST_SPINS or (reduction := reduction_of(graph)) is None:
        return []
    if not all(is_quickly_summed(part.graph) for part in reduction.parts):
        return []
    if is_instantly_summed(graph):  # whose program similar graphs share
        return []
    return _exact_routes(request, goal, Exact(), ExactParts())


@default_rule(28, takes_stacks=True)
def _determinant(request: Request, goal: Goal) -> list[Route]:
    """Offer the determinant at zero field in two dimensions, unless elimination is done sooner."""
    if not suits_determinant(request, goal):
        return []
    graph, target = request.graph, goal.target
    if isinstance(graph, Graph) and exact_is_cheap(graph):
        target = min(target, _AS_GOOD_AS_EXACT[request.h.dtype.name])
    route = Route(Planar(), Determinant(tol=None), OwnErrors(target))
    may_use_float64 = _may_use_float64(request, goal, ("solve", "average"))
    routes = [route, route._replace(in_float64=True)] if may_use_float64 else [route]
    return with_reversed_retry(routes, request)


@default_rule(30, is_final=True)
def _quick_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer elimination where no other route would be much faster."""
    return _exact_routes(request, goal, Exact()) if is_quickly_summed(request.single_graph) else []


@default_rule(40, uses=_ALL_USES)
def _contraction(request: Request, goal: Goal) -> list[Route]:
    """Offer the boundary MPS on an open square lattice, checked by a cruder one."""
    graph, target = request.single_graph, goal.target
    if goal.use == "fit":
        bond_dim = 8 if target >= DEFAULT_TARGET else 16
        method = BoundaryMPS(bond_dim=bond_dim, tol=2 * target)  # of the largest error, not the RMS
        return [method.route(request)] if suits_mps(graph) else []
    dimensions = [bond_dim for most_spins, bond_dim in _CONTRACTIONS if graph.n_spins <= most_spins]
    if open_grid(graph) is None or not dimensions:
        return []
    bond_dims = [dimensions[0]]
    if exact_is_cheap(graph):
        target = min(target, _AS_GOOD_AS_EXACT[request.h.dtype.name])
    else:
        largest = math.sqrt(_MOST_BOND_ENTRIES / graph.n_spins)
        bond_dims += [x for x in _LARGER_BONDS if bond_dims[0] < x <= largest]
    if is_traced(known_values(request)):  # where every route is compiled, used or not
        bond_dims = bond_dims[:2]
    kernels = (BoundaryContraction(x, 3 * x // 4, tol=None) for x in bond_dims)
    routes = [Route(BoundaryMPS(bond_dim=x.bond_dim), x, OwnErrors(target)) for x in kernels]
    if not _may_use_float64(request, goal) or len(routes) == 1:
        return routes
    # On a cold lattice, float32 loses the states that matter before the truncation does.
    return [routes[0], *(route._replace(in_float64=True) for route in routes)]


@default_rule(50, is_final=True)
def _slow_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer elimination wherever it fits. Off the lattice, sampling first gets as much time."""
    graph = request.single_graph
    if not exact_fits(graph):
        return []
    work = budget.WORK_PER_TABLE_ENTRY * best_order(graph, Exact.max_width).cost
    sampling = _sampling_within(request, goal, work) if open_grid(graph) is None else None
    return ([sampling.route(request)] if sampling else []) + _exact_routes(request, goal, Exact())


@default_rule(60)
def _clusters(request: Request, goal: Goal) -> list[Route]:
    """Offer loop clusters on a large lattice, at the widths that may beat sampling."""
    # Clusters seldom succeed where a contraction fails.
    if not is_large_lattice(request.single_graph) or _contraction(request, goal):
        return []
    sampling = _sampling_within(request, goal, budget.WORK)
    if goal.use == "average" and sampling:  # which soon meets a target for the totals
        return []
    methods = [LoopClusters(width=width) for width in promising_widths(request, sampling)]
    return [Route(method, method, OwnErrors(goal.target)) for method in methods]


@default_rule(70, is_final=True, uses=_ALL_USES, takes_stacks=True)
def _sampling(request: Request, goal: Goal) -> list[Route]:
    """Offer Monte Carlo, unless the model is too large for the budget."""
    if goal.use == "fit":  # which has no budget, and at the default target needs no longer runs
        target = None if goal.target >= DEFAULT_TARGET else goal.target
        return [MonteCarlo(seed=goal.seed, target=target).route(request)]
    sampling = _sampling_within(request, goal, budget.WORK)
    return [sampling.route(request)] if sampling else []


@default_rule(80, is_final=True, takes_stacks=True)
def _belief_propagation(request: Request, goal: Goal) -> list[Route]:
    """Offer belief propagation as the last resort. Its results are always flagged."""
    method = budget.affordable_belief(request.graph)
    return [Route(method, method, UnknownErrors(), is_last_resort=True)]
