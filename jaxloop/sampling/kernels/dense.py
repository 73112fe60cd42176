"""The kernels for dense graphs, whose fields come from matrix products."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import materialize, take
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.kernels.base import LaneScales, Spins, Sweeper, overwrite_rows, repeat_sweeps
from jaxloop.sampling.kernels.real import RealKernel, for_log2_odds, heat_bath, matmul
from jaxloop.sampling.layout import Layout, dense_block
from jaxloop.sampling.noise import Stream, log2_odds, site_time_hash


class DenseKernel(RealKernel):
    """The heat-bath kernel for one sample on a dense graph.

    One matrix product gives the local fields of a block of spins, which then update in turn.
    """

    spin_type = jnp.float32

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """Build the symmetric matrix of the couplings, in the order of the layout's rows."""
        super().__init__(layout, fields, K, has_fields)
        size = len(layout.spin)
        upper = jnp.zeros((size, size), jnp.float32).at[tuple(layout.ends)].set(self.K)
        self.matrix = upper + upper.T

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` heat-bath sweeps."""
        scales, size = for_log2_odds(scales), len(self.matrix)
        rows = np.arange(size, dtype=np.int32).reshape(-1, dense_block())
        # The product leaves out the earlier spins of a block, which are added as they are updated.
        inside = self.matrix[rows[:, :, None], rows[:, None]]
        outside = self.matrix.at[rows[:, :, None], rows[:, None]].set(jnp.triu(inside))

        def update_spin(from_neighbours: Array, inputs: list[Any]) -> tuple[Array, Array]:
            k, near, noise, *own = inputs
            field = self.local_fields(from_neighbours[k][None], [x[None] for x in own], scales)[0]
            spin = jnp.where(field > noise, np.float32(1), np.float32(-1))
            return from_neighbours + near[:, None] * spin, spin

        def update_block(spins: Spins, inputs: tuple) -> tuple[Spins, None]:
            start, far, *per_spin = inputs
            # Unrolled, the updates of a block share a few kernels.
            per_spin, unroll = [rows[0], *per_spin], tuning().is_accelerator
            new = lax.scan(update_spin, matmul(far, spins), per_spin, unroll=unroll)[1]
            return overwrite_rows(spins, new, start), None

        def sweep(spins: Spins, time: Array) -> Spins:
            per_row = (
                log2_odds(stream.bits(site_time_hash(self.layout.spin, time))),
                *self.row_fields,
            )
            blocks = (rows[:, 0], outside.reshape(*rows.shape, size), inside)
            inputs = (*blocks, *(x.reshape(*rows.shape, *x.shape[1:]) for x in per_row))
            return lax.scan(update_block, spins, inputs)[0]

        return functools.partial(repeat_sweeps, sweep)

    def neighbour_fields(self, spins: Spins) -> Float[Array, "P L"]:
        """Compute the field from the neighbours, sum_j K_ij s_j, at each row and lane."""
        return matmul(self.matrix, spins)


class BipartiteKernel(RealKernel):
    """The heat-bath kernel for one sample on a dense bipartite graph.

    One matrix product gives the local fields of a whole side, whose spins then update at once.
    """

    spin_type = jnp.float32

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """Build the matrix of the couplings between the two sides, and its transpose."""
        super().__init__(layout, fields, K, has_fields)
        assert layout.across is not None
        matrix = materialize(take(jnp.pad(self.K, (0, 1)), layout.across))
        self.matrices = (matrix, materialize(matrix.T))

    def _sides(self, rows: Any) -> list[Array]:
        """Split an array over the rows into its parts for the two sides of the graph."""
        return jnp.split(rows, [len(self.matrices[0])])

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` heat-bath sweeps."""
        scales, fields = for_log2_odds(scales), list(map(self._sides, self.row_fields))

        def sweep(sides: list[Spins], time: Array) -> list[Spins]:
            sides, hashes = list(sides), self._sides(site_time_hash(self.layout.spin, time))
            for k in (0, 1):
                from_other_side = matmul(self.matrices[k], sides[1 - k])
                field = self.local_fields(from_other_side, [x[k] for x in fields], scales)
                sides[k] = heat_bath(sides[k], field, stream.bits(hashes[k]))
            return sides

        def sweeps(spins: Spins, time: Array, count: Any) -> Spins:
            return jnp.concatenate(repeat_sweeps(sweep, self._sides(spins), time, count))

        return sweeps

    def neighbour_fields(self, spins: Spins) -> Float[Array, "P L"]:
        """Compute the field from the neighbours, sum_j K_ij s_j, at each row and lane."""
        return jnp.concatenate(list(map(matmul, self.matrices, self._sides(spins)[::-1])))
