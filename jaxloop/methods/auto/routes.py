"""The methods that the default runs besides Monte Carlo, each with errors and held to a target."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxloop.methods.base import Method
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.blocks import ERRORS, Block, BlockMethod, Estimate, method_options
from jaxloop.methods.clusters.loop_clusters import ClusterPlan, LoopClusters
from jaxloop.methods.error_fields import held_to, rms, rounding_errors, with_error_fields
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.mps.boundary_mps import BoundaryContraction, BoundaryMPS
from jaxloop.methods.mps.grid import Grid, Summed
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import log_z_range
from jaxloop.request import Request

# The gap between two contractions is mostly the cruder one's error, but both can err alike.
_SAFETY = 2
_LOG_Z_SHARE = 0.1  # of the target: what ln Z may be off per spin


@method_options
class _Rounded(BlockMethod):
    target: float = 0.0

    def with_errors(self, estimate: Estimate, point: Point) -> Estimate:
        assert estimate.moments is not None
        errors = rounding_errors(point, estimate.moments)
        return held_to(self.target, with_error_fields(estimate, point, *errors))


@method_options
class RoundedTree(_Rounded, SpanningTree):
    def as_reported(self) -> Method:
        return SpanningTree()


@method_options
class RoundedExact(_Rounded, Exact):
    def as_reported(self) -> Method:
        return Exact()


@method_options
class CheckedContraction(BoundaryContraction):
    """Its errors come from a cruder contraction by columns, and `tol` is their target."""

    def as_reported(self) -> Method:
        return BoundaryMPS(bond_dim=self.bond_dim)

    def accepts(self, residual: Array, missing: Array) -> Array:
        return missing == 0

    def judge(self, grid: Grid, point: Point, rows: Summed, columns: Summed) -> Estimate:
        estimate = super().judge(grid, point, rows, columns)
        point, own, other = jax.tree.map(jnp.transpose, (point, rows.moments, columns.moments))
        log_z, floors = rounding_errors(point, own)
        log_z += _SAFETY * (jnp.abs(rows.log_z - columns.log_z) + rows.spread)
        # One gap may vanish by chance, and all of m's do in zero field.
        gaps = [jnp.abs(a - b) for a, b in zip(own, other, strict=True)]
        typical = jnp.maximum(*map(rms, gaps))[:, None]
        m, c = (
            x + _SAFETY * jnp.maximum(gap, typical) for x, gap in zip(floors, gaps, strict=True)
        )
        is_met = estimate.converged & (log_z <= _LOG_Z_SHARE * self.tol * point[0].shape[-1])
        estimate = with_error_fields(estimate._replace(converged=is_met), point, log_z, (m, c))
        estimate = held_to(self.tol, estimate)
        return estimate._replace(
            log_z=_finite_if_failed(rows.log_z, estimate.converged),
            extras=jax.tree.map(jnp.transpose, estimate.extras),
            moments=_finite_if_failed(rows.moments, estimate.converged),
        )

    def curvature(
        self, tables: tuple[Grid, Array], point: Point, moments: Point, *directions: Point
    ) -> Point:
        return _finite_if_failed(super().curvature(tables, point, moments, *directions), tables[1])


@method_options
class CheckedClusters(LoopClusters):
    target: float = 0.0

    def as_reported(self) -> Method:
        return LoopClusters(width=self.width)

    def for_request(self, request: Request) -> BlockMethod:
        return self  # the default sums a narrow graph whole

    def estimate(self, plan: ClusterPlan, block: Block) -> Estimate:
        estimate = super().estimate(plan, block._replace(wanted=block.wanted | {ERRORS}))
        is_met = estimate.extras["log_z_error"] <= _LOG_Z_SHARE * self.target * len(block.B)
        lanes_first = estimate._replace(extras=jax.tree.map(jnp.transpose, estimate.extras))
        converged = held_to(self.target, lanes_first).converged & is_met
        return estimate._replace(
            converged=converged,
            log_z=_finite_if_failed(estimate.log_z, converged),
            moments=_finite_if_failed(estimate.moments, converged),
        )

    def curvature(self, tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
        change = super().curvature(tables, point, moments, *directions)
        return _finite_if_failed(change, jnp.isfinite(moments[0]).all(axis=0))


def _finite_if_failed(values: Any, converged: Array) -> Any:
    """The next route replaces these values, but a NaN among them would spoil its derivatives."""
    return jax.tree.map(lambda x: jnp.where(converged | jnp.isfinite(x), x, 0), values)


@method_options
class _Unvouched(Iterative):
    """The last resort, which never counts as converged. Its errors are bounds."""

    is_last_resort: ClassVar[bool] = True

    def estimate(self, plan: Any, block: Block) -> Estimate:
        estimate = super().estimate(plan, block)
        return estimate._replace(converged=jnp.zeros_like(estimate.converged))

    def with_errors(self, estimate: Estimate, point: Point) -> Estimate:
        assert estimate.moments is not None
        (m, c), (lower, upper) = estimate.moments, log_z_range(*point)
        log_z = jnp.maximum(jnp.abs(estimate.log_z - lower), jnp.abs(upper - estimate.log_z))
        in_field = (point[0] != 0).any(axis=-1, keepdims=True).astype(m.dtype)
        return with_error_fields(estimate, point, log_z, (jnp.abs(m) + in_field, jnp.abs(c) + 1))


@method_options
class UnvouchedLBP(_Unvouched, LoopyBP):
    def as_reported(self) -> Method:
        return LoopyBP(max_iter=self.max_iter)


@method_options
class UnvouchedGBP(_Unvouched, GeneralizedBP):
    def as_reported(self) -> Method:
        return GeneralizedBP(max_iter=self.max_iter)
