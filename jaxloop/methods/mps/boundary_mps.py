"""Boundary matrix-product-state contraction."""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxloop.errors import InputError, check_integer, check_number
from jaxloop.graphs.graph import Graph, find_edges
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.blocks import Block, BlockMethod, Estimate, method_options
from jaxloop.methods.mps.contraction import Lattice, contract
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.curvature import Point, with_curvature


class Grid(NamedTuple):
    """The spin and the edges at each place; N and E stand for none."""

    spin: Int[Table, "R C"]
    left: Int[Table, "R C"]
    down: Int[Table, "R-1 C"]


@method_options
class BoundaryMPS(BlockMethod):
    """The boundary matrix product state, "mps", which contracts an open square lattice row by row.

    The solution's `truncation_error` is the total share of squared singular values that was
    dropped, and its `residual` the largest difference between two estimates of one moment. Second
    derivatives are central differences of the moments.

    Args:
        bond_dim: The number of states kept on each bond, at most 1024.
        tol: The largest `residual` that counts as converged.
    """

    bond_dim: int = 16
    tol: float = 1e-2

    name: ClassVar[str] = "mps"
    advice: ClassVar[str] = "raise bond_dim, or use float64"
    supplies_gradient: ClassVar[bool] = True
    threads_help: ClassVar[bool] = False  # LAPACK has threads of its own

    def __post_init__(self) -> None:
        check_integer("bond_dim", self.bond_dim, 1, 1024)
        check_number("tol", self.tol)

    def build_plan(self, graph: Graph) -> Grid:
        spin = open_grid(graph)
        if spin is None:
            raise InputError(
                f"'mps' needs an open square lattice, and {graph} is none. For a diluted "
                "lattice keep the edges and set J = 0; otherwise use method='auto'."
            )
        spin = spin if spin.shape[0] >= spin.shape[1] else spin.T
        left = find_edges(graph, spin[:, :-1], spin[:, 1:])
        down = find_edges(graph, spin[:-1], spin[1:])
        # A window holds two rows, so a single spin gets a free partner.
        extra = int(len(spin) == 1)
        return Grid(
            np.pad(spin, ((0, extra), (0, 0)), constant_values=graph.n_spins).astype(np.int32),
            np.pad(left, ((0, extra), (1, 0)), constant_values=graph.n_edges).astype(np.int32),
            np.pad(down, ((0, extra), (0, 0)), constant_values=graph.n_edges).astype(np.int32),
        )

    def footprint(self, graph: Graph) -> int:
        return 40 * graph.n_spins * self.bond_dim**2

    def _solve_one(self, grid: Grid, B: Array, K: Array) -> Estimate:
        B, K = jnp.pad(B, (0, 1)), jnp.pad(K, (0, 1))
        lattice = Lattice(take(B, grid.spin), take(K, grid.left), take(K, grid.down))
        result = contract(lattice, min(self.bond_dim, 2 ** (grid.spin.shape[1] // 2)))
        m = jnp.zeros_like(B).at[grid.spin].set(result.moments.field)
        c = jnp.zeros_like(K).at[grid.left].set(result.moments.left)
        c = c.at[grid.down].set(result.moments.down)
        return Estimate(
            result.log_z - (grid.spin.size + 1 - len(B)) * math.log(2),
            (result.mismatch <= self.tol) & jnp.isfinite(result.log_z),
            jnp.int32(0),
            result.mismatch,
            {"truncation_error": result.discarded},
            (m[:-1], c[:-1]),
        )

    def _solve(self, grid: Grid, point: Point) -> Estimate:
        return jax.vmap(functools.partial(self._solve_one, grid), in_axes=-1, out_axes=-1)(*point)

    def _difference(self, grid: Grid, point: Point, moments: Point, direction: Point) -> Point:
        """The derivative of a degenerate SVD is NaN, and degeneracy is the rule here."""
        size = jnp.abs(jnp.concatenate(direction)).max(axis=0)
        step = float(jnp.finfo(size.dtype).eps) ** (1 / 3) / jnp.where(size > 0, size, 1)

        def moved(side: Array) -> Point | None:
            shifted = jax.tree.map(lambda x, change: x + side * step * change, point, direction)
            return self._solve(grid, shifted).moments

        both = lax.map(moved, jnp.array([1, -1], size.dtype))
        return jax.tree.map(lambda x: (x[0] - x[1]) / (2 * step), both)

    def estimate(self, plan: Grid, block: Block) -> Estimate:
        point = (block.B, block.K)
        estimate = self._solve(plan, lax.stop_gradient(point))
        assert estimate.moments is not None
        return estimate._replace(
            moments=with_curvature(self._difference, 0, plan, point, estimate.moments)
        )
