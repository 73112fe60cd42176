"""The method of an average: fitted once to its first samples, so that all chunks share it."""

from collections.abc import Callable
from typing import ClassVar

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.errors import warn
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods import as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.auto.by_graph import ByGraph
from jaxloop.methods.auto.default import needs_sampling
from jaxloop.methods.auto.routes import RoundedExact, RoundedTree
from jaxloop.methods.base import Method
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.blocks import BlockMethod, method_options
from jaxloop.methods.clusters.loop_clusters import LoopClusters
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.request import Request

# (the options, whether their target is for the totals per spin) -> the sampler
SamplerFor = Callable[[MonteCarlo, bool], Sampler]


@method_options
class Planned(BlockMethod):
    """The default, with its routes chosen."""

    default: Auto
    planned: tuple[BlockMethod, ...]

    name: ClassVar[str] = "auto"

    @property
    def advice(self) -> str:  # type: ignore[override]
        return self.default.advice

    @property
    def takes_stacks(self) -> bool:
        return self.planned[0].takes_stacks

    def routes(self, request: Request) -> tuple[BlockMethod, ...]:
        return self.planned

    def as_reported(self) -> Method:
        """Exact samples may extend those of the named method; the rest have only their target."""
        is_exact = isinstance(self.planned[0], RoundedExact | RoundedTree)
        return self.planned[0].as_reported() if is_exact else self.default


@method_options
class EachMember(Auto):
    """For small random graphs, whose route must not depend on their company in a chunk."""

    pools_runs: ClassVar[bool] = False  # an observable need not be linear

    def resolve(self, graph: Graph | GraphStack) -> BlockMethod:
        return self

    def as_reported(self) -> Method:
        return Auto(target=self.target, seed=self.seed)


@method_options
class _FormerDefault(ByGraph):
    def as_reported(self) -> Method:
        return Auto()  # as such checkpoints record it


def choose_method(
    method: str | Method, first: Request, stored: RunningSums | None, sampler_for: SamplerFor
) -> BlockMethod:
    asked, graph = as_method(method), first.graph
    if isinstance(asked, Auto):
        return _plan_default(asked, first, stored, sampler_for)
    chosen = asked.resolve(graph) if isinstance(graph, Graph) else asked
    return sampler_for(chosen, False) if isinstance(chosen, MonteCarlo) else chosen


def _plan_default(
    default: Auto, first: Request, stored: RunningSums | None, sampler_for: SamplerFor
) -> BlockMethod:
    graph, chosen = first.graph, None
    if isinstance(graph, Graph) or needs_sampling(graph.members[0]):
        routes = default.choose(first)
        if any(isinstance(x, MonteCarlo) for x in routes):  # which soon meets a target for totals
            routes = [x for x in routes if not isinstance(x, LoopClusters)]
        planned = tuple(sampler_for(x, True) if isinstance(x, MonteCarlo) else x for x in routes)
        chosen = Planned(default=default, planned=planned)
    current = chosen or EachMember(target=default.target, seed=default.seed)
    recorded = {} if stored is None else stored.record["settings"]["method"]
    if not recorded or "target" in recorded:
        return current
    former = _former_default(graph)
    if recorded["type"] != type(former.as_reported()).__name__ or former == current.as_reported():
        return current
    title = "each graph's own method" if isinstance(former, ByGraph) else repr(former.name)
    warn(
        f"This checkpoint was made by {title}, and goes on with it. Unlike the default, that does "
        "not check its own accuracy. For checked results, start a new checkpoint."
    )
    return former


def _former_default(graph: Graph | GraphStack) -> BlockMethod:
    """Among random graphs it went by the first, unless its choice needed that very graph."""
    if isinstance(graph, Graph):
        return ByGraph().resolve(graph)
    chosen = ByGraph().resolve(graph.members[0])
    return chosen if isinstance(chosen, TreeEP | LoopyBP) else _FormerDefault()


def leading_route(method: BlockMethod, first: Request) -> BlockMethod:
    """The method whose cost sizes the chunks."""
    if isinstance(method, Planned):
        return method.planned[0]
    if isinstance(method, EachMember | ByGraph):
        return ByGraph().resolve(first.graph.members[0])  # type: ignore[union-attr]
    return method
