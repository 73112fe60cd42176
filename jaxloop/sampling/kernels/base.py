"""What the driver asks of a kernel, and the loop over the steps of a sparse sweep."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, Shaped

from jaxloop.graphs.colouring import MOST_UNROLLED_STEPS
from jaxloop.graphs.wiring import UNROLLED_ROWS
from jaxloop.numerics.arrays import Table, materialize, take, window, with_window
from jaxloop.numerics.control import counted_loop
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, site_time_hash

Spins = Shaped[Array, "P L"]
LaneScales = tuple[Float[Array, " L"], Float[Array, " L"]]  # each lane's scale and excess_scale
# (spins, the sweeps so far, the number of further sweeps) -> spins
Sweeper = Callable[[Spins, Array, Any], Spins]


class Neighbours(NamedTuple):
    """The spins of a state, and the rows in it of the D neighbours of each of n spins."""

    spins: Spins
    rows: Int[Table, "D n"]


class LogWeights(NamedTuple):
    """The three parts of the log Boltzmann weight of each lane's state, at the largest beta.

    On a rung, the log weight is scale (bonds + fields) + excess_scale excess + a constant. An
    excess field is the part of a field that the spin's couplings cannot outweigh. Each part has the
    shape (S, L), for the S samples of a kernel.
    """

    bonds: Array
    fields: Array
    excess: Array  # at most 0: what the spins lose by opposing their excess fields


class SweepKernel(Protocol):
    """The interface of a kernel, which sweeps and measures the spins of S samples.

    It holds their couplings and fields at the largest beta.
    """

    n_samples: int
    layout: Layout
    spin_type: Any
    excess_total: Array  # what all spins together gain by following their excess fields
    has_fields: bool  # False if the kernel is one for zero field

    def rms_local_field(self) -> Array:
        """Estimate the RMS local field at the largest beta, from which the first ladder is made."""

    def random_spins(self, stream: Stream) -> Spins:
        """Draw a uniformly random state for each lane."""

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` sweeps.

        `scales` gives the temperature of each lane, and `stream` its noise.
        """

    def weights(self, spins: Spins) -> LogWeights:
        """Compute the parts of the log Boltzmann weight of each sample's state in each lane."""

    def select(self, flags: Bool[Array, "S L"], chosen: Spins, other: Spins) -> Spins:
        """Take the state from `chosen` for the flagged samples and lanes, and else from `other`."""

    def product(self, first: Spins, second: Spins) -> Spins:
        """Multiply two states spin by spin, in the kernel's own representation of spins."""

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "S G L"]:
        """Sum the spins in each of G groups, whose rows are the columns of `rows`."""

    def observe(self, spins: Spins, scales: LaneScales, edges: bool) -> Any:
        """Take one measurement of the spins' moments and, with `edges`, of the edges'.

        Up to 255 results can be added up, and `moments` turns their sum into means.
        """

    def moments(self, observed: Any, count: Array) -> tuple[Array | None, Array | None]:
        """Turn the sum of `count` results of `observe` into magnetizations and correlations.

        Their shapes are (S, N, L) and (S, E, L). Either is None if it was not measured.
        """


def in_spin_order(kernel: SweepKernel, spins: Spins) -> Shaped[Array, "N L"]:
    """Reorder a state from the kernel's rows to the graph's spins, as int8 unless it is packed.

    States are stored in this form, since it does not depend on the layout.
    """
    values = take(spins, kernel.layout.row)
    return values.astype(jnp.int8) if kernel.n_samples == 1 else values


def as_states(kernel: SweepKernel, spins: Spins) -> Int8[Array, "S N L"]:
    """Give each sample's spins as +1 or -1, in the graph's order, even if they are packed."""
    stored = in_spin_order(kernel, spins)
    if kernel.n_samples == 1:
        return stored[None]
    bits = np.arange(kernel.n_samples, dtype=np.uint32)[:, None, None]
    return 1 - 2 * ((materialize(stored) >> bits) & 1).astype(jnp.int8)


def in_row_order(kernel: SweepKernel, stored: Shaped[Array, "N L"]) -> Spins:
    """Reorder a stored state from the graph's spins to the kernel's rows, in the kernel's dtype."""
    return take(stored, jnp.minimum(kernel.layout.spin, len(stored) - 1)).astype(kernel.spin_type)


def overwrite_rows(spins: Spins, new: Spins, first: Any) -> Spins:
    """Write `new` into the rows from `first`. It is materialized first, so XLA vectorizes it."""
    start = first * spins.shape[1]
    flat = with_window(spins.ravel(), materialize(new).ravel(), start, 0)
    return flat.reshape(spins.shape)


