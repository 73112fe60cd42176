"""Contract a block of lattices by rows and by columns, and choose each instance's direction."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxloop.methods.mps.contraction import Contracted
from jaxloop.methods.mps.grid import Grid, contract_grid
from jaxloop.numerics.batching import any_under_vmap
from jaxloop.numerics.curvature import Point

_SPINS_PER_TOLERANCE = 256  # the errors of ln Z add up over a lattice, like those of a random walk
_GROSS_RESIDUAL = 0.1

Summed = Contracted[Point]


class Grids(NamedTuple):
    """The index tables of one lattice, for a contraction by rows and for one by columns."""

    by_rows: Grid
    by_columns: Grid


def _blank(point: Point) -> Summed:
    """Give zeros in the shape of a block's contraction."""
    zeros = jnp.zeros(point[0].shape[1], point[0].dtype)
    return Contracted(zeros, jax.tree.map(jnp.zeros_like, point), zeros, zeros, zeros)


def _if_any(is_needed: Array, point: Point, run: Callable[[], Summed]) -> Summed:
    """Give run() if any instance of `point` needs it, and else zeros."""
    return lax.cond(any_under_vmap(is_needed.any()), run, lambda: _blank(point))


def contract_block(
    tables: Grids,
    bond_dim: int,
    point: Point,
    by_columns: Bool[Array, " W"],
    kept: Array | None = None,
) -> Summed:
    """Contract the lattice for each instance of `point` = (B, K), by rows or `by_columns`.

    The instances are last. Bonds use at most `kept` of their `bond_dim` states, or all if None.
    """
    kept = jnp.full(by_columns.shape, bond_dim, jnp.int32) if kept is None else kept

    def along(grid_of: Callable[[Array], Grid]) -> Summed:
        def contract(by_columns: Array, kept: Array, B: Array, K: Array) -> Contracted[Point]:
            return contract_grid(grid_of(by_columns), bond_dim, kept, B, K)

        return jax.vmap(contract, in_axes=-1, out_axes=-1)(by_columns, kept, *point)

    if tables.by_rows.spin.shape == tables.by_columns.spin.shape:  # one program serves both
        return along(lambda flag: _choose(flag, tables.by_columns, tables.by_rows))
    rows = _if_any(~by_columns, point, lambda: along(lambda _: tables.by_rows))
    columns = _if_any(by_columns, point, lambda: along(lambda _: tables.by_columns))
    return _choose(by_columns, columns, rows)


def _choose(flags: Array, chosen: Any, other: Any) -> Any:
    """Take each instance's values from `chosen` where its flag is set, and else from `other`."""
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), chosen, other)


def log_z_gap(gap: Array, log_z: Array, n_spins: int) -> Array:
    """Scale a difference in ln Z beyond rounding, so that it compares with one of a moment."""
    gap = jnp.maximum(gap - 4 * jnp.finfo(gap.dtype).eps * jnp.abs(log_z), 0)
    return gap / math.sqrt(max(1, n_spins / _SPINS_PER_TOLERANCE))


def _has_broken_down(summed: Summed) -> Bool[Array, " W"]:
    """Tell where a contraction's two ends disagree grossly, as with a domain wall between them."""
    spread = log_z_gap(summed.spread, summed.log_z, len(summed.moments[0]))
    return ~(jnp.maximum(summed.mismatch, spread) < _GROSS_RESIDUAL)


def contract_and_check(
    tables: Grids, bond_dim: int, check_dim: int, point: Point
) -> tuple[Summed, Summed, list[Array]]:
    """Give the contraction that is the answer, the one that checks it, and their directions.

    They start by rows and by columns. If one direction breaks down and the other finds at least as
    much of Z, both take the other. With a `check_dim` of 0, the answer checks itself. A direction
    is True for columns.
    """
    never, has_check = jnp.zeros(point[0].shape[1], bool), bool(check_dim)
    check_dim = check_dim or bond_dim

    def run(k: Array, state: tuple[Summed, Summed, Array, Array]) -> tuple:
        own, check, by_columns, check_by_columns = state
        own_fails, check_fails = _has_broken_down(own), _has_broken_down(check)
        lead = own.log_z - check.log_z
        lead = jnp.sign(lead) * log_z_gap(jnp.abs(lead), own.log_z, len(point[0]))
        turns_own = (k == 2) & own_fails & ~check_fails & ~(lead > _GROSS_RESIDUAL)
        turns_check = (k == 2) & check_fails & ~own_fails & ~(lead < -_GROSS_RESIDUAL)
        sets_own = (k == 0) | turns_own
        sets_check = (k == 1) & (own_fails | has_check)
        sets_check |= turns_check & has_check
        # A check in the same direction must keep fewer states, or it would agree anyway.
        kept = jnp.where(k == 1, check_dim, min(check_dim, max(1, 3 * bond_dim // 4)))
        kept = jnp.where(sets_own, bond_dim, kept).astype(jnp.int32)
        new = _if_any(
            sets_own | sets_check,
            point,
            lambda: contract_block(tables, bond_dim, point, (k == 1) | turns_own, kept),
        )
        own, check = _choose(sets_own, new, own), _choose(sets_check | (k == 0), new, check)
        return own, check, by_columns | turns_own, check_by_columns & ~turns_check

    blank = _blank(point)
    # One loop for all contractions saves most of the time to compile.
    own, check, *directions = lax.fori_loop(0, 3, run, (blank, blank, never, ~never))
    return own, check, directions
