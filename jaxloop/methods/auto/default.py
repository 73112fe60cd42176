"""`Auto`, and the order in which it tries its routes."""

import math
from typing import ClassVar

from jaxloop.elimination.states import MOST_SPINS
from jaxloop.errors import check_target
from jaxloop.graphs.elimination import best_order
from jaxloop.graphs.graph import Graph, GraphStack, count_loops
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.auto import budget
from jaxloop.methods.auto.by_graph import exact_is_cheap
from jaxloop.methods.auto.routes import RoundedExact, RoundedTree
from jaxloop.methods.auto.windows import promising_clusters
from jaxloop.methods.base import Method, options_of
from jaxloop.methods.blocks import BlockMethod, method_options
from jaxloop.methods.exact.elimination import Exact, count_floats
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.numerics.seeds import Seed, as_seed
from jaxloop.request import Request

# Up to this width or this cost, elimination is about as fast as a contraction.
_NARROW, _INSTANT_COST = 14, 2**24
# Elimination steps in for a route that fails up to this cost and this many floats.
_BEARABLE_COST, _BEARABLE_FLOATS = 2**32, 2**28
# Where elimination takes only seconds, a contraction stands in for it up to this error.
_AS_GOOD_AS_EXACT = {"float64": 1e-5, "float32": 1e-3}
_RUNS = 2  # for a lone sample. It does not follow the cores, or the result would


@method_options
class Auto(BlockMethod):
    """The default method, "auto": an answer with its errors, which meets a target or is flagged.

    It takes the cheapest route that can vouch for itself: exact elimination, a checked contraction
    of an open square lattice, loop clusters on another large lattice, or Monte Carlo. An instance
    that fails on one goes on to the next. The work is bounded, and a model too large for all of
    them gets belief propagation, flagged.
    `Solution.method` says what ran, and the manual's page "Choosing a method" has the thresholds.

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

    target: float = 5e-3
    seed: Seed = 0

    name: ClassVar[str] = "auto"
    pools_runs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", as_seed(self.seed))
        check_target(self.target)

    @property
    def advice(self) -> str:  # type: ignore[override]
        return (
            f"to the target {self.target:g} within the default's budget; the *_error fields say "
            "how far. Accept more with Auto(target=...), or try float64 or a longer MonteCarlo"
        )

    def resolve(self, graph: Graph | GraphStack) -> BlockMethod:
        if isinstance(graph, Graph):
            return self
        smallest = min(graph.members, key=lambda member: member.n_edges)
        if not any(map(count_loops, graph.members)) or needs_sampling(smallest):
            return _Whole(**options_of(self))
        return self

    def for_request(self, request: Request) -> BlockMethod:
        return self.routes(request)[0]

    def routes(self, request: Request) -> tuple[BlockMethod, ...]:
        first, *later = self.choose(request)
        # Later routes take one sample at a time, which the packed kernel does not suit.
        singly = (x.build_sampler(request) if isinstance(x, MonteCarlo) else x for x in later)
        is_lone = isinstance(request.graph, Graph) and request.h.size == request.graph.n_spins
        # A run whose budget is cut is too large to do twice.
        if is_lone and self.pools_runs and isinstance(first, MonteCarlo) and not first.max_sweeps:
            return first.for_request(request).shared_between(_RUNS), *singly
        return first.for_request(request), *singly

    def summarize_routes(self, routes: list[BlockMethod]) -> Method:
        return routes[0].as_reported() if len(routes) == 1 else self.as_reported()

    def summarize_members(self, methods: list[Method]) -> Method:
        return methods[0] if len(set(methods)) == 1 else self.as_reported()

    def choose(self, request: Request) -> list[BlockMethod]:
        """The methods to try in turn, of which Monte Carlo is not yet fitted to the request."""
        graph, exact = request.graph, RoundedExact(target=self.target)
        if isinstance(graph, GraphStack):
            is_forest = not any(map(count_loops, graph.members))
            return [RoundedTree(target=self.target)] if is_forest else self._beyond_exact(request)
        if count_loops(graph) == 0:
            return [RoundedTree(target=self.target)]
        if open_grid(graph) is not None:
            return self._on_open_lattice(graph, request)
        if not needs_sampling(graph):
            return [exact]
        if not _exact_is_bearable(graph):
            return self._beyond_exact(request)
        work = budget.WORK_PER_TABLE_ENTRY * best_order(graph, Exact.max_width).cost
        sampling = budget.affordable_sampling(request, self._monte_carlo(), work)
        return [exact] if sampling is None else [sampling, exact]

    def _on_open_lattice(self, graph: Graph, request: Request) -> list[BlockMethod]:
        exact, target = RoundedExact(target=self.target), self.target
        is_bearable = _exact_is_bearable(graph)
        is_fast = exact_is_cheap(graph, _INSTANT_COST) or exact_is_cheap(graph, math.inf, _NARROW)
        if is_bearable and is_fast:
            return [exact]
        if exact_is_cheap(graph):
            target = min(target, _AS_GOOD_AS_EXACT[request.h.dtype.name])
        contraction = budget.affordable_contraction(graph, target)
        rest: list[BlockMethod] = [exact] if is_bearable else self._beyond_exact(request)
        # Clusters seldom succeed where a contraction fails.
        return rest if contraction is None else [contraction, rest[-1]]

    def _monte_carlo(self) -> MonteCarlo:
        return MonteCarlo(seed=self.seed, target=self.target)

    def _beyond_exact(self, request: Request) -> list[BlockMethod]:
        sampling = budget.affordable_sampling(request, self._monte_carlo(), budget.WORK)
        last = sampling or budget.affordable_belief(request.graph)
        return [*promising_clusters(request, self.target, sampling), last]


@method_options
class _Whole(Auto):
    """For a stack whose members all take one route, and so need not be solved one by one."""

    @property
    def takes_stacks(self) -> bool:
        return True

    def as_reported(self) -> Method:
        return Auto(**options_of(self))


def _exact_is_bearable(graph: Graph) -> bool:
    is_narrow = exact_is_cheap(graph, _BEARABLE_COST, Exact.max_width)
    return is_narrow and count_floats(best_order(graph, Exact.max_width)) <= _BEARABLE_FLOATS


def needs_sampling(graph: Graph) -> bool:
    is_small = graph.n_spins <= MOST_SPINS
    return (
        not is_small
        and count_loops(graph) > 0
        and open_grid(graph) is None
        and not exact_is_cheap(graph)
    )
