"""The methods, one a file, and their names."""

from jaxloop.errors import InputError, check_choice
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import Method
from jaxloop.methods.boundary_mps import BoundaryMPS
from jaxloop.methods.correlated_loops import CorrelatedLoops
from jaxloop.methods.exact import Exact
from jaxloop.methods.generalized_bp import GeneralizedBP
from jaxloop.methods.independent_loops import IndependentLoops
from jaxloop.methods.independent_sites import IndependentSites
from jaxloop.methods.loopy_bp import LoopyBP
from jaxloop.methods.mean_field import MeanField
from jaxloop.methods.mean_field_loops import MeanFieldLoops
from jaxloop.methods.monte_carlo import MonteCarlo
from jaxloop.methods.spanning_tree import SpanningTree
from jaxloop.methods.tree_ep import TreeEP
from jaxloop.methods.tree_reweighted import TreeReweightedBP

METHODS: dict[str, type[Method]] = {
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
        BoundaryMPS,
        MonteCarlo,
        MeanField,
        TreeReweightedBP,
    )
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method) and type(method) is not Method:
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object, not a class. Write {method.__name__}().")
    check_choice("method", method, METHODS)
    return METHODS[str(method)]()


def resolve(method: str | Method, graph: Graph | GraphStack) -> Method:
    return as_method(method)._resolve(graph)
