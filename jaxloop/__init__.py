"""Batched, differentiable solvers for Ising models in JAX.

The public interface is `__all__`, here and in the modules that it names.
"""

from jaxloop import closed_forms, ensembles, graphs, interop, loops, plot
from jaxloop._version import __version__
from jaxloop.bounding import Bounds, bounds
from jaxloop.comparison import Comparison, compare
from jaxloop.disorder.averages import Averages
from jaxloop.disorder.driver import disorder_average
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, JaxloopWarning, StorageError
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.data import Moments
from jaxloop.inverse.fit import fit
from jaxloop.inverse.result import Fit
from jaxloop.io.models import read, write
from jaxloop.io.observations import read_samples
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
from jaxloop.model import Ising, stack
from jaxloop.response import specific_heat, susceptibility
from jaxloop.sampling import sample
from jaxloop.solution import Solution
from jaxloop.solver import log_z, solve

__all__ = [
    "Auto",
    "Averages",
    "BoundaryMPS",
    "Bounds",
    "Comparison",
    "CorrelatedLoops",
    "Ensemble",
    "Exact",
    "Fit",
    "GeneralizedBP",
    "Graph",
    "IndependentLoops",
    "IndependentSites",
    "InputError",
    "Ising",
    "JaxloopWarning",
    "LoopyBP",
    "MeanField",
    "MeanFieldLoops",
    "Method",
    "Moments",
    "MonteCarlo",
    "Solution",
    "SpanningTree",
    "StorageError",
    "TreeEP",
    "TreeReweightedBP",
    "__version__",
    "bounds",
    "closed_forms",
    "compare",
    "disorder_average",
    "ensembles",
    "fit",
    "graphs",
    "interop",
    "log_z",
    "loops",
    "plot",
    "read",
    "read_samples",
    "sample",
    "solve",
    "specific_heat",
    "stack",
    "susceptibility",
    "write",
]
