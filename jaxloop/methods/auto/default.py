"""`Auto`, and the chooser of routes that `solve`, averages and fits all ask."""

from typing import ClassVar

import numpy as np

from jaxloop.errors import check_target
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto.costs import gains_by_parts, is_forest, needs_sampling
from jaxloop.methods.auto.rules import DEFAULT_TARGET
from jaxloop.methods.auto.two_dimensions import suits_determinant
from jaxloop.methods.built_in import BuiltIn, named_method
from jaxloop.methods.checks import RoundingErrors
from jaxloop.methods.exact.reduced import AroundParts
from jaxloop.methods.route import RULES, Goal, Route, chained
from jaxloop.methods.sampling.monte_carlo import MonteCarlo, unpacked
from jaxloop.numerics.seeds import Seed, as_seed
from jaxloop.request import Request

_RUNS = 2  # for a lone sample. It is fixed, or the result would depend on the number of cores


def choose_route(request: Request, goal: Goal) -> Route:
    """Ask the default's rules in turn, and give the first route with the rest as fallbacks."""
    routes: list[Route] = []
    for rule in RULES:
        if goal.use in rule.uses and (rule.takes_stacks or isinstance(request.graph, Graph)):
            offered = rule.offer(request, goal)
            routes += offered
            if offered and rule.is_final:
                break
    # A fallback gets one sample at a time.
    return chained([routes[0], *(unpacked(route, request) for route in routes[1:])])


@named_method
class Auto(BuiltIn):
    """The default method, "auto": an answer with its errors, which meets a target or is flagged.

    It takes the cheapest route that can estimate its own errors: exact elimination, a checked
    contraction of an open square lattice, loop clusters on another large lattice, or Monte Carlo.
    An instance that fails on one goes on to the next. Leaves and chains are summed out first, and
    separate components are solved separately, where that pays. A sampled or truncated answer is
    checked against lower bounds on ln Z, and sampling searches for competing phases. The work is
    bounded, and a model too large for every route gets belief propagation, flagged.

    `Solution.method` says what ran. The manual's page "Choosing a method" has the thresholds, and
    says what the checks cannot see.

    Args:
        target: The largest RMS error of the magnetizations, and of the edge correlations, that
            counts as converged.
        seed: The seed of the chains, where it samples.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.complete(8), J=-1.0, h=0.1)
        >>> solution = jl.solve(model, 1.0, jl.Auto(target=1e-3))
        >>> print(solution.method.name, solution.converged, solution.log_z_error < 1e-3)
        exact True True
    """

    target: float = DEFAULT_TARGET
    seed: Seed = 0

    name: ClassVar[str] = "auto"
    shares_programs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Check the target, and convert the seed to its standard form."""
        object.__setattr__(self, "seed", as_seed(self.seed))
        check_target(self.target)

    @property
    def advice(self) -> str:  # type: ignore[override]
        """The end of the warning about instances that missed the target, with what to try next."""
        return (
            f"Within the default's budget, they missed the target {self.target:g} or failed "
            "a check. The *_error fields say how far off they may be. Accept more with "
            "Auto(target=...), or try float64 or a longer MonteCarlo."
        )

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether one route serves the stack: it holds forests, or graphs that need sampling.

        The latter is judged by the member with the fewest edges.
        """
        smallest = min(stack.members, key=lambda member: member.n_edges)
        return is_forest(stack) or needs_sampling(smallest)

    def route_around_parts(self, request: Request) -> Route | None:
        """Give the route that completes the parts' solutions, where solving those is cheaper."""
        goal = Goal(self.target, self.seed, "solve")
        if not gains_by_parts(request) or suits_determinant(request, goal):
            return None
        return Route(self, AroundParts(), RoundingErrors(self.target))

    def route(self, request: Request) -> Route:
        """Choose the route and its fallbacks by the default's rules.

        Monte Carlo on a lone sample is split into two independent runs, unless its budget is cut.
        """
        route = choose_route(request, Goal(self.target, self.seed, "solve"))
        is_lone = isinstance(request.graph, Graph) and request.h.size == request.graph.n_spins
        # A run whose budget is cut is too large to do twice.
        if not is_lone or not isinstance(route.method, MonteCarlo) or route.method.max_sweeps:
            return route
        # Two runs use two cores. Each may be noisier, since together they meet the target.
        target = np.float32(route.constants.target * np.sqrt(_RUNS))
        return route._replace(constants=route.constants._replace(target=target), n_runs=_RUNS)
