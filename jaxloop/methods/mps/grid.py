"""An open square lattice as tables, and the contraction of one instance on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, find_edges
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.mps.contraction import Contracted, GridTerms, contract
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.curvature import Point


class Grid(NamedTuple):
    """The indices of the spin and the edges at each place of a lattice; N and E stand for none."""

    spin: Int[Table, "R C"]
    left: Int[Table, "R C"]
    down: Int[Table, "R-1 C"]


def upright_places(graph: Graph) -> Int[np.ndarray, "R C"]:
    """Give the spins of an open square lattice as a 2D array, whose rows are the shorter side.

    Any other graph raises an `InputError`.
    """
    spin = open_grid(graph)
    if spin is None:
        raise InputError(
            f"'mps' needs an open square lattice, and {graph} is none. For a diluted "
            "lattice keep the edges and set J = 0; otherwise use method='auto'."
        )
    return spin if spin.shape[0] >= spin.shape[1] else spin.T


def lay_out_grid(graph: Graph, spin: Int[np.ndarray, "R C"]) -> Grid:
    """Build the tables of the spin, the left edge and the downward edge at each place.

    `spin` holds the spin at each place. It needs at least two rows, since a window holds two.
    """
    left = find_edges(graph, spin[:, :-1], spin[:, 1:])
    left = np.pad(left, ((0, 0), (1, 0)), constant_values=graph.n_edges)
    return Grid(*(x.astype(np.int32) for x in (spin, left, find_edges(graph, spin[:-1], spin[1:]))))


def on_lattice(grid: Grid, on_spins: Float[Array, " N"], on_edges: Float[Array, " E"]) -> GridTerms:
    """Arrange values on the spins and edges, such as B and K, by their places in the grid."""
    padded = jnp.pad(on_edges, (0, 1))
    return GridTerms(take(on_spins, grid.spin), take(padded, grid.left), take(padded, grid.down))


def contract_grid(
    grid: Grid, bond_dim: int, kept: Array | int, B: Float[Array, " N"], K: Float[Array, " E"]
) -> Contracted[Point]:
    """Contract one instance's lattice, and give ln Z and the moments in the graph's own order.

    Bonds have room for `bond_dim` states, and use at most `kept`.
    """
    lattice = on_lattice(grid, B, K)
    result = contract(lattice, min(bond_dim, 2 ** (grid.spin.shape[1] // 2)), kept)
    m = jnp.zeros_like(B).at[grid.spin].set(result.moments.field)
    c = jnp.zeros(len(K) + 1, K.dtype).at[grid.left].set(result.moments.left)
    c = c.at[grid.down].set(result.moments.down)
    return Contracted(result.log_z, (m, c[:-1]), result.mismatch, result.spread, result.discarded)
