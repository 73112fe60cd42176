"""Loop clusters."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxloop.errors import check_integer
from jaxloop.graphs.graph import Graph, degrees, per_graph, single_graph
from jaxloop.graphs.layout import Lattice, find_lattice
from jaxloop.methods.built_in import BlockMethod, named_method
from jaxloop.methods.checks import RoundingErrors
from jaxloop.methods.clusters.long_loops import long_loop_errors
from jaxloop.methods.clusters.regions import (
    Regions,
    region_floats,
    regions_log_z,
    with_room_for_regions,
)
from jaxloop.methods.clusters.shapes import shortest_open_period, windows_within
from jaxloop.methods.clusters.unions import loop_unions
from jaxloop.methods.clusters.windows import window_regions
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.kernel import Block, Estimate, Plan
from jaxloop.methods.route import Route
from jaxloop.methods.series import MAX_WIDTH, SERIES_ADVICE, ReferenceWidth, Series, is_within_width
from jaxloop.methods.surroundings import Messages, run_bp
from jaxloop.numerics.batching import ceil_div
from jaxloop.request import Request

_SETTLED_CHANGE = 0.01  # a series that still changes this much may be critical, and slow
_FACTOR_FOR_UNIONS = 4.0  # of the error: unions miss many long loops for each that they gain


class ClusterTables(NamedTuple):
    """The regions at the method's width and at a reference width, and what scales the errors."""

    own: Regions
    reference: Regions
    least_factor: float  # the error is at least this multiple of the change from `reference`
    missed_length: int  # about the length of the shortest loop that no region holds


def _plan_windows(graph: Graph, lattice: Lattice, width: int) -> ClusterTables:
    """Build the regions of a lattice from windows, at this width and at a reference width."""
    own = windows_within(lattice, width)
    fewer = ceil_div(width, 2) if lattice.places.ndim == 3 else max(2, ceil_div(width, 4))
    # The change must include loops as short as the winding ones, which all widths may miss.
    period = shortest_open_period(lattice, own)
    narrower = (windows_within(lattice, x) for x in range(max(1, width - fewer), 0, -1))
    reference = next(x for x in narrower if x.reach <= period) if width > 1 else None
    families = (own, reference or windows_within(lattice, 4))
    own_regions, reference_regions = (window_regions(graph, lattice, x) for x in families)
    return ClusterTables(own_regions, reference_regions, 1.0, int(max(4, min(own.reach, period))))


@per_graph
def plan_clusters(graph: Graph, width: int) -> ClusterTables:
    """Build the regions at this width, and those at a reference width that gives the errors.

    They are windows on a lattice, and unions of loops elsewhere. The reference is narrower, except
    for width 1, which is BP and is compared with width 4.
    """
    lattice = find_lattice(graph)
    if lattice is not None:
        return _plan_windows(graph, lattice, width)
    # A region holds only `width` of a spin's neighbours, and so few of their pairs.
    degree = float((degrees(graph).astype(float) ** 2).sum()) / (2 * graph.n_edges)
    least_factor = max(_FACTOR_FOR_UNIONS, 1.5 * (degree / width) ** 2)
    own, reference = loop_unions(graph, width), loop_unions(graph, width // 2 or 4)
    return ClusterTables(own, reference, least_factor, width + 2)


@named_method
class LoopClusters(BlockMethod, Series):
    """Loop clusters, "clusters": overlapping exact regions, joined by inclusion and exclusion.

    The regions are windows on a lattice in 2D or 3D, and unions of short loops on other graphs.
    Each is summed in the messages of a fixed number of sweeps of belief propagation, which need not
    converge. Time grows like N 2^width. `solve` fills the `*_error` fields from the change between
    two widths.

    Args:
        width: The elimination width of a region, from 1 (no regions) to 20. A width that covers
            the graph is exact.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.square(6), J=0.3, h=0.2)
        >>> solution = jl.solve(model, 1.0, jl.LoopClusters(width=4))
        >>> error = abs(solution.log_z - jl.log_z(model, 1.0, "exact"))
        >>> print(error < solution.log_z_error < 0.1)
        True
    """

    width: int = 6

    name: ClassVar[str] = "clusters"
    advice: ClassVar[str] = SERIES_ADVICE
    is_truncated = True

    def __post_init__(self) -> None:
        """Check that `width` is an integer from 1 to 20."""
        check_integer("width", self.width, 1, MAX_WIDTH)

    def route(self, request: Request) -> Route:
        """Choose exact elimination if the whole graph fits the width, and else the clusters."""
        if is_within_width(single_graph(request.graph, "'clusters'"), self.width):
            return Route(self, Exact(), RoundingErrors())
        return Route(self, self)

    def plan(self, graph: Graph) -> Plan:
        """Build the regions, estimate their memory and time, and refuse them if too large."""
        tables = plan_clusters(graph, self.width)
        regions = tables.own
        floats = region_floats(regions) + (4 * regions.style.sweeps + 60) * graph.n_edges
        effort = floats + len(regions.weight) * region_floats(regions) // 3
        return Plan(tables, with_room_for_regions(self.checked_memory(graph, floats)), effort)

    def sweeps(self, tables: Regions) -> int:
        """Give the number of BP sweeps that these regions were planned with."""
        return tables.style.sweeps

    def expand(self, tables: Regions, B: Array, K: Array, u: Messages) -> Array:
        """Compute Bethe's ln Z plus the corrections of all regions, given the BP messages `u`."""
        return regions_log_z(tables, B, K, u)

    def estimate(self, tables: ClusterTables, block: Block) -> Estimate:
        """Run BP, and compute ln Z from the regions, with its moments and errors if wanted."""

        def error_factor(change: Array) -> Array:
            """Give the multiple of the change between the two widths that counts as the error."""
            return jnp.maximum(tables.least_factor, 1 + jnp.fmin(2, change / _SETTLED_CHANGE))

        point = lax.stop_gradient((block.B, block.K))
        bp = run_bp(tables.own.ends, self.sweeps(tables.own), point)

        def make_reference() -> ReferenceWidth:
            errors = long_loop_errors(tables.own.ends, tables.missed_length, point, bp.messages)
            return ReferenceWidth(tables.reference, error_factor, errors)

        return self.estimate_series(tables.own, make_reference, bp, block)
