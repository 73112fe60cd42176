"""The default's rules: which routes it offers for which request, from the cheapest on."""

import math

from jaxloop.elimination.states import MOST_SPINS
from jaxloop.graphs.elimination import best_order
from jaxloop.graphs.graph import Graph, GraphStack, count_loops
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.auto import budget
from jaxloop.methods.auto.by_graph import exact_is_cheap, suits_mps
from jaxloop.methods.auto.windows import is_large_lattice, promising_widths
from jaxloop.methods.checks import OwnErrors, RoundingErrors, UnknownErrors
from jaxloop.methods.clusters.loop_clusters import LoopClusters
from jaxloop.methods.exact.elimination import Exact, count_floats
from jaxloop.methods.mps.boundary_mps import BoundaryContraction, BoundaryMPS
from jaxloop.methods.route import Goal, Route, Use, default_rule
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.request import Request

DEFAULT_TARGET = 5e-3
# Up to this width or this cost, elimination is about as fast as a contraction.
_NARROW, _INSTANT_COST = 14, 2**24
# Elimination steps in for a route that fails, up to this cost and this many floats.
_FALLBACK_COST, _FALLBACK_FLOATS = 2**32, 2**28
# Where elimination takes only seconds, a contraction stands in for it up to this error.
_AS_GOOD_AS_EXACT = {"float64": 1e-5, "float32": 1e-3}
# The most spins for each bond dimension, and the dimension of its check.
_CONTRACTIONS = ((2**15, 16, 12), (2**18, 8, 6), (2**21, 4, 3))
_ALL_USES: tuple[Use, ...] = ("solve", "average", "fit")


def is_forest(graph: Graph | GraphStack) -> bool:
    """Tell whether the graph, or each member of a stack, has no cycle."""
    return not any(map(count_loops, graph.members if isinstance(graph, GraphStack) else [graph]))


def needs_sampling(graph: Graph) -> bool:
    """Tell whether the graph is neither a forest, an open lattice, nor cheap to sum exactly."""
    is_small = graph.n_spins <= MOST_SPINS
    return not (
        is_small or is_forest(graph) or open_grid(graph) is not None or exact_is_cheap(graph)
    )


def _exact_fits(graph: Graph) -> bool:
    """Tell whether the width is at most 24, and elimination fits the time and the memory."""
    is_narrow = exact_is_cheap(graph, _FALLBACK_COST, Exact.max_width)
    return is_narrow and count_floats(best_order(graph, Exact.max_width)) <= _FALLBACK_FLOATS


def _exact_route(goal: Goal) -> Route:
    """Give the route of exact elimination, whose errors of rounding must meet the goal's target."""
    return Route(Exact(), Exact(), RoundingErrors(goal.target))


def _sampling_within(request: Request, goal: Goal, work: float) -> MonteCarlo | None:
    """Give a Monte Carlo method for the goal that fits the budget `work`, or None if none fits."""
    return budget.affordable_sampling(request, MonteCarlo(seed=goal.seed, target=goal.target), work)


@default_rule(10, is_final=True, uses=("fit",))
def _instant_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer a fit exact elimination, where that takes almost no time.

    A fit solves its model hundreds of times, so it affords less than one `solve` does.
    """
    return [_exact_route(goal)] if exact_is_cheap(request.single_graph, _INSTANT_COST) else []


@default_rule(20, is_final=True, uses=_ALL_USES, takes_stacks=True)
def _forest(request: Request, goal: Goal) -> list[Route]:
    """Offer the spanning tree where that is the whole graph."""
    if not is_forest(request.graph):
        return []
    return [Route(SpanningTree(), SpanningTree(), RoundingErrors(goal.target))]


@default_rule(30, is_final=True)
def _quick_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer elimination where no other route would be much faster."""
    graph = request.single_graph
    if open_grid(graph) is None:
        return [] if needs_sampling(graph) else [_exact_route(goal)]
    is_fast = exact_is_cheap(graph, _INSTANT_COST) or exact_is_cheap(graph, math.inf, _NARROW)
    return [_exact_route(goal)] if is_fast and _exact_fits(graph) else []


@default_rule(40, uses=_ALL_USES)
def _contraction(request: Request, goal: Goal) -> list[Route]:
    """Offer the boundary MPS on an open square lattice, checked by a cruder one by columns."""
    graph, target = request.single_graph, goal.target
    if goal.use == "fit":
        bond_dim = 8 if target >= DEFAULT_TARGET else 16
        method = BoundaryMPS(bond_dim=bond_dim, tol=2 * target)  # of the largest error, not the RMS
        return [method.route(request)] if suits_mps(graph) else []
    dimensions = [dims for most_spins, *dims in _CONTRACTIONS if graph.n_spins <= most_spins]
    if open_grid(graph) is None or not dimensions:
        return []
    if exact_is_cheap(graph):
        target = min(target, _AS_GOOD_AS_EXACT[request.h.dtype.name])
    bond_dim, check_dim = dimensions[0]
    kernel = BoundaryContraction(bond_dim, check_dim, tol=None)
    return [Route(BoundaryMPS(bond_dim=bond_dim), kernel, OwnErrors(target))]


@default_rule(50, is_final=True)
def _slow_elimination(request: Request, goal: Goal) -> list[Route]:
    """Offer elimination wherever it fits. Off the lattice, sampling first gets as much time."""
    graph = request.single_graph
    if not _exact_fits(graph):
        return []
    work = budget.WORK_PER_TABLE_ENTRY * best_order(graph, Exact.max_width).cost
    sampling = _sampling_within(request, goal, work) if open_grid(graph) is None else None
    return [sampling.route(request), _exact_route(goal)] if sampling else [_exact_route(goal)]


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
