"""Exact ln Z by variable elimination."""

import math
from typing import ClassVar

import numpy as np

from jaxloop.elimination.buckets import Buckets, bucket_log_z, plan_buckets
from jaxloop.elimination.states import MOST_SPINS, AllStates, states_footprint, states_log_z
from jaxloop.elimination.sweep import SweepPlan, plan_sweep, sweep_footprint, sweep_log_z
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.elimination import WIDTH_SEARCHED, Order, best_order
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.wiring import round_up, stack_plans
from jaxloop.methods.built_in import BlockMethod, named_method
from jaxloop.methods.kernel import Block, Estimate, Plan, SizeClass, direct_estimate
from jaxloop.methods.route import Route
from jaxloop.request import Request

# What the gradient of one instance may hold at the default width: 8 GB in float64.
_MAX_FLOATS = 2**30
_DEFAULT_WIDTH = 24
_FEWEST_SPINS = 10  # below it, a sweep fills the lanes better than a sum over all states
_FEWEST_PADDED_SPINS = 16
_MOST_PADDED_ENTRIES = 2**25  # beyond, the padding would take longer than a compilation


@named_method
class Exact(BlockMethod):
    """Variable elimination, "exact", which sums out the spins one by one.

    Time and memory grow like 2^width, for the best elimination order that is found. A dense graph
    of up to 24 spins is summed over all its states, which is faster.

    Args:
        max_width: The largest width to accept, at most 30. A wider graph is refused, and so is one
            that needs over 8 GB. That limit doubles with each step above 24.
    """

    max_width: int = _DEFAULT_WIDTH

    name: ClassVar[str] = "exact"

    def __post_init__(self) -> None:
        """Check that `max_width` is an integer from 0 to 30."""
        check_integer("max_width", self.max_width, 0, WIDTH_SEARCHED)

    def _order(self, graph: Graph) -> Order:
        """Find the cheapest elimination order, or raise if its width or memory is too large."""
        order = best_order(graph, self.max_width)
        if order.width > self.max_width:
            cause = f"width {order.width}, above max_width={self.max_width}"
        elif count_floats(order) > _MAX_FLOATS * 2 ** max(0, self.max_width - _DEFAULT_WIDTH):
            cause = f"width {order.width} and needs {8 * count_floats(order) / 1e9:.0f} GB"
        else:
            return order
        raise InputError(
            f"This graph is too wide for 'exact': the best elimination order found has {cause}. "
            "Use method='auto' or an approximate method, or raise Exact(max_width=...), "
            "which doubles the memory with each step."
        )

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables of the best elimination order, or a sum over all states if cheaper."""
        if isinstance(graph, GraphStack):
            return self._padded_plan(graph)
        order, n_spins = self._order(graph), graph.n_spins
        if _sums_all_states(order):
            return Plan(AllStates(graph.edges.T), states_footprint(n_spins), effort=2**n_spins)
        tables = plan_sweep(graph, order) if order.sweep else plan_buckets(graph, order)
        return Plan(tables, count_floats(order))

    def padded_route(self, route: Route, request: Request) -> Route | None:
        """Give the route in a size class, unless the graph needs buckets or takes long to sum."""
        graph, n_betas = request.single_graph, np.size(request.beta)
        order = self._order(graph)
        if _sums_all_states(order):
            size = SizeClass(graph.n_spins, math.comb(graph.n_spins, 2), n_betas)
            return route._replace(size_class=size)
        if not order.sweep or order.entries > _MOST_PADDED_ENTRIES:
            return None
        n_spins = round_up(max(graph.n_spins, _FEWEST_PADDED_SPINS), steps=2)
        return route._replace(
            size_class=SizeClass(n_spins, n_spins * _padded_width(order), n_betas)
        )

    def _padded_plan(self, frame: GraphStack) -> Plan:
        """Build the plan of a stack's only member, with the sizes that `padded_route` chose."""
        (graph,), n_spins = frame.members, frame.n_spins
        order = self._order(graph)
        if _sums_all_states(order):
            return Plan(AllStates(frame.edges.mT), states_footprint(n_spins), effort=2**n_spins)
        width, spins = _padded_width(order), np.append(order.spins, range(graph.n_spins, n_spins))
        order = Order(spins.astype(int), width, n_spins * 2.0**width, sweep=True)
        tables = plan_sweep(Graph(n_spins, graph.edges), order)
        tables.edge[tables.edge == graph.n_edges] = frame.n_edges
        return Plan(stack_plans([tables]), count_floats(order))

    def estimate(self, tables: AllStates | SweepPlan | Buckets, block: Block) -> Estimate:
        """Compute the exact ln Z of each instance: over all states, by a sweep, or by buckets."""
        if isinstance(tables, AllStates):
            return direct_estimate(states_log_z(tables, block.B, block.K))
        if isinstance(tables, SweepPlan):
            return direct_estimate(sweep_log_z(tables, block.B, block.K))
        return direct_estimate(bucket_log_z(tables, block.B, block.K))


def _sums_all_states(order: Order) -> bool:
    """Tell whether a sum over all states is cheaper than elimination in this order."""
    n_spins = len(order.spins)
    return _FEWEST_SPINS <= n_spins <= MOST_SPINS and order.cost > 2**n_spins


def _padded_width(order: Order) -> int:
    """Give the width of a sweep in a size class. Narrow tables cost little, and are rounded up."""
    return order.width if order.width > 12 else max(4, order.width + order.width % 2)


def count_floats(order: Order) -> int:
    """Estimate the floats that elimination in this order needs for one instance's gradient."""
    return sweep_footprint(order) if order.sweep else int(4 * order.entries)
