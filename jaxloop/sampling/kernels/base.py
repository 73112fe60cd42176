"""What the driver asks of a kernel, and the loop over the steps of a sparse sweep."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxloop.graphs.colouring import Steps
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.control import counted_loop
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, site_time_hash

Spins = Shaped[Array, "P L"]
LaneScales = tuple[Float[Array, " L"], Float[Array, " L"]]  # the ladder's two, for each lane
# (spins, the sweeps so far, the number of further sweeps) -> spins
Sweeper = Callable[[Spins, Array, Any], Spins]


class Neighbours(NamedTuple):
    spins: Spins
    rows: Int[Table, "D n"]


class LogWeights(NamedTuple):
    """A state's log weight on a rung is scale (bonds + fields) + excess_scale excess + a constant.

    Each is (S, L), for the S samples of a kernel.
    """

    bonds: Array
    fields: Array
    excess: Array  # at most 0: what the spins lose by opposing their excess fields


class SweepKernel(Protocol):
    """The couplings and fields of S samples at the largest beta, and their updates."""

    n_samples: int
    layout: Layout
    spin_type: Any
    excess_total: Array  # what all spins together gain by following their excess fields
    has_fields: bool  # False if the kernel is one for zero field

    def typical_pull(self) -> Array:
        """The RMS local field, from which the first ladder is made."""

    def random_spins(self, stream: Stream) -> Spins: ...

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper: ...

    def weights(self, spins: Spins) -> LogWeights: ...

    def select(self, flags: Bool[Array, "S L"], chosen: Spins, other: Spins) -> Spins: ...

    def product(self, first: Spins, second: Spins) -> Spins: ...

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "S G L"]:
        """The total spin of each column of `rows`."""

    def observe(self, spins: Spins, scales: LaneScales, edges: bool) -> Any:
        """What one measurement adds to the moments. Up to 255 of these can be added up."""

    def moments(self, observed: Any, count: Array) -> tuple[Array | None, Array | None]:
        """The means, (S, N, L) and (S, E, L), of `count` summed observations."""


def in_spin_order(kernel: SweepKernel, spins: Spins) -> Shaped[Array, "N L"]:
    """The form in which states are stored, since it does not depend on the layout."""
    values = take(spins, kernel.layout.row)
    return values.astype(jnp.int8) if kernel.n_samples == 1 else values


def in_row_order(kernel: SweepKernel, stored: Shaped[Array, "N L"]) -> Spins:
    return take(stored, jnp.minimum(kernel.layout.spin, len(stored) - 1)).astype(kernel.spin_type)


def overwrite_rows(spins: Spins, new: Spins, first: Any) -> Spins:
    """Write `new` into the rows from `first`. It is materialized first, so XLA vectorizes it."""
    start = first * spins.shape[1]
    flat = lax.dynamic_update_slice_in_dim(spins.ravel(), materialize(new).ravel(), start, 0)
    return flat.reshape(spins.shape)


def repeat_sweeps(sweep: Callable[[Any, Array], Any], state: Any, time: Array, count: Any) -> Any:
    return counted_loop(count, lambda k, x: sweep(x, time + jnp.uint32(k + 1)), state)


def stepwise_sweeper(layout: Layout, tables: list[tuple], update: Callable[..., Spins]) -> Sweeper:
    """Each step sets its rows to update(their neighbours' spins, own spins, tickets, *tables).

    `tables` has an entry for each degree class, whose leaves start with the steps.
    """
    if len(layout.steps) == 1 and len(layout.steps[0].spin) == 2:
        return _alternating_sweeper(layout.steps[0], tables[0], update)

    def sweep(spins: Spins, time: Array) -> Spins:
        def step(spins: Spins, inputs: tuple) -> tuple[Spins, None]:
            first, neighbour, ticket, own_tables = inputs
            own = lax.dynamic_slice_in_dim(spins, first, len(ticket))
            new = update(Neighbours(spins, neighbour), own, ticket, *own_tables)
            return overwrite_rows(spins, new, first), None

        first = 0
        for steps, own_tables in zip(layout.steps, tables, strict=True):
            firsts = first + np.arange(0, steps.spin.size, steps.spin.shape[1], dtype=np.int32)
            inputs = (firsts, steps.neighbour, site_time_hash(steps.spin, time), own_tables)
            spins, first = lax.scan(step, spins, inputs)[0], first + steps.spin.size
        return spins

    return functools.partial(repeat_sweeps, sweep)


def _alternating_sweeper(steps: Steps, tables: tuple, update: Callable[..., Spins]) -> Sweeper:
    """Of two steps, each reads only the other's rows. As two arrays, they need no copy."""
    neighbour = materialize(jnp.asarray(steps.neighbour) % steps.spin.shape[1])

    def sweep(halves: list[Spins], time: Array) -> list[Spins]:
        halves, ticket = list(halves), site_time_hash(steps.spin, time)
        for k in (0, 1):
            own_tables = jax.tree.map(lambda x, k=k: x[k], tables)
            around = Neighbours(halves[1 - k], neighbour[k])
            halves[k] = update(around, halves[k], ticket[k], *own_tables)
            halves[k] = halves[k] if k else materialize(halves[k])
        return halves

    def sweeps(spins: Spins, time: Array, count: Any) -> Spins:
        return jnp.concatenate(repeat_sweeps(sweep, list(jnp.split(spins, 2)), time, count))

    return sweeps


def all_steps(table: Shaped[Table, "S D n"]) -> Shaped[Array, "D S*n"]:
    """The table of a degree class, as if its steps were one."""
    return materialize(jnp.swapaxes(table, 0, 1).reshape(table.shape[1], -1))


def per_lane(values: Float[Array, "... R"], n_lanes: int) -> Float[Array, "... L"]:
    return materialize(jnp.repeat(values, n_lanes // values.shape[-1], axis=-1))
