"""The derivatives and error estimates of the methods that become exact as their width grows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.errors import InputError
from jaxloop.graphs.elimination import has_width
from jaxloop.graphs.graph import Graph, GraphStack, degrees
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.checks import rms, rounding_errors, with_error_fields
from jaxloop.methods.kernel import (
    CRUDER,
    ERRORS,
    VALUE_ONLY,
    Block,
    Estimate,
    Kernel,
    direct_estimate,
)
from jaxloop.methods.surroundings import Messages, Surroundings, run_bp, run_mirrored_bp
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.ising import log_z_range

MAX_WIDTH = 20
SERIES_ADVICE = "The couplings are too strong for this method. Try float64 or method='auto'."
_MAX_FLOATS = 2**30  # for one instance: 8 GB in float64
_LOG_Z_SAFETY = 1.5  # ln Z sums the bias of all edges, and converges more slowly than the moments

# (B, K, messages) -> ln Z at one width
Expansion = Callable[[Array, Array, Messages], Float[Array, " W"]]


class Term(NamedTuple):
    """The ln Z, magnetizations m and edge correlations c at one width, or the errors of these."""

    log_z: Float[Array, " W"]
    m: Float[Array, "N W"]
    c: Float[Array, "E W"]


class ReferenceWidth(NamedTuple):
    """The same expansion at a second, usually smaller width, by which errors are estimated."""

    tables: Any
    # Maps the RMS change of the moments between the widths to the multiple of it that is the error.
    error_factor: Callable[[Float[Array, " W"]], Float[Array, " W"]]
    extra_errors: Term | None = None  # errors that neither width would show


def _at_fixed_messages(expand: Expansion, point: Point, u: Messages) -> tuple[Term, Messages]:
    """Compute ln Z and its gradient in B and K, with the messages `u` held fixed.

    Returns these as a `Term`, and the gradient of ln Z in the messages.
    """
    log_z, pull_back = jax.vjp(expand, point[0], point[1], u)
    m, c, slopes = pull_back(jnp.ones_like(log_z))
    return Term(log_z, m, c), slopes


def _with_response(term: Term, slopes: Messages, bp: Surroundings) -> Term:
    """Add to the moments the part of ln Z's gradient that passes through the messages.

    `slopes` is the gradient of ln Z in the messages. It is not zero, as ln Z is not stationary in
    them.
    """
    m, c = bp.pull_back(slopes)
    return Term(term.log_z, term.m + m, term.c + c)


def _evaluate(expand: Expansion, point: Point, bp: Surroundings) -> Term:
    """Compute an expansion's ln Z and moments at (B, K), including the response of the messages."""
    return _with_response(*_at_fixed_messages(expand, point, bp.messages), bp)


def _gaps(first: Term, second: Term, K: Float[Array, "E W"]) -> Term:
    """Compute the absolute differences in ln Z and the moments between two results.

    One difference may vanish by chance, so each moment's is raised to at least the RMS of its kind.
    That of ln Z is at least what the correlations imply, and gets a safety factor.
    """
    log_z, m, c = (jnp.abs(a - b) for a, b in zip(first, second, strict=True))
    of_m, of_c = rms(m.T), rms(c.T)
    log_z = jnp.maximum(log_z, of_c * jnp.linalg.norm(K, axis=0))
    return Term(_LOG_Z_SAFETY * log_z, jnp.maximum(m, of_m), jnp.maximum(c, of_c))


def _with_errors(
    estimate: Estimate,
    point: Point,
    own: Term,
    change: Term,
    phase_gap: Term,
    reference: ReferenceWidth,
) -> Estimate:
    """Add the `*_error` fields to an estimate, from its gaps to another width and another phase.

    An error is a multiple of `change`, the gap between the widths, plus `phase_gap` and what
    neither width would show. A multiple of 0 means that the values `own` are exact. Errors are
    capped by the worst case, and then rounding is added.
    """
    factor = reference.error_factor(jnp.maximum(rms(change.m.T), rms(change.c.T)))
    extra_errors = reference.extra_errors or Term(*map(jnp.zeros_like, change))
    log_z, m, c = (
        jnp.where(factor > 0, factor * x + y + z, 0).T
        for x, y, z in zip(change, phase_gap, extra_errors, strict=True)
    )
    point, moments = jax.tree.map(jnp.transpose, (point, (own.m, own.c)))
    lower, upper = log_z_range(*point)
    # A phase that the expansion has not told from its mirror image counts twice in Z.
    log_z += math.log(2) * jnp.where(factor > 0, jnp.minimum(1, (phase_gap.m**2).mean(axis=0)), 0)
    log_z = jnp.fmin(log_z, jnp.maximum(jnp.abs(own.log_z - lower), jnp.abs(upper - own.log_z)))
    m = jnp.where((point[0] != 0).any(axis=-1, keepdims=True), m, 0)
    log_z_floor, floors = rounding_errors(point, moments)
    m, c = (
        jnp.fmin(x, 1 + jnp.abs(value)) + floor
        for x, value, floor in zip((m, c), moments, floors, strict=True)
    )
    estimate = with_error_fields(estimate, point, log_z + log_z_floor, (m, c))
    return estimate._replace(extras=jax.tree.map(jnp.transpose, estimate.extras))


