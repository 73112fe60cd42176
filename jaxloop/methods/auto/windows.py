"""When the default tries loop clusters, and at which widths."""

import numpy as np

from jaxloop.graphs.graph import Graph
from jaxloop.graphs.layout import Lattice, find_lattice
from jaxloop.methods.auto import budget
from jaxloop.methods.clusters.shapes import windows_within
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.numerics.arrays import is_traced
from jaxloop.request import Request, known_values

_FEWEST_SPINS = 1000  # below it, sampling is done before the clusters are compiled
_MOST_EDGES = 2**22  # whose messages fit the memory
_WORK_PER_TABLE_ENTRY, _WORK_PER_EDGE = 8, 2**14
# By the number of axes: each width, and the most branching at which it tends to meet the target.
_WIDTHS = {2: ((4, 0.25), (6, 0.55), (8, 0.95), (10, 0.95)), 3: ((4, 0.2), (9, 0.35))}
_MOST_TRIES = 2


def _branching_factor(request: Request) -> float | None:
    """Estimate the factor by which a disturbance grows with each step along the graph.

    It is the largest over the samples, at the largest beta and without fields. Returns None if J or
    beta is traced.
    """
    J, _, beta = known_values(request)
    if is_traced((J, beta)):
        return None
    graph, passed = request.graph, np.tanh(beta.max() * J)
    onward = 2 * graph.n_edges / graph.n_spins - 1
    # Random signs add up in squares, and equal ones before they are squared.
    return max(onward * (passed**2).mean(-1).max(), (onward * np.abs(passed.mean(-1)).max()) ** 2)


def _window_work(graph: Graph, lattice: Lattice, width: int) -> float:
    """Estimate the work of loop clusters of this width for one instance, in the budget's units."""
    windows = [window for window, _ in windows_within(lattice, width).windows]
    entries = len(windows) * max(len(window.places) for window in windows) * 2**width
    return _WORK_PER_TABLE_ENTRY * entries * graph.n_spins + _WORK_PER_EDGE * graph.n_edges


def is_large_lattice(graph: Graph) -> bool:
    """Tell whether the graph is a lattice of a size at which loop clusters can pay."""
    is_in_range = graph.n_spins >= _FEWEST_SPINS and graph.n_edges <= _MOST_EDGES
    return is_in_range and find_lattice(graph) is not None


def promising_widths(request: Request, sampling: MonteCarlo | None) -> list[int]:
    """List the widths that may meet the target sooner than `sampling`, or at all if it is None."""
    graph = request.single_graph
    lattice, branching = find_lattice(graph), _branching_factor(request)
    if lattice is None or (branching is None and sampling is not None):
        return []
    n_betas = np.size(request.beta)
    work = budget.scaled_for_betas(budget.WORK, n_betas)
    if sampling is not None:
        work = min(work, budget.sampling_work(request, sampling))
    ladder = _WIDTHS[lattice.places.ndim]
    widths = [(x, most) for x, most in ladder if n_betas * _window_work(graph, lattice, x) <= work]
    promising = [x for x, most in widths if branching is not None and branching <= most]
    if not promising and sampling is None:  # even a flagged answer beats belief propagation's
        promising = [x for x, _ in widths[-1:]]
    return promising[:_MOST_TRIES]
