"""The static settings of a compiled sampler, and how the values of a request decide them."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxloop.graphs.frustration import satisfying_state
from jaxloop.graphs.graph import Graph, GraphStack, degrees
from jaxloop.graphs.layout import lattice_places
from jaxloop.numerics.arrays import is_traced
from jaxloop.request import Request, known_values
from jaxloop.sampling.clusters import Houdayer, SwendsenWang
from jaxloop.sampling.kernels.packed import MAX_DEGREE, WORD
from jaxloop.sampling.ladder import Rungs
from jaxloop.sampling.layout import is_dense
from jaxloop.sampling.moves import Move

_POWER_STEPS = 12
# Cluster moves pay from this size up, and up to this degree.
_CLUSTER_SPINS, _CLUSTER_DEGREE = 200, 8
# The range of beta times the couplings' largest eigenvalue in which a model counts as critical.
# Critical lattices lie from 1.3 to 2.
_CRITICAL = (1.1, 2.3)
_COLD_GLASS = 2.75  # a glass is cold above this beta times RMS local field
_PAIRED_CHAINS = 16  # fewer would leave too few independent pairs for the errors

# The regular kernel is for graphs of one degree without a zero coupling.
KernelName = Literal["real", "packed", "packed regular"]


@dataclasses.dataclass(frozen=True)
class Design:
    """The static settings of a Monte Carlo run. A change in any of them compiles a new program."""

    rungs: Rungs
    n_chains: int
    has_target: bool
    kernel: KernelName = "real"
    has_fields: bool = True
    cluster_move: Move | None = None
    # Only the totals of a disorder average are wanted, and no moments of single spins or edges.
    totals_only: bool = False
    # The target holds for the totals of a disorder average, and not for each spin and edge.
    target_for_totals: bool = False
    total_spin: bool = False
    overlaps: bool = False
    n_draws: int = 0  # the states to draw from each chain
    usual_intervals: tuple[int, ...] = ()  # see `Driver`
    # The model is padded to a size class. Its schedule then chooses the cluster move, and the
    # repeats of its largest beta share one rung.
    is_padded: bool = False
    seeks_phases: bool = False  # in which chains start, and between which they jump

    @property
    def n_lanes(self) -> int:
        """The number of copies of each sample that are simulated: rungs times chains."""
        return self.rungs.total * self.n_chains

    @property
    def n_samples(self) -> int:
        """The number of samples in one chain set: 32 if they are packed, and else 1."""
        return 1 if self.kernel == "real" else WORD

    def sweep_work(self, n_spins: int, n_edges: int) -> int:
        """Estimate the cost of one sweep of all lanes, in updates of a lone spin."""
        return self.n_lanes * (n_spins + n_edges // 3)


class StrongestSample(NamedTuple):
    """The most strongly coupled sample of a request, on the host, from which a run is designed."""

    couplings: scipy.sparse.csr_array
    h: Float[np.ndarray, " N"]
    betas: Float[np.ndarray, " T"]
    eigenvalue: float  # about the largest one of the coupling matrix, in size


def find_strongest_sample(request: Request) -> StrongestSample | None:
    """Find the request's sample with the largest sum of J^2, and estimate its largest eigenvalue.

    It gives None if J, h or beta is traced. Values that are not finite raise no error here, since
    the solution flags them.
    """
    graph, (J, h, beta) = request.graph, known_values(request)
    if is_traced((J, h, beta)):
        return None
    n_samples = h.size // graph.n_spins
    J, h = J.reshape(n_samples, graph.n_edges), h.reshape(n_samples, graph.n_spins)
    k = int(np.nan_to_num(np.einsum("se,se->s", J, J), posinf=0).argmax())
    edges = graph.edges[k] if isinstance(graph, GraphStack) else graph.edges
    upper = scipy.sparse.csr_array((J[k].astype(float), edges.T), (graph.n_spins,) * 2)
    couplings = upper + upper.T
    mode = 0.5 + np.random.default_rng(0).standard_normal(graph.n_spins)
    for _ in range(_POWER_STEPS):
        mode = couplings @ (mode / (np.linalg.norm(mode) or 1))
    return StrongestSample(
        couplings, h[k].astype(float), np.ravel(beta), float(np.linalg.norm(mode))
    )


def local_field_sizes(sample: StrongestSample) -> Float[np.ndarray, " N"]:
    """Estimate the typical size of each spin's local field, at beta = 1.

    That is its RMS value for random spins, or more where the couplings add up coherently.
    """
    squares = (sample.couplings**2).sum(axis=1)
    coupling_sum = abs(sample.couplings).sum(axis=1)
    coherent = np.square(sample.eigenvalue) / 4 * squares / (squares.max() or 1)
    return np.sqrt(
        np.maximum(squares, coherent) + 2 * np.minimum(np.abs(sample.h), coupling_sum) ** 2
    )


def kernel_for(graph: Graph | GraphStack, strengths: np.ndarray) -> KernelName:
    """Name the kernel for models in zero field whose |J| take the values in `strengths`.

    It is a packed one if all nonzero |J| are equal, on a single sparse graph of low degree.
    """
    if not isinstance(graph, Graph) or is_dense(graph) or not graph.n_edges:
        return "real"
    degree, strongest = degrees(graph), strengths.max()
    is_strongest = strengths == strongest
    if degree.max() > MAX_DEGREE or not 0 < strongest < np.inf:
        return "real"
    if is_strongest.all() and degree.min() == degree.max():
        return "packed regular"
    return "packed" if (is_strongest | (strengths == 0)).all() else "real"


def cluster_move_for(
    graph: Graph | GraphStack, sample: StrongestSample, n_chains: int
) -> Move | None:
    """Choose the cluster move that speeds up this model, or None if none does.

    That is Swendsen-Wang for unfrustrated models near criticality, and Houdayer for cold 2D spin
    glasses.
    """
    if not isinstance(graph, Graph) or graph.n_spins < _CLUSTER_SPINS:
        return None
    if degrees(graph).max() > _CLUSTER_DEGREE:
        return None
    if satisfying_state(sample.couplings) is not None:
        growth = sample.betas * sample.eigenvalue
        is_critical = (_CRITICAL[0] < growth) & (growth < _CRITICAL[1])
        return SwendsenWang() if is_critical.any() else None
    local_field = sample.betas.max() * np.sqrt((sample.couplings**2).sum() / graph.n_spins)
    if not local_field > _COLD_GLASS or degrees(graph).max() > 4 or n_chains < _PAIRED_CHAINS:
        return None
    places = lattice_places(graph)
    return Houdayer() if places is not None and places.ndim == 2 and n_chains % 2 == 0 else None
