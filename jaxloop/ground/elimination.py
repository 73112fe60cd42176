"""Choose how to eliminate a graph's spins, and do it for a batch in blocks."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxloop.elimination.buckets import plan_buckets
from jaxloop.elimination.sweep import plan_sweep
from jaxloop.graphs.elimination import Order, candidate_orders
from jaxloop.graphs.graph import Graph
from jaxloop.ground.min_sum import LOGARITHMS, PLAIN, Counting, by_buckets, by_sweep
from jaxloop.numerics.arrays import precision
from jaxloop.numerics.batching import even_split, padded_groups
from jaxloop.numerics.devices import tuning

# The costs of a table entry on the host, of eliminating one spin there, and of compiling. Their
# unit is the time of one table entry on the device.
_HOST_ENTRY_COST, _HOST_STEP_COST, _COMPILATION = 8, 2**14, 2**27
# A lane's footprint counts as at least so many tables, so that on a CPU they stay in the cache.
_TABLES_IN_A_BLOCK = 64


class Limit(NamedTuple):
    """The largest elimination that is allowed: its width, and the total size of its tables."""

    width: int
    entries: float  # for one sample


CHEAP, AFFORDABLE, POSSIBLE = Limit(20, 2**23), Limit(24, 2**30), Limit(26, 2**34)
IN_INTEGERS = 2**23  # the most table entries that are computed in Python's integers: some seconds


class CountedGroundStates(NamedTuple):
    """A ground state of each sample, the number of its ground states, and ln of that number."""

    spins: Int[np.ndarray, "S N"]
    number: Float[np.ndarray, " S"]
    entropy: Float[np.ndarray, " S"]


def orders_within(graph: Graph, limit: Limit, tries: int) -> list[Order]:
    """List the candidate elimination orders of a graph whose width and cost are within `limit`.

    `tries` is the most attempts of the greedy search for an order.
    """
    return [
        order
        for order in candidate_orders(graph, tries)
        if order.width <= limit.width
        and order.entries * (1 if order.sweep else _HOST_ENTRY_COST) <= limit.entries
    ]


def choose_order(orders: list[Order], n_samples: int, may_use_device: bool) -> tuple[Order, bool]:
    """Give the order that should be fastest for `n_samples`, and whether it runs on the device."""

    def cost(option: tuple[Order, bool]) -> float:
        order, on_device = option
        if on_device:
            return n_samples * order.entries + _COMPILATION
        return n_samples * order.entries * _HOST_ENTRY_COST + len(order.spins) * _HOST_STEP_COST

    sweeps = [(order, True) for order in orders if order.sweep and may_use_device]
    return min([(order, False) for order in orders] + sweeps, key=cost)


def eliminate(
    graph: Graph,
    order: Order,
    on_device: bool,
    J: Float[np.ndarray, "S E"],
    h: Float[np.ndarray, "S N"],
    tie: Float[np.ndarray, " S"],
) -> CountedGroundStates:
    """Find a ground state of each sample, and count them all, by min-sum elimination in float64.

    Energies within `tie` count as equal. Samples whose count overflows are run again in logarithms,
    to get their entropy.
    """
    plan: Any = (plan_sweep if on_device else plan_buckets)(graph, order)
    kernel: Any = by_sweep if on_device else by_buckets
    footprint = max(_TABLES_IN_A_BLOCK * 2**order.width, int(order.entries) // 4)
    lanes = even_split(len(h), tuning().block_floats // footprint)

    def in_blocks(samples: np.ndarray, counting: Counting) -> list[np.ndarray]:
        blocks = samples[padded_groups(len(samples), lanes)]
        with precision(is_double=True):
            results = (kernel(plan, h[k].T.copy(), J[k].T.copy(), tie[k], counting) for k in blocks)
            # Ctrl-C can interrupt `block_until_ready`, but not `device_get`.
            parts = [jax.device_get(jax.block_until_ready(x)) for x in results]
        return [np.concatenate(x, axis=-1).T[: len(samples)] for x in zip(*parts, strict=True)]

    spins, count = in_blocks(np.arange(len(h)), PLAIN)
    entropy, overflowed = np.log(count), np.flatnonzero(np.isinf(count))
    if overflowed.size:
        entropy[overflowed] = in_blocks(overflowed, LOGARITHMS)[1]
    return CountedGroundStates(spins, count, entropy)
