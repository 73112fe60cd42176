"""Boundary matrix-product-state contraction."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.elimination.sweep import SweepPlan, plan_sweep, sweep_footprint, sweep_log_z
from jaxloop.errors import check_integer, check_number
from jaxloop.graphs.elimination import as_sweep
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.methods.built_in import BuiltIn, named_method
from jaxloop.methods.checks import rms, rounding_errors, with_error_fields
from jaxloop.methods.kernel import CRUDER, Block, Estimate, Kernel, Plan, direct_estimate
from jaxloop.methods.mps.contraction import contraction_floats
from jaxloop.methods.mps.directions import (
    Grids,
    Summed,
    contract_and_check,
    contract_block,
    log_z_gap,
)
from jaxloop.methods.mps.grid import Grid, lay_out_grid, on_lattice, upright_places
from jaxloop.methods.mps.mirror import mirror_violation
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.differences import directional_difference, second_difference
from jaxloop.request import Request, known_values

_WIDEST_WHOLE_ROW = 16
# From this |K| up, a state can be negligible for many rows and then dominate.
_COLD_COUPLING = 1.5
# The gap between two contractions is mostly the cruder one's error, but both can err alike.
_SAFETY = 2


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
    advice: ClassVar[str] = (
        "Its estimates of the same values disagree, so the truncation or rounding lost too much. "
        "Raise bond_dim, or use float64 or method='auto'."
    )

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


def _missing_phase(grid: Grid, point: Point, moments: Point, error: Array) -> Float[Array, " W"]:
    """Compute for each instance how strongly its moments show that a mirror phase is missing.

    It is 0 if they pass the test of `mirror.py`, where each moment may be off by `error`.
    """

    def of_lane(point: Point, moments: Point, error: Array) -> Array:
        return mirror_violation(on_lattice(grid, *point), on_lattice(grid, *moments), error)

    return jax.vmap(of_lane, in_axes=-1)(point, moments, error + 16 * jnp.finfo(error.dtype).eps)


def _with_gap_errors(estimate: Estimate, point: Point, own: Summed, check: Summed) -> Estimate:
    """Add the `*_error` fields, from rounding and from the gaps between two contractions."""
    point, mine, other = jax.tree.map(jnp.transpose, (point, own.moments, check.moments))
    log_z, floors = rounding_errors(point, mine)
    log_z += _SAFETY * (jnp.abs(own.log_z - check.log_z) + own.spread)
    # One gap may vanish by chance, and all of m's do in zero field.
    gaps = [jnp.abs(a - b) for a, b in zip(mine, other, strict=True)]
    typical = jnp.maximum(*map(rms, gaps))[:, None]
    m, c = (x + _SAFETY * jnp.maximum(gap, typical) for x, gap in zip(floors, gaps, strict=True))
    estimate = with_error_fields(estimate, point, log_z, (m, c))
    return estimate._replace(extras=jax.tree.map(jnp.transpose, estimate.extras))


@dataclasses.dataclass(frozen=True)
class BoundaryContraction(Kernel):
    """The kernel for long rows, which truncates the boundary's matrix product after each row."""

    bond_dim: int
    check_dim: int  # the bond dimension of a second contraction; 0 for none
    tol: float | None  # of the residual. With None it states errors, for its route's check

    name = "mps"
    moments = "own gradient"
    is_truncated = True
    calls_lapack = True

    def plan(self, graph: Graph) -> Plan:
        """Build the lattice's index tables, by rows and by columns."""
        places = upright_places(graph)
        grids = Grids(lay_out_grid(graph, places), lay_out_grid(graph, places.T))
        return Plan(grids, contraction_floats(len(places), places.shape[1], self.bond_dim))

    def _tested_estimate(self, grid: Grid, point: Point, own: Summed, check: Summed) -> Estimate:
        """Build the estimate from one contraction, and test it against the other.

        The residual is the largest disagreement, or the sign of a missing phase. Rows and columns
        seldom lose the same state, unless the whole border of the lattice disfavours it.
        """
        moments = jnp.concatenate(own.moments) - jnp.concatenate(check.moments)
        gap = jnp.maximum(own.spread, jnp.abs(own.log_z - check.log_z))
        gap = log_z_gap(gap, own.log_z, len(point[0]))
        residual = jnp.maximum(jnp.maximum(own.mismatch, gap), jnp.abs(moments).max(axis=0))
        missing = _missing_phase(grid, point, own.moments, residual)
        residual = jnp.maximum(residual, missing)
        is_accepted = missing == 0 if self.tol is None else residual <= self.tol
        estimate = direct_estimate(own.log_z)._replace(
            converged=is_accepted & jnp.isfinite(own.log_z),
            residual=residual,
            extras={"truncation_error": own.discarded},
            moments=own.moments,
        )
        return _with_gap_errors(estimate, point, own, check) if self.tol is None else estimate

    def curvature(self, tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
        """Compute the derivative of the moments along one or two directions, by finite differences.

        `tables` are the `Grids`, each instance's direction, and the states that it keeps. Autodiff
        would fail: the derivative of a degenerate SVD is NaN, and degeneracy is the rule here.
        """
        n_spins, (grids, *choices) = len(point[0]), tables

        def moments_at(x: Float[Array, "N+E W"]) -> Float[Array, "N+E W"]:
            moved = (x[:n_spins], x[n_spins:])
            return jnp.concatenate(contract_block(grids, self.bond_dim, moved, *choices).moments)

        difference = directional_difference if len(directions) == 1 else second_difference
        change = difference(moments_at, *map(jnp.concatenate, (point, *directions)))
        return change[:n_spins], change[n_spins:]

    def estimate(self, tables: Grids, block: Block) -> Estimate:
        """Compute ln Z and the moments of each instance by contraction, and test their accuracy."""
        point = (block.B, block.K)
        fixed = lax.stop_gradient(point)
        own, check, directions = contract_and_check(tables, self.bond_dim, self.check_dim, fixed)
        estimate = self._tested_estimate(tables.by_rows, fixed, own, check)
        assert estimate.moments is not None
        is_cruder = CRUDER in block.wanted
        kept = jnp.full(own.log_z.shape, self.check_dim if is_cruder else self.bond_dim, jnp.int32)
        choices = (tables, directions[is_cruder], kept)
        return estimate._replace(
            moments=with_curvature(self.curvature, 0, choices, point, estimate.moments)
        )