def repeat_sweeps(sweep: Callable[[Any, Array], Any], state: Any, time: Array, count: Any) -> Any:
    """Apply sweep(state, t) `count` times, with t from `time` + 1 to `time` + `count`."""
    with jax.named_scope("sweeps"):  # by which profiles and compiled programs show this loop
        return counted_loop(count, lambda k, x: sweep(x, time + jnp.uint32(k + 1)), state)


def stepwise_sweeper(layout: Layout, tables: list[tuple], update: Callable[..., Spins]) -> Sweeper:
    """Build the function that runs sweeps on a sparse graph, one step of its colouring at a time.

    Each step sets its rows to update(their `Neighbours`, their own spins, their `site_time_hash`,
    *tables). `tables` has an entry for each degree class, whose leaves have the steps on their
    first axis.
    """
    n_steps = sum(len(steps.spin) for steps in layout.steps)
    if 2 <= n_steps <= (MOST_UNROLLED_STEPS if tuning().is_accelerator else 2):
        return _unrolled_sweeper(layout, tables, update)

    def sweep(spins: Spins, time: Array) -> Spins:
        def step(spins: Spins, inputs: tuple) -> tuple[Spins, None]:
            first, neighbour, hashes, own_tables = inputs
            own = window(spins, first, len(hashes))
            new = update(Neighbours(spins, neighbour), own, hashes, *own_tables)
            return overwrite_rows(spins, new, first), None

        first = 0
        for steps, own_tables in zip(layout.steps, tables, strict=True):
            firsts = first + np.arange(0, steps.spin.size, steps.spin.shape[1], dtype=np.int32)
            inputs = (firsts, steps.neighbour, site_time_hash(steps.spin, time), own_tables)
            spins, first = lax.scan(step, spins, inputs)[0], first + steps.spin.size
        return spins

    return functools.partial(repeat_sweeps, sweep)


def _unrolled_sweeper(layout: Layout, tables: list[tuple], update: Callable[..., Spins]) -> Sweeper:
    """Build the function that runs sweeps of few steps, such as the two of a bipartite lattice.

    Each step reads only the rows of the others. Kept as one array for each step, they need no copy.
    """
    per_step: list[tuple] = []
    ends = [0]
    for steps, own_tables in zip(layout.steps, tables, strict=True):
        for k, size in enumerate([steps.spin.shape[1]] * len(steps.spin)):
            rows, own = jax.tree.map(operator.itemgetter(k), (steps.neighbour, own_tables))
            # Only padding can point into the step itself, and any row will do for that.
            among_others = jnp.where(rows < ends[-1], rows, jnp.maximum(rows - size, 0))
            per_step.append(jax.tree.map(_by_neighbour, (materialize(among_others), *own)))
            ends.append(ends[-1] + size)

    def sweep(parts: list[Spins], time: Array) -> list[Spins]:
        parts, hashes = list(parts), jnp.split(site_time_hash(layout.spin, time), ends[1:-1])
        for k, (rows, *own_tables) in enumerate(per_step):
            others = jnp.concatenate(parts[:k] + parts[k + 1 :])
            new = update(Neighbours(others, rows), parts[k], hashes[k], *own_tables)
            parts[k] = new if k == len(parts) - 1 else materialize(new)
        return parts

    def sweeps(spins: Spins, time: Array, count: Any) -> Spins:
        return jnp.concatenate(
            repeat_sweeps(sweep, list(jnp.split(spins, ends[1:-1])), time, count)
        )

    return sweeps


def _by_neighbour(table: Array) -> Any:
    """Split a step's table into a list by neighbour, or a GPU would slice it in each sweep."""
    is_short = table.ndim == 2 and len(table) <= 2 * UNROLLED_ROWS
    return list(jnp.unstack(table)) if is_short and tuning().is_accelerator else table


def all_steps(table: Shaped[Table, "S D n"]) -> Shaped[Array, "D S*n"]:
    """Merge the S steps of a degree class's table into one, which covers all its spins."""
    return materialize(jnp.swapaxes(table, 0, 1).reshape(table.shape[1], -1))


def per_lane(values: Float[Array, "... R"], n_lanes: int) -> Float[Array, "... L"]:
    """Repeat the value of each rung for all its chains, which gives one value for each lane."""
    return materialize(jnp.repeat(values, n_lanes // values.shape[-1], axis=-1))
