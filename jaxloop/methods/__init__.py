"""The methods, in a folder for each family, and their names."""

from jaxloop.errors import InputError, check_choice
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import Method
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.belief.mean_field import MeanField
from jaxloop.methods.belief.tree_reweighted import TreeReweightedBP
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.clusters.loop_clusters import LoopClusters
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops
from jaxloop.methods.tree.independent_loops import IndependentLoops
from jaxloop.methods.tree.independent_sites import IndependentSites
from jaxloop.methods.tree.mean_field_loops import MeanFieldLoops
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.methods.user import UserMethod

METHODS: dict[str, type[BlockMethod]] = {
    method.name: method
    for method in (
        Auto,
        Exact,
        SpanningTree,
        IndependentLoops,
        IndependentSites,
        CorrelatedLoops,
        MeanFieldLoops,
        LoopyBP,
        GeneralizedBP,
        TreeEP,
        LoopClusters,
        BoundaryMPS,
        MonteCarlo,
        MeanField,
        TreeReweightedBP,
    )
}


def as_method(method: str | Method) -> BlockMethod:
    """A name or any method object, as the engine runs it."""
    if isinstance(method, BlockMethod) and type(method).log_z is BlockMethod.log_z:
        return method
    if isinstance(method, Method):
        return UserMethod(method)
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object, not a class. Write {method.__name__}().")
    check_choice("method", method, METHODS)
    return METHODS[str(method)]()


def resolve(method: str | Method, graph: Graph | GraphStack) -> BlockMethod:
    return as_method(method).resolve(graph)
