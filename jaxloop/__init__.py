"""Batched, differentiable solvers for Ising models in JAX.

The public interface is `__all__`, here and in the modules that it names.
"""

from jaxloop import closed_forms, ensembles, graphs, interop, loops, plot
from jaxloop._version import __version__
from jaxloop.analysis.bounding import Bounds, bounds
from jaxloop.analysis.comparison import Comparison, compare
from jaxloop.analysis.response import Response, specific_heat, susceptibility
from jaxloop.analysis.sampling import sample
from jaxloop.chains import Chains
from jaxloop.data.moments import Moments
from jaxloop.disorder.average_of import average_of
from jaxloop.disorder.averages import Averages
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.population_dynamics import population_dynamics
from jaxloop.disorder.scaling.result import Scaling
from jaxloop.disorder.scaling.study import finite_size_scaling
from jaxloop.disorder.scan import scan
from jaxloop.disorder.scan_result import Scan
from jaxloop.engine.cache import use_compilation_cache
from jaxloop.engine.solver import log_z, solve
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, JaxloopWarning, StorageError
from jaxloop.graphs.graph import Graph
from jaxloop.ground.result import GroundState
from jaxloop.ground.solver import ground_state
from jaxloop.inverse.fit import fit
from jaxloop.inverse.instant import invert
from jaxloop.inverse.result import Fit
from jaxloop.io.models import read
from jaxloop.io.observations import read_samples
from jaxloop.io.writing import write
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import Method
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.belief.mean_field import MeanField
from jaxloop.methods.belief.tree_reweighted import TreeReweightedBP
from jaxloop.methods.clusters.loop_clusters import LoopClusters
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.planar.planar import Planar
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.correlated_loops import CorrelatedLoops
from jaxloop.methods.tree.independent_loops import IndependentLoops
from jaxloop.methods.tree.independent_sites import IndependentSites
from jaxloop.methods.tree.mean_field_loops import MeanFieldLoops
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.model import Ising, stack
from jaxloop.old_modules import register_old_modules as _register_old_modules
from jaxloop.solution import Solution

__all__ = [
    "Auto",
    "Averages",
    "BoundaryMPS",
    "Bounds",
    "Chains",
    "Comparison",
    "CorrelatedLoops",
    "Ensemble",
    "Exact",
    "Fit",
    "GeneralizedBP",
    "Graph",
    "GroundState",
    "IndependentLoops",
    "IndependentSites",
    "InputError",
    "Ising",
    "JaxloopWarning",
    "LoopClusters",
    "LoopyBP",
    "MeanField",
    "MeanFieldLoops",
    "Method",
    "Moments",
    "MonteCarlo",
    "Planar",
    "Response",
    "Scaling",
    "Scan",
    "Solution",
    "SpanningTree",
    "StorageError",
    "TreeEP",
    "TreeReweightedBP",
    "__version__",
    "average_of",
    "bounds",
    "closed_forms",
    "compare",
    "disorder_average",
    "ensembles",
    "finite_size_scaling",
    "fit",
    "graphs",
    "ground_state",
    "interop",
    "invert",
    "log_z",
    "loops",
    "plot",
    "population_dynamics",
    "read",
    "read_samples",
    "sample",
    "scan",
    "solve",
    "specific_heat",
    "stack",
    "susceptibility",
    "use_compilation_cache",
    "write",
]

_register_old_modules()
