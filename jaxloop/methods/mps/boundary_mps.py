"""Boundary matrix-product-state contraction."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.elimination.sweep import SweepPlan, plan_sweep, sweep_footprint, sweep_log_z
from jaxloop.errors import check_integer, check_number
from jaxloop.graphs.elimination import as_sweep
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.methods.built_in import BuiltIn, named_method
from jaxloop.methods.checks import rms, rounding_errors, with_error_fields
from jaxloop.methods.kernel import CRUDER, Block, Estimate, Kernel, Plan, direct_estimate
from jaxloop.methods.mps.contraction import Contracted
from jaxloop.methods.mps.grid import Grid, contract_grid, lay_out_grid, on_lattice, upright_places
from jaxloop.methods.mps.mirror import mirror_violation
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.batching import any_under_vmap
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.differences import directional_difference, second_difference
from jaxloop.request import Request, known_values

_WIDEST_WHOLE_ROW = 16
# From this |K| up, a state can be negligible for many rows and then dominate.
_COLD_COUPLING = 1.5
_SPINS_PER_TOLERANCE = 256  # the errors of ln Z add up over a lattice, like those of a random walk
# The gap between two contractions is mostly the cruder one's error, but both can err alike.
_SAFETY = 2
_GROSS_RESIDUAL = 0.1

Summed = Contracted[Point]


@named_method
class BoundaryMPS(BuiltIn):
    """The boundary matrix product state, "mps", which contracts an open square lattice row by row.

    The solution's `truncation_error` is the total share of squared singular values that was
    dropped. Its `residual` is the largest difference between two estimates of one moment or of
    ln Z; a cold lattice is contracted by columns too, for a further estimate. It is also
    large if the moments show that the mirror image of a domain is missing. Second derivatives
    are central differences of the moments. Rows so short that nothing would be dropped are summed
    exactly.

    Args:
        bond_dim: The number of states kept on each bond, at most 1024.
        tol: The largest `residual` that counts as converged.
    """

    bond_dim: int = 16
    tol: float = 1e-2

    name: ClassVar[str] = "mps"
    advice: ClassVar[str] = "raise bond_dim, or use float64 or method='auto'"

    def __post_init__(self) -> None:
        """Check that `bond_dim` and `tol` are in range."""
        check_integer("bond_dim", self.bond_dim, 1, 1024)
        check_number("tol", self.tol)

    def route(self, request: Request) -> Route:
        """Choose an exact sum for short rows, and otherwise the truncated contraction.

        Unless the couplings are known to be weak, a second contraction by columns checks the first.
        """
        width = upright_places(single_graph(request.graph, "'mps'")).shape[1]
        if width <= _WIDEST_WHOLE_ROW and 2 ** (width // 2) <= self.bond_dim:
            return Route(self, WholeRows())
        J, _, beta = known_values(request)
        with np.errstate(all="ignore"):
            is_warm = not is_traced((J, beta)) and np.abs(J).max() * beta.max() < _COLD_COUPLING
        check_dim = 0 if is_warm else self.bond_dim
        return Route(self, BoundaryContraction(self.bond_dim, check_dim, self.tol))


@dataclasses.dataclass(frozen=True)
class WholeRows(Kernel):
    """The kernel for short rows, which keeps the boundary as a table of logarithms.

    Unlike a matrix product, that loses no small entry.
    """

    name = "mps"

    def plan(self, graph: Graph) -> Plan:
        """Build the tables of an exact elimination that sweeps the lattice row by row."""
        order = as_sweep(graph, upright_places(graph).ravel())
        return Plan(plan_sweep(graph, order), sweep_footprint(order))

    def estimate(self, tables: SweepPlan, block: Block) -> Estimate:
        """Compute the exact ln Z of each instance row by row, with a truncation error of 0."""
        estimate = direct_estimate(sweep_log_z(tables, block.B, block.K))
        return estimate._replace(extras={"truncation_error": estimate.residual})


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


def _contract_block(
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


def _log_z_gap(gap: Array, summed: Summed) -> Array:
    """Scale a difference in ln Z beyond rounding, so that it compares with one of a moment."""
    gap = jnp.maximum(gap - 4 * jnp.finfo(gap.dtype).eps * jnp.abs(summed.log_z), 0)
    return gap / math.sqrt(max(1, len(summed.moments[0]) / _SPINS_PER_TOLERANCE))


def _has_broken_down(summed: Summed) -> Bool[Array, " W"]:
    """Tell where a contraction's two ends disagree grossly, as with a domain wall between them."""
    return ~(jnp.maximum(summed.mismatch, _log_z_gap(summed.spread, summed)) < _GROSS_RESIDUAL)


