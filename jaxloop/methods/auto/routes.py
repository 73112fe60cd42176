"""The methods that the default runs besides Monte Carlo, each with errors and held to a target."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.methods.base import Method
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.blocks import Block, BlockMethod, Estimate, method_options
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.mps.boundary_mps import BoundaryMPS, Contraction
from jaxloop.methods.mps.grid import Grid, Summed
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import log_z_range

_ROUNDINGS = 8  # that one term suffers on its way into a sum
# The gap between two contractions is mostly the cruder one's error, but both can err alike.
_SAFETY = 2
_LOG_Z_SHARE = 0.1  # of the target: what ln Z may be off per spin


def _rms(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    return jnp.sqrt((values**2).sum(axis=-1) / max(1, values.shape[-1]))


def _with_errors(estimate: Estimate, point: Point, log_z: Array, moments: Point) -> Estimate:
    """Spins and edges are on the last axis here."""
    energies = ((jnp.abs(x) * error).sum(axis=-1) for x, error in zip(point, moments, strict=True))
    errors = {
        "log_z_error": log_z,
        "energy_error": jnp.add(*energies),
        "magnetization_error": moments[0],
        "correlation_error": moments[1],
    }
    return estimate._replace(extras=estimate.extras | errors)


def _held_to(target: float, estimate: Estimate) -> Estimate:
    errors = (_rms(estimate.extras[f"{x}_error"]) for x in ("magnetization", "correlation"))
    return estimate._replace(converged=estimate.converged & (jnp.maximum(*errors) <= target))


def _rounding(point: Point, moments: Point) -> tuple[Array, Point]:
    """What rounding can do to ln Z and to the moments, with spins and edges on the last axis."""
    (B, K), (m, c) = point, moments
    eps = _ROUNDINGS * float(jnp.finfo(B.dtype).eps)
    log_z = eps * (B.shape[-1] + jnp.abs(B).sum(axis=-1) + jnp.abs(K).sum(axis=-1))
    # The log odds of two states gather the rounding of all terms, but for the fields that pin.
    loose = jnp.where(jnp.abs(m) < 1, B**2 * (1 - m**2), 0)
    odds = eps * jnp.sqrt(1 + (K**2).sum(axis=-1, keepdims=True) + loose.sum(-1, keepdims=True))
    of_m, of_c = (jnp.minimum(eps + jnp.expm1(odds) * (jnp.abs(1 - x**2) + eps), 2) for x in (m, c))
    return log_z, (jnp.where((B != 0).any(axis=-1, keepdims=True), of_m, jnp.abs(m) + eps), of_c)


@method_options
class _Rounded(BlockMethod):
    target: float = 0.0

    def with_errors(self, estimate: Estimate, point: Point) -> Estimate:
        assert estimate.moments is not None
        errors = _rounding(point, estimate.moments)
        return _held_to(self.target, _with_errors(estimate, point, *errors))


@method_options
class RoundedTree(_Rounded, SpanningTree):
    def as_reported(self) -> Method:
        return SpanningTree()


@method_options
class RoundedExact(_Rounded, Exact):
    def as_reported(self) -> Method:
        return Exact()


@method_options
class CheckedContraction(Contraction):
    """Its errors come from a cruder contraction by columns, and `tol` is their target."""

    def as_reported(self) -> Method:
        return BoundaryMPS(bond_dim=self.bond_dim)

    def accepts(self, residual: Array, missing: Array) -> Array:
        return missing == 0

    def judge(self, grid: Grid, point: Point, rows: Summed, columns: Summed) -> Estimate:
        estimate = super().judge(grid, point, rows, columns)
        point, own, other = jax.tree.map(jnp.transpose, (point, rows.moments, columns.moments))
        log_z, floors = _rounding(point, own)
        log_z += _SAFETY * (jnp.abs(rows.log_z - columns.log_z) + rows.spread)
        # One gap may vanish by chance, and all of m's do in zero field.
        gaps = [jnp.abs(a - b) for a, b in zip(own, other, strict=True)]
        typical = jnp.maximum(*map(_rms, gaps))[:, None]
        m, c = (
            x + _SAFETY * jnp.maximum(gap, typical) for x, gap in zip(floors, gaps, strict=True)
        )
        is_met = estimate.converged & (log_z <= _LOG_Z_SHARE * self.tol * point[0].shape[-1])
        estimate = _with_errors(estimate._replace(converged=is_met), point, log_z, (m, c))
        estimate = _held_to(self.tol, estimate)
        return estimate._replace(
            log_z=_finite_if_failed(rows.log_z, estimate.converged),
            extras=jax.tree.map(jnp.transpose, estimate.extras),
            moments=_finite_if_failed(rows.moments, estimate.converged),
        )

    def curvature(
        self, tables: tuple[Grid, Array], point: Point, moments: Point, *directions: Point
    ) -> Point:
        return _finite_if_failed(super().curvature(tables, point, moments, *directions), tables[1])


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
        return _with_errors(estimate, point, log_z, (jnp.abs(m) + in_field, jnp.abs(c) + 1))


@method_options
class UnvouchedLBP(_Unvouched, LoopyBP):
    def as_reported(self) -> Method:
        return LoopyBP(max_iter=self.max_iter)


@method_options
class UnvouchedGBP(_Unvouched, GeneralizedBP):
    def as_reported(self) -> Method:
        return GeneralizedBP(max_iter=self.max_iter)
