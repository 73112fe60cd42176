"""Monte Carlo as the engine runs it: designed for one request, with its units in groups."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.base import Method
from jaxloop.methods.blocks import Batch, Block, BlockMethod, Estimate, method_options
from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.layout import Layout, is_dense, lay_out
from jaxloop.methods.sampling.stages import Schedule
from jaxloop.methods.sampling.unit import Temperatures, Unit
from jaxloop.numerics.arrays import take
from jaxloop.numerics.batching import ceil_div, even_split, pad_leading, tuning
from jaxloop.numerics.curvature import Point, with_curvature

_UNITS = "units"


@method_options
class Sampler(BlockMethod):
    """What `MonteCarlo.for_request` returns."""

    design: Design
    n_betas: int
    schedule: Schedule | None
    reported: Method | None
    pooled_runs: int = 1

    name: ClassVar[str] = "mc"
    supplies_gradient: ClassVar[bool] = True
    takes_whole_batch: ClassVar[bool] = True

    @property
    def takes_stacks(self) -> bool:
        return True

    @property
    def samples_together(self) -> int:
        return self.design.n_samples

    @property
    def n_runs(self) -> int:
        return self.pooled_runs

    def shared_between(self, n_runs: int) -> Self:
        """Each of these runs may be noisier, so that together they meet the target."""
        assert self.schedule is not None
        target = np.float32(self.schedule.target * np.sqrt(n_runs))
        schedule = self.schedule._replace(target=target)
        return dataclasses.replace(self, schedule=schedule, pooled_runs=n_runs)

    def build_plan(self, graph: Graph | GraphStack) -> Layout:
        return lay_out(graph)

    def constants(self) -> Schedule | None:
        return self.schedule

    def without_arrays(self) -> Self:
        return dataclasses.replace(self, schedule=None, reported=None)

    def as_reported(self) -> Method:
        return self.reported or self

    def unit_floats(self, n_spins: int, n_edges: int, dense: bool) -> int:
        """The states with their copies, and the sums of a bin, a stage and both halves."""
        design = self.design
        if design.kernel != "real":
            per_lane = 4 * n_spins + 2 * n_edges + 30 * design.n_samples
        else:
            per_lane = 3 * n_spins + (0 if dense else n_edges // 8)
        n_moments = n_spins * design.has_fields + n_edges * (not design.totals_only)
        per_chain = design.rungs.total * per_lane + 6 * design.n_samples * self.n_betas * n_moments
        couplings = 3 * n_spins**2 if dense else 8 * n_edges
        return design.n_chains * per_chain + couplings + self.n_betas * design.n_draws * n_spins

    def footprint(self, graph: Graph | GraphStack) -> int:
        floats = self.unit_floats(graph.n_spins, graph.n_edges, is_dense(graph))
        return ceil_div(floats, self.design.n_samples * self.n_betas)

    def effort(self, graph: Graph | GraphStack) -> int:
        assert self.schedule is not None
        sweeps = int(self.schedule.burn_in) + 2 * int(self.schedule.half)
        updates = sweeps * self.design.n_lanes * (graph.n_spins + graph.n_edges // 3)
        # Message passing takes about as long for each float of its footprint as 16 updates do.
        return ceil_div(updates, 16 * self.design.n_samples * self.n_betas)

    def group_size(self, n_units: int, n_spins: int, n_edges: int, dense: bool) -> int:
        """How many units run side by side: enough to fill the device, within its memory."""
        limits, design = tuning(), self.design
        by_memory = limits.block_floats // self.unit_floats(n_spins, n_edges, dense)
        by_size = limits.group_floats // (n_spins * design.n_lanes)
        return even_split(n_units, min(by_memory, by_size))

    def _map_units(self, batch: Batch, plan: Layout, job: Callable[..., Any], *inputs: Any) -> Any:
        """job(unit, its part of `inputs`) for the whole batch. All leaves start with (S, T)."""
        (n_samples, _, n_spins), size = batch.B.shape, self.design.n_samples
        is_valid = batch.beta >= 0
        beta = jnp.where(is_valid, batch.beta, 0)
        order = jnp.argsort(beta)
        temperatures = Temperatures.of(beta[order])
        coldest = jnp.argmax(jnp.where(is_valid, beta, -1))
        point = tuple(take(x.swapaxes(0, 1), coldest) for x in (batch.B, batch.K))

        n_units, is_stack = ceil_div(n_samples, size), plan.row.ndim > 1
        group = self.group_size(n_units, n_spins, batch.K.shape[-1], not plan.steps)
        n_groups = ceil_div(n_units, group)

        def run_unit(inputs: Any) -> Any:
            layout, point, index, *own = inputs
            layout = jax.tree.map(lambda x: x[0], layout) if is_stack else plan
            name = _UNITS if group > 1 else None
            unit = Unit(self.design, batch.constants, temperatures, layout, point, index[0], name)
            return job(unit, *own)

        def split(x: Array) -> Array:
            shape = (n_groups, group, size) if group > 1 else (n_groups, size)
            return pad_leading(x, n_groups * group * size).reshape(*shape, *x.shape[1:])

        def merge(x: Array) -> Array:
            x = x.reshape(n_groups * group * size, *x.shape[3 if group > 1 else 2 :])[:n_samples]
            x = x[:, jnp.argsort(order)]
            failed = jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else jnp.zeros((), x.dtype)
            return jnp.where(is_valid.reshape(-1, *[1] * (x.ndim - 2)), x, failed)

        run_group = jax.vmap(run_unit, axis_name=_UNITS) if group > 1 else run_unit
        groups = jax.tree.map(
            split,
            (plan if is_stack else None, point, batch.numbers, *(x[:, order] for x in inputs)),
        )
        return jax.tree.map(merge, lax.map(run_group, groups))

    def estimate_batch(self, plan: Layout, batch: Batch) -> Estimate:
        fixed = lax.stop_gradient(batch)
        estimate = self._map_units(fixed, plan, Unit.estimate)
        if estimate.moments is None:
            return estimate

        def curvature(tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
            design = dataclasses.replace(self.design, kernel="real", has_fields=True)
            at_point = Batch(*point, *tables[1:])
            vectors = (jnp.concatenate(x, axis=-1) for x in (moments, *directions))
            change: Float[Array, "S T N+E"] = dataclasses.replace(self, design=design)._map_units(
                at_point, tables[0], Unit.cumulant, *vectors
            )
            return change[..., : point[0].shape[-1]], change[..., point[0].shape[-1] :]

        tables = (plan, fixed.beta, fixed.numbers, fixed.constants)
        moments = with_curvature(curvature, -1, tables, (batch.B, batch.K), estimate.moments)
        return estimate._replace(moments=moments)

    def estimate(self, plan: Layout, block: Block) -> Estimate:
        """Each lane as a sample of its own, at beta = 1."""
        B, K = (x.T[:, None] for x in (block.B, block.K))
        index = np.arange(len(B), dtype=np.uint32)
        batch = Batch(B, K, jnp.ones(1, B.dtype), jnp.asarray(index), block.constants)
        return jax.tree.map(
            lambda x: jnp.moveaxis(x[:, 0], 0, -1), self.estimate_batch(plan, batch)
        )
