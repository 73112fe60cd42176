"""Exact ln Z by variable elimination."""

from typing import ClassVar

from jaxloop.elimination.buckets import Buckets, bucket_log_z, plan_buckets
from jaxloop.elimination.states import MOST_SPINS, AllStates, states_footprint, states_log_z
from jaxloop.elimination.sweep import SweepPlan, plan_sweep, sweep_footprint, sweep_log_z
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.elimination import WIDTH_SEARCHED, Order, best_order
from jaxloop.graphs.graph import Graph
from jaxloop.methods.built_in import BlockMethod, named_method
from jaxloop.methods.kernel import Block, Estimate, Plan, direct_estimate

# What the gradient of one instance may hold at the default width: 8 GB in float64.
_MAX_FLOATS = 2**30
_DEFAULT_WIDTH = 24
_FEWEST_SPINS = 10  # below it, a sweep fills the lanes better than a sum over all states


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

    def plan(self, graph: Graph) -> Plan:
        """Build the tables of the best elimination order, or a sum over all states if cheaper."""
        order, n_spins = self._order(graph), graph.n_spins
        if _FEWEST_SPINS <= n_spins <= MOST_SPINS and order.cost > 2**n_spins:
            return Plan(AllStates(graph.edges.T), states_footprint(n_spins), effort=2**n_spins)
        tables = plan_sweep(graph, order) if order.sweep else plan_buckets(graph, order)
        return Plan(tables, count_floats(order))

    def estimate(self, tables: AllStates | SweepPlan | Buckets, block: Block) -> Estimate:
        """Compute the exact ln Z of each instance: over all states, by a sweep, or by buckets."""
        if isinstance(tables, AllStates):
            return direct_estimate(states_log_z(tables, block.B, block.K))
        if isinstance(tables, SweepPlan):
            return direct_estimate(sweep_log_z(tables, block.B, block.K))
        return direct_estimate(bucket_log_z(tables, block.B, block.K))


def count_floats(order: Order) -> int:
    """Estimate the floats that elimination in this order needs for one instance's gradient."""
    return sweep_footprint(order) if order.sweep else int(4 * order.entries)
