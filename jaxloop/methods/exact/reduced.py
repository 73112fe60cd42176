"""Kernels that sum out leaves and chains exactly, around the parts that remain."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.elimination.leaves import edge_rows, plan_steps, sum_out_leaves
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.reduction import reduction_of
from jaxloop.graphs.wiring import round_up, stack_plans
from jaxloop.methods.exact.elimination import Exact
from jaxloop.methods.kernel import (
    COHERENT_WEIGHT,
    Block,
    Estimate,
    Kernel,
    Plan,
    SizeClass,
    direct_estimate,
    message_floats,
)
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import Table, add_rows, take
from jaxloop.numerics.curvature import Point
from jaxloop.request import Request

_FEWEST_PADDED_SPINS = 256


class _ExactPart(NamedTuple):
    """Where the copies of one part lie in the reduced B and K, and the tables that sum it."""

    spins: Int[Table, "n copies"]
    edges: Int[Table, "e copies"]
    tables: Any


@dataclasses.dataclass(frozen=True)
class ExactParts(Kernel):
    """The kernel for a graph whose `reduction_of` leaves only parts that `exact` can sum."""

    name = "exact"

    def plan(self, graph: Graph) -> Plan:
        """Build the steps that sum out leaves and chains, and the plan of each part."""
        reduction = reduction_of(graph)
        assert reduction is not None
        parts, floats = [], 4 * message_floats(graph)
        for part in reduction.parts:
            plan = Exact().plan(part.graph)
            parts.append(_ExactPart(part.spins.T, part.edges.T, plan.tables))
            floats += len(part.spins) * plan.footprint
        steps = plan_steps(reduction, graph.n_spins, graph.n_edges, graph.n_edges)
        return Plan((steps, parts), floats)

    def estimate(self, tables: tuple[Table, list[_ExactPart]], block: Block) -> Estimate:
        """Compute the exact ln Z of each instance. The copies of a part lie side by side."""
        B, K, log_z = sum_out_leaves(tables[0], block.B, block.K)
        for part in tables[1]:

            def of_copy(terms: Point, part: _ExactPart = part) -> Array:
                return Exact().estimate(part.tables, block._replace(B=terms[0], K=terms[1])).log_z

            log_z += lax.map(of_copy, (take(B, part.spins.T), take(K, part.edges.T))).sum(axis=0)
        return direct_estimate(log_z)


class CoreTables(NamedTuple):
    """The steps that sum out leaves and chains, and the rows of B and K that hold the parts."""

    steps: Int[Table, "S 6 n"]
    spins: Int[Table, " N"]  # padded with a row that holds 0
    edges: Int[Table, " E"]
    ends: Int[Table, "2 E"]  # of the model's own edges


@dataclasses.dataclass(frozen=True)
class AroundParts(Kernel):
    """The kernel that completes the solutions of a graph's parts, which the engine has solved.

    Its arrays have the instances first, and the parts' terms in the order of `CoreTables`.
    """

    name = "auto"
    moments = "own gradient"

    def padded_route(self, route: Route, request: Request) -> Route:
        """Give the route in a size class."""
        n_spins = round_up(max(request.graph.n_spins, _FEWEST_PADDED_SPINS), steps=1)
        n_edges = round_up(max(request.graph.n_edges, 8 * _FEWEST_PADDED_SPINS), steps=1)
        return route._replace(size_class=SizeClass(n_spins, n_edges, np.size(request.beta)))

    def plan(self, frame: Graph | GraphStack) -> Plan:
        """Build the `CoreTables` of a graph, or of one that is padded to a size class."""
        graph = frame.members[0] if isinstance(frame, GraphStack) else frame
        reduction, (n_spins, n_edges) = reduction_of(graph), (frame.n_spins, frame.n_edges)
        assert reduction is not None
        spins = np.concatenate([part.spins.ravel() for part in reduction.parts])
        edges = np.concatenate([part.edges.ravel() for part in reduction.parts])
        edges = edge_rows(edges, n_edges, graph.n_edges)
        tables = CoreTables(
            plan_steps(reduction, n_spins, n_edges, graph.n_edges),
            np.pad(spins, (0, n_spins - len(spins)), constant_values=n_spins),
            np.pad(edges, (0, n_edges - len(edges)), constant_values=n_spins + n_edges),
            frame.edges.reshape(-1, 2).T,
        )
        return Plan(tables if frame is graph else stack_plans([tables]), message_floats(frame))

    def core_terms(
        self, tables: CoreTables, point: Point, for_errors: bool = False
    ) -> tuple[Point, Float[Array, " W"]]:
        """Give the parts' B and K, and what the other spins add to ln Z."""
        B, K, constant = sum_out_leaves(tables.steps, point[0].T, point[1].T, for_errors)
        return (take(B, tables.spins).T, take(K, tables.edges).T), constant

    def complete(self, tables: CoreTables, point: Point, parts: Estimate) -> Estimate:
        """Give the whole model's estimate from that of its `parts`, with their errors passed on."""
        (_, constant), pull_back = jax.vjp(lambda x: self.core_terms(tables, x), point)
        (moments,) = pull_back((parts.moments, jnp.ones_like(constant)))
        point, own = lax.stop_gradient((point, parts.extras))
        errors = own["magnetization_error"], own["correlation_error"]
        ((m, c),) = jax.vjp(lambda x: self.core_terms(tables, x, True)[0], point)[1](errors)
        # The parts' terms are not in proportion to beta, so the energy holds more than theirs.
        core, slopes = jax.jvp(lambda x: self.core_terms(tables, x)[0], (point,), (point,))
        further = (abs(x - y) * z for x, y, z in zip(slopes, core, errors, strict=True))
        strength = add_rows(0 * point[0].T, tables.ends, jnp.abs(point[1].T)[None])
        extras = {
            "log_z_error": own["log_z_error"],
            "energy_error": own["energy_error"] + sum(x.sum(axis=-1) for x in further),
            "magnetization_error": m,
            "correlation_error": c,
            COHERENT_WEIGHT: strength.max(axis=0),
        }
        return parts._replace(log_z=parts.log_z + constant, extras=extras, moments=moments)