def _missing_phase(grid: Grid, point: Point, moments: Point, error: Array) -> Float[Array, " W"]:
    """Compute for each instance how strongly its moments show that a mirror phase is missing.

    It is 0 if they pass the test of `mirror.py`, where each moment may be off by `error`.
    """

    def of_lane(point: Point, moments: Point, error: Array) -> Array:
        return mirror_violation(on_lattice(grid, *point), on_lattice(grid, *moments), error)

    return jax.vmap(of_lane, in_axes=-1)(point, moments, error + 16 * jnp.finfo(error.dtype).eps)


def _with_gap_errors(estimate: Estimate, point: Point, rows: Summed, columns: Summed) -> Estimate:
    """Add the `*_error` fields, from rounding and from the gaps between two contractions."""
    point, own, other = jax.tree.map(jnp.transpose, (point, rows.moments, columns.moments))
    log_z, floors = rounding_errors(point, own)
    log_z += _SAFETY * (jnp.abs(rows.log_z - columns.log_z) + rows.spread)
    # One gap may vanish by chance, and all of m's do in zero field.
    gaps = [jnp.abs(a - b) for a, b in zip(own, other, strict=True)]
    typical = jnp.maximum(*map(rms, gaps))[:, None]
    m, c = (x + _SAFETY * jnp.maximum(gap, typical) for x, gap in zip(floors, gaps, strict=True))
    estimate = with_error_fields(estimate, point, log_z, (m, c))
    return estimate._replace(extras=jax.tree.map(jnp.transpose, estimate.extras))