class Series(Kernel):
    """A kernel that approaches the exact answer as its width grows."""

    moments = "own gradient"
    meets_bounds = "strictly"
    has_cruder_run = True

    def sweeps(self, tables: Any) -> int:
        """Give the number of BP sweeps that compute the messages for these tables."""
        raise NotImplementedError

    def expand(self, tables: Any, B: Array, K: Array, u: Messages) -> Float[Array, " W"]:
        """Compute the expansion's ln Z of each instance, given the BP messages `u`.

        `tables.ends` must be the graph's edges, of shape (2, E).
        """
        raise NotImplementedError

    def curvature(self, tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
        """Compute the derivative of the moments at `point` along one or two `directions` in (B, K).

        It uses forward mode over the gradient, since the number of parts in the sum may be traced.
        """

        def derivative(directions: tuple[Point, ...], point: Point) -> Point:
            if not directions:
                bp = run_bp(tables.ends, self.sweeps(tables), point)
                return _evaluate(functools.partial(self.expand, tables), point, bp)[1:]
            along_the_rest = functools.partial(derivative, directions[1:])
            return jax.jvp(along_the_rest, (point,), directions[:1])[1]

        return derivative(directions, point)

    def estimate_series(
        self,
        tables: Any,
        make_reference: Callable[[], ReferenceWidth],
        bp: Surroundings,
        block: Block,
    ) -> Estimate:
        """Compute the expansion's ln Z, and its moments and errors as far as the block wants them.

        `bp` holds the messages. `make_reference` builds the second width, and is called only if
        errors are wanted.
        """
        point = lax.stop_gradient((block.B, block.K))
        if VALUE_ONLY in block.wanted and ERRORS not in block.wanted:
            return direct_estimate(self.expand(tables, *point, bp.messages))
        own = _evaluate(functools.partial(self.expand, tables), point, bp)
        moments = with_curvature(self.curvature, 0, tables, (block.B, block.K), (own.m, own.c))
        estimate = direct_estimate(own.log_z)._replace(moments=moments)
        if ERRORS not in block.wanted:
            return estimate
        # A series can settle inside one of several phases, so the reference also runs in a second.
        reference, u = make_reference(), bp.messages
        if CRUDER in block.wanted:
            traced = (block.B, block.K)
            moments = with_curvature(self.curvature, 0, reference.tables, traced, (own.m, own.c))
            return estimate._replace(moments=moments)
        mirrored = run_mirrored_bp(tables.ends, self.sweeps(tables), point, u)
        both = _at_fixed_messages(
            functools.partial(self.expand, reference.tables),
            (jnp.tile(point[0], 2), jnp.tile(point[1], 2)),
            jnp.concatenate([u, mirrored], axis=-1),
        )
        here, slopes = jax.tree.map(lambda x: x[..., : u.shape[-1]], both)
        there = jax.tree.map(lambda x: x[..., u.shape[-1] :], both[0])
        narrow = _with_response(here, slopes, bp)
        gaps = (_gaps(own, narrow, point[1]), _gaps(here, there, point[1]))
        return _with_errors(estimate, point, own, *gaps, reference)

    def checked_memory(self, graph: Graph | GraphStack, floats: int) -> int:
        """Return `floats`, the footprint of one instance, or refuse it if it is too large."""
        if floats > _MAX_FLOATS:
            raise InputError(
                f"{self.name!r} at this width needs {8 * floats / 1e9:.0f} GB for one instance on "
                f"{graph}. Choose a smaller width: each step halves the tables."
            )
        return floats


def is_within_width(graph: Graph, width: int) -> bool:
    """Tell whether an elimination order of at most this width is found for the whole graph."""
    grid = open_grid(graph)
    if (grid is not None and min(grid.shape) > width) or degrees(graph).min() > width:
        return False  # no order can be narrow enough, so the search is skipped
    return has_width(graph, width)
