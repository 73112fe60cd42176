"""The kernel for a sparse graph in a size class, whose steps are a list of any length."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import materialize, take, window
from jaxloop.sampling.kernels.base import (
    LaneScales,
    Neighbours,
    Spins,
    Sweeper,
    overwrite_rows,
    repeat_sweeps,
)
from jaxloop.sampling.kernels.real import for_log2_odds
from jaxloop.sampling.kernels.sparse import SparseKernel, sum_over_neighbours
from jaxloop.sampling.layout import NARROW_STEP, WIDE_STEP, Layout
from jaxloop.sampling.noise import Stream, site_time_hash


def _rows_of(table: Array, first: Array, size: int) -> Array:
    """Slice `size` rows of the state, from `first` on, out of the last axis of a table."""
    return window(table, first, size, -1)


class ListedKernel(SparseKernel):
    """The heat-bath kernel for a layout with a `StepList`. Its time hardly depends on the padding.

    The layout's `steps` hold only the first few neighbours of each row, and the list the others.
    """

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """Gather the couplings to the first neighbours of each row, and to the further ones."""
        super().__init__(layout, fields, K, has_fields)
        assert layout.listed is not None
        self.listed = layout.listed
        self.further_couplings = materialize(take(jnp.pad(self.K, (0, 1)), self.listed.edge))

    def _further_fields(self, spins: Spins, step: Array) -> Float[Array, "n L"]:
        """Compute the fields on the rows of a wide step from all but their first neighbours."""

        def add_group(k: Array, total: Array) -> Array:
            rows, K = (
                _rows_of(take(x, k), step[0], WIDE_STEP)
                for x in (self.listed.neighbour, self.further_couplings)
            )
            return total + sum_over_neighbours(Neighbours(spins, rows), K)

        total = jnp.zeros((WIDE_STEP, spins.shape[1]), jnp.float32)
        return lax.fori_loop(jnp.int32(0), step[2], add_group, total)

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` heat-bath sweeps."""
        scales, listed = for_log2_odds(scales), self.listed
        neighbour, couplings = self.layout.steps[0].neighbour[0], self.couplings[0][0]
        by_row = [materialize(jnp.asarray(x)) for x in (neighbour, couplings, *self.row_fields)]

        def update(hashes: Array, is_wide: bool, k: Array, spins: Spins) -> Spins:
            step = take(listed.wide if is_wide else listed.narrow, k)
            size = WIDE_STEP if is_wide else NARROW_STEP
            own_hashes, rows, K, *fields = (_rows_of(x, step[0], size) for x in (hashes, *by_row))
            field: Any = sum_over_neighbours(Neighbours(spins, rows), K)
            if is_wide:
                field += self._further_fields(spins, step)
            own = window(spins, step[0], size)
            new = self.rule(own, self.local_fields(field, fields, scales), stream.bits(own_hashes))
            is_in_step = jnp.arange(size, dtype=jnp.int32)[:, None] < step[1]
            return overwrite_rows(spins, jnp.where(is_in_step, new, own), step[0])

        def sweep(spins: Spins, time: Array) -> Spins:
            hashes = site_time_hash(self.layout.spin, time)
            for is_wide in (False, True):
                step = functools.partial(update, hashes, is_wide)
                spins = lax.fori_loop(jnp.int32(0), listed.counts[int(is_wide)], step, spins)
            return spins

        return functools.partial(repeat_sweeps, sweep)

    def neighbour_fields(self, spins: Spins) -> Float[Array, "P L"]:
        """Compute the field from the neighbours, sum_j K_ij s_j, at each row and lane."""

        def add_step(k: Array, fields: Array) -> Array:
            step = take(self.listed.wide, k)
            is_in_step = jnp.arange(WIDE_STEP, dtype=jnp.int32)[:, None] < step[1]
            further = jnp.where(is_in_step, self._further_fields(spins, step), 0)
            own = window(fields, step[0], WIDE_STEP)
            return overwrite_rows(fields, own + further, step[0])

        first = super().neighbour_fields(spins)
        return lax.fori_loop(jnp.int32(0), self.listed.counts[1], add_step, first)