@dataclasses.dataclass(frozen=True)
class BoundaryContraction(Kernel):
    """The kernel for long rows, which truncates the boundary's matrix product after each row."""

    bond_dim: int
    check_dim: int  # the bond dimension of a second contraction, by columns; 0 for none
    tol: float | None  # of the residual. With None it states errors, for its route's check

    name = "mps"
    moments = "own gradient"
    is_truncated = True
    calls_lapack = True

    def plan(self, graph: Graph) -> Plan:
        """Build the lattice's index tables, by rows and by columns."""
        places = upright_places(graph)
        grids = Grids(lay_out_grid(graph, places), lay_out_grid(graph, places.T))
        return Plan(grids, 40 * graph.n_spins * self.bond_dim**2)

    def _tested_estimate(self, grid: Grid, point: Point, rows: Summed, columns: Summed) -> Estimate:
        """Build the estimate from the contraction by rows, and test it against that by columns.

        The residual is the largest disagreement, or the sign of a missing phase. Rows and columns
        seldom lose the same state, unless the whole border of the lattice disfavours it.
        """
        moments = jnp.concatenate(rows.moments) - jnp.concatenate(columns.moments)
        gap = _log_z_gap(jnp.maximum(rows.spread, jnp.abs(rows.log_z - columns.log_z)), rows)
        residual = jnp.maximum(jnp.maximum(rows.mismatch, gap), jnp.abs(moments).max(axis=0))
        missing = _missing_phase(grid, point, rows.moments, residual)
        residual = jnp.maximum(residual, missing)
        is_accepted = missing == 0 if self.tol is None else residual <= self.tol
        estimate = direct_estimate(rows.log_z)._replace(
            converged=is_accepted & jnp.isfinite(rows.log_z),
            residual=residual,
            extras={"truncation_error": rows.discarded},
            moments=rows.moments,
        )
        return _with_gap_errors(estimate, point, rows, columns) if self.tol is None else estimate

    def curvature(self, tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
        """Compute the derivative of the moments along one or two directions, by finite differences.

        `tables` are the `Grids`, each instance's direction, and the states that it keeps. Autodiff
        would fail: the derivative of a degenerate SVD is NaN, and degeneracy is the rule here.
        """
        n_spins, (grids, *choices) = len(point[0]), tables

        def moments_at(x: Float[Array, "N+E W"]) -> Float[Array, "N+E W"]:
            moved = (x[:n_spins], x[n_spins:])
            return jnp.concatenate(_contract_block(grids, self.bond_dim, moved, *choices).moments)

        difference = directional_difference if len(directions) == 1 else second_difference
        change = difference(moments_at, *map(jnp.concatenate, (point, *directions)))
        return change[:n_spins], change[n_spins:]

    def _contract_and_check(
        self, tables: Grids, point: Point
    ) -> tuple[Summed, Summed, list[Array]]:
        """Give the contraction that is the answer, the one that checks it, and which go by columns.

        They go by rows and by columns. If one direction breaks down and the other finds at least as
        much of Z, both take the other. With a `check_dim` of 0, the answer checks itself.
        """
        never, check_dim = jnp.zeros(point[0].shape[1], bool), self.check_dim or self.bond_dim

        def run(k: Array, state: tuple[Summed, Summed, Array, Array]) -> tuple:
            own, check, by_columns, check_by_columns = state
            own_fails, check_fails = _has_broken_down(own), _has_broken_down(check)
            lead = _log_z_gap(jnp.abs(own.log_z - check.log_z), own) * jnp.sign(
                own.log_z - check.log_z
            )
            turns_own = (k == 2) & own_fails & ~check_fails & ~(lead > _GROSS_RESIDUAL)
            turns_check = (k == 2) & check_fails & ~own_fails & ~(lead < -_GROSS_RESIDUAL)
            sets_own = (k == 0) | turns_own
            sets_check = (k == 1) & (own_fails | bool(self.check_dim))
            sets_check |= turns_check & bool(self.check_dim)
            # A check in the same direction must keep fewer states, or it would agree anyway.
            kept = jnp.where(k == 1, check_dim, min(check_dim, max(1, 3 * self.bond_dim // 4)))
            kept = jnp.where(sets_own, self.bond_dim, kept).astype(jnp.int32)
            new = _if_any(
                sets_own | sets_check,
                point,
                lambda: _contract_block(tables, self.bond_dim, point, (k == 1) | turns_own, kept),
            )
            own, check = _choose(sets_own, new, own), _choose(sets_check | (k == 0), new, check)
            return own, check, by_columns | turns_own, check_by_columns & ~turns_check

        blank = _blank(point)
        # One loop for all contractions saves most of the time to compile.
        own, check, *directions = lax.fori_loop(0, 3, run, (blank, blank, never, ~never))
        return own, check, directions

    def estimate(self, tables: Grids, block: Block) -> Estimate:
        """Compute ln Z and the moments of each instance by contraction, and test their accuracy."""
        point = (block.B, block.K)
        fixed = lax.stop_gradient(point)
        own, check, directions = self._contract_and_check(tables, fixed)
        estimate = self._tested_estimate(tables.by_rows, fixed, own, check)
        assert estimate.moments is not None
        is_cruder = CRUDER in block.wanted
        kept = jnp.full(own.log_z.shape, self.check_dim if is_cruder else self.bond_dim, jnp.int32)
        choices = (tables, directions[is_cruder], kept)
        return estimate._replace(
            moments=with_curvature(self.curvature, 0, choices, point, estimate.moments)
        )
