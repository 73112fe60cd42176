"""A checked request as one pytree."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxloop.engine.padding import pad_last_axis, padded_arrays
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack, per_graph, single_graph
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.checks import Check
from jaxloop.methods.kernel import TRAPPED, Kernel, Plan, SizeClass
from jaxloop.methods.route import Route
from jaxloop.model import Ising, count_occupied
from jaxloop.numerics.arrays import Table, float_dtype
from jaxloop.numerics.devices import tuning
from jaxloop.request import Request, broadcast_floats, checked_request

Fields = Float[Array, "*shape N"]
Couplings = Float[Array, "*shape E"]


class GraphTables(NamedTuple):
    """What depends on the graph alone. For a stack, every leaf has a leading sample axis."""

    of_kernel: Any  # the tables of the kernel's plan
    edges: Int[Array, "*S E 2"]
    spin_mask: Bool[Array, "S N"] | None
    edge_mask: Bool[Array, "S E"] | None


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """All that a compiled program needs to solve a batch at its betas by one route, as a pytree.

    The graph appears only as tables, so graphs of one shape share a compilation.
    """

    J: Float[Array, "*batch E"]
    h: Float[Array, "*batch N"]
    offset: Float[Array, "*batch"]
    clamped: Float[Array, "*batch N"] | None
    vacant: Float[Array, "*batch N"] | None
    beta: Float[Array, "*temperatures"]
    tables: GraphTables
    tree: Float[Array, "*batch E"] | None
    start: Float[Array, "*shape M"] | None
    index: Int[Table, "*batch"] | None  # of each sample, for a method that draws noise for it
    constants: Any
    kernel: Kernel = dataclasses.field(metadata=_STATIC)
    check: Check | None = dataclasses.field(metadata=_STATIC)
    footprint: int = dataclasses.field(metadata=_STATIC)
    extras: frozenset[str] = dataclasses.field(metadata=_STATIC)
    # Other parts of its batch keep the other cores busy, so splitting a kernel only costs time.
    has_one_core: bool = dataclasses.field(default=False, metadata=_STATIC)
    finished: Any = None  # the results of Monte Carlo's chains, or of parts, that have run already

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the instances: the batch's axes, and then beta's."""
        return self.offset.shape + self.beta.shape

    def per_instance(self, x: Array) -> Array:
        """Give a (*batch, ...) array a unit axis for each axis of beta."""
        first = self.offset.ndim
        return jnp.expand_dims(x, tuple(range(first, first + self.beta.ndim)))

    @property
    def n_occupied(self) -> Any:
        """The number of sites with a spin, in a shape that broadcasts against the instances."""
        count = count_occupied(self)
        return count if self.vacant is None else self.per_instance(count)

    def reduced(self) -> tuple[Fields, Couplings]:
        """Compute B = beta h and K = beta J of each instance. A negative beta gives NaN."""
        beta = jnp.where(self.beta >= 0, self.beta, jnp.nan)[..., None]
        return beta * self.per_instance(self.h), beta * self.per_instance(self.J)


def label_leaves(problem: Problem, split: Any, whole: Any) -> Problem:
    """Label a problem's leaves: `split` for those with the batch axes, `whole` for shared ones.

    The result has the problem's structure, and tells how to cut it into samples.
    """
    of_tables = whole if problem.tables.spin_mask is None else split
    tables = jax.tree.map(lambda _: of_tables, problem.tables)
    constants = jax.tree.map(lambda _: whole, problem.constants)
    own = jax.tree.map(lambda _: split, problem)
    return dataclasses.replace(own, beta=whole, tables=tables, constants=constants)


@per_graph
def _plan_on_device(
    graph: Graph | GraphStack, kernel: Kernel, size: SizeClass | None, *settings: Hashable
) -> Plan:
    """Build the kernel's plan, and put its tables on the device with the graph's edges and masks.

    The result is cached for each graph and kernel. `settings` are only further keys of that cache.
    """
    if size is None:
        is_stack, plan = isinstance(graph, GraphStack), kernel.plan(graph)
        masks = (graph.spin_mask, graph.edge_mask) if is_stack else (None, None)  # type: ignore[union-attr]
        tables = GraphTables(plan.tables, graph.edges, *masks)  # type: ignore[arg-type]
    else:
        frame = GraphStack([single_graph(graph, "A size class")], size.n_spins, size.n_edges)
        plan = kernel.plan(frame)
        tables = jax.tree.map(lambda x: x[0], GraphTables(plan.tables, frame.edges, None, None))  # type: ignore[arg-type]
    with jax.ensure_compile_time_eval():
        return plan._replace(tables=jax.device_put(tables))


def plan_of(graph: Graph | GraphStack, kernel: Kernel, size: SizeClass | None = None) -> Plan:
    """Give the kernel's plan, with `GraphTables` on the device. It is built once for each graph."""
    return _plan_on_device(graph, kernel, size, float_dtype(), tuning())


def effort_of(graph: Graph | GraphStack, route: Route) -> int:
    """Estimate the time of one instance, in the units of `Plan.effort`."""
    plan = plan_of(graph, route.kernel, route.size_class)
    return math.ceil(route.n_sweeps * (plan.effort or plan.footprint))


def build_problem(model: Ising, beta: ArrayLike, method: BuiltIn) -> Problem:
    """Build the problem of the first route of `method`."""
    request = checked_request(model, beta)
    return problem_of(model, request, method.route(request), ())


def problem_of(
    model: Ising, request: Request, route: Route, extras: Iterable[str], index: Any = None
) -> Problem:
    """Build the `Problem` of a request and one of its routes.

    `extras` name further results that the kernel should give. `index` numbers the samples.
    """
    graph, J, h, values, *_ = request
    batch = h.shape[:-1]
    if index is None:
        index = np.arange(math.prod(batch))

    def full(x: Any, leading: tuple[int, ...], what: str) -> Any:
        """Broadcast an optional array to these leading axes. `what` names it in the error."""
        if x is None:
            return None
        try:
            return broadcast_floats(x, (*leading, np.shape(x)[-1]))
        except ValueError:
            raise InputError(
                f"{what} has the batch shape {np.shape(x)[:-1]}, which does not fit {leading}."
            ) from None

    plan = plan_of(graph, route.kernel, route.size_class)
    clamped, vacant = full(model.clamped, batch, "clamped"), full(model.vacant, batch, "vacant")
    if route.size_class:
        J, h, clamped, values = padded_arrays(request, clamped, route.size_class)
        vacant = None if vacant is None else pad_last_axis(vacant, route.size_class.n_spins)
    extras = {name for name in extras if name != TRAPPED or route.may_be_trapped}
    return Problem(
        J,
        h,
        broadcast_floats(model.offset, batch),
        clamped,
        vacant,
        values,
        plan.tables,
        full(route.tree, batch, "The tree mask"),
        full(route.start, batch + values.shape, "The warm start"),
        np.reshape(index, batch).astype(np.uint32) if route.kernel.draws_noise else None,
        route.constants,
        route.kernel,
        route.check,
        plan.footprint,
        frozenset(extras),
    )


def map_sample_arrays(function: Callable[[Array], Array], problem: Problem) -> Problem:
    """Apply `function` to each array of a problem that has the batch axes, and keep the others."""
    has_batch = label_leaves(problem, True, False)
    return jax.tree.map(lambda x, is_own: function(x) if is_own else x, problem, has_batch)
