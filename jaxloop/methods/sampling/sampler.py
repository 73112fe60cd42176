"""Monte Carlo as the engine runs it: designed for one request, with its chain sets in groups."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.graph import Graph, GraphStack, degrees
from jaxloop.graphs.wiring import stack_plans
from jaxloop.methods.kernel import Block, Estimate, Kernel, Plan, SizeClass
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.chain_sets import ChainSets, SampleInputs
from jaxloop.methods.sampling.cumulants import Cumulant, CumulantChainSet
from jaxloop.methods.sampling.design import Design
from jaxloop.numerics.arrays import take
from jaxloop.numerics.batching import ceil_div, even_split, pad_with_last
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import digest
from jaxloop.request import Request
from jaxloop.sampling.clusters import CLUSTER_MOVES
from jaxloop.sampling.ladder import Rungs
from jaxloop.sampling.layout import FIRST_NEIGHBOURS, Layout, is_dense, lay_out
from jaxloop.sampling.padded_layout import lay_out_padded, padded_sizes

# The size classes. Larger models run so long that the padding would cost more than a compilation.
_BETA_MULTIPLE, _PADDED_RUNGS, _MOST_PADDED_TERMS = 4, (12, 20, 32, 48), 2**14


class Batch(NamedTuple):
    """The inputs of all S samples at all T temperatures, which Monte Carlo takes at once."""

    B: Float[Array, "S T N"]
    K: Float[Array, "S T E"]
    beta: Float[Array, " T"]
    numbers: Int[Array, " S"]  # which select each sample's noise
    constants: Any  # the `Schedule`
    finished: Any = None  # the results of its chains, if the host has run them already


@dataclasses.dataclass(frozen=True)
class Sampler(Kernel):
    """The kernel of Monte Carlo. The `constants` of its route are its `Schedule`."""

    design: Design
    n_betas: int

    name = "mc"
    draws_noise = True
    moments = "own gradient"

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Lay out the graph for the sweeps, and estimate one instance's memory and sweep time."""
        n_instances = self.design.n_samples * self.n_betas
        if self.design.is_padded:
            assert isinstance(graph, GraphStack)
            layout = stack_plans([lay_out_padded(graph)])
        else:
            layout = lay_out(graph)
        floats = self.chain_set_floats(graph.n_spins, graph.n_edges, not layout.steps)
        # Message passing takes about as long for each float of its footprint as 16 updates do.
        one_sweep = self.design.sweep_work(graph.n_spins, graph.n_edges) / 16
        return Plan(layout, ceil_div(floats, n_instances), one_sweep / n_instances)

    def padded_route(self, route: Route, request: Request) -> Route | None:
        """Give the route in a size class, if the model is so small that compiling is the wait.

        The padded kernel's loops have no fixed length, for which an accelerator's host would wait.
        """
        graph, move = request.single_graph, self.design.cluster_move
        size = SizeClass(*padded_sizes(graph), self.n_betas + -self.n_betas % _BETA_MULTIPLE)
        size = size._replace(n_betas=1) if self.n_betas == 1 else size
        needed = max(self.design.rungs.total, size.n_betas + 1)
        n_rungs = min((x for x in _PADDED_RUNGS if x >= needed), default=0)
        is_small = n_rungs and size.n_spins + size.n_edges <= _MOST_PADDED_TERMS
        if tuning().is_accelerator or not is_small:
            return None
        if move and degrees(graph).max() > FIRST_NEIGHBOURS:
            return None
        design = dataclasses.replace(
            self.design, rungs=Rungs(n_rungs), has_fields=True, cluster_move=None, is_padded=True
        )
        schedule = route.constants._replace(cluster_move=np.int32(CLUSTER_MOVES.index(move)))
        kernel = Sampler(design, size.n_betas)
        return route._replace(kernel=kernel, constants=schedule, size_class=size)

    def chain_set_floats(self, n_spins: int, n_edges: int, dense: bool) -> int:
        """Estimate the memory of one chain set, in floats.

        It counts the states with their copies, the couplings, the draws, and the sums of a segment
        and of both halves.
        """
        design = self.design
        if design.kernel != "real":
            per_lane = 4 * n_spins + 2 * n_edges + 30 * design.n_samples
        else:
            per_lane = 3 * n_spins + (0 if dense else n_edges // 8)
        n_moments = n_spins * design.has_fields + n_edges * (not design.totals_only)
        per_chain = design.rungs.total * per_lane + 6 * design.n_samples * self.n_betas * n_moments
        couplings = min(3 * n_spins**2, 48 * n_edges) if dense else 8 * n_edges
        return design.n_chains * (per_chain + self.n_betas * design.n_draws * n_spins) + couplings

    def group_size(self, n_sets: int, n_spins: int, n_edges: int, dense: bool) -> int:
        """Choose how many of `n_sets` chain sets run side by side.

        They are enough to fill the device, within its memory.
        """
        limits, design = tuning(), self.design
        by_memory = limits.block_floats // self.chain_set_floats(n_spins, n_edges, dense)
        by_size = limits.group_floats // (n_spins * design.n_lanes)
        return even_split(n_sets, min(by_memory, by_size))

    def max_group_size(self, graph: Graph | GraphStack) -> int:
        """Count the chain sets that run side by side on one core or device, if there are enough."""
        return self.group_size(2**30, graph.n_spins, graph.n_edges, is_dense(graph))

    def build_chain_sets(self, plan: Layout, batch: Batch, extra: Any = None) -> ChainSets:
        """Arrange a batch as `ChainSets`, with rising betas, and B and K at the largest one.

        The samples are padded to whole chain sets. `extra` has further data of each sample.
        """
        (n_samples, _, n_spins), size = batch.B.shape, self.design.n_samples
        beta = jnp.where(batch.beta >= 0, batch.beta, 0)
        coldest = jnp.argmax(jnp.where(batch.beta >= 0, beta, -1))
        B, K = (take(x.swapaxes(0, 1), coldest) for x in (batch.B, batch.K))
        n_sets, is_stack = ceil_div(n_samples, size), plan.row.ndim > 1
        group = self.group_size(n_sets, n_spins, K.shape[-1], not plan.steps)
        own = jax.tree.map(
            lambda x: pad_with_last(x, n_sets * size).reshape(n_sets, size, *x.shape[1:]),
            SampleInputs(plan if is_stack else None, B, K, batch.numbers, extra),
        )
        layout = None if is_stack else plan
        return ChainSets(own, layout, jnp.sort(beta), batch.constants, self.design, group)

    def estimate_batch(self, plan: Layout, batch: Batch) -> Estimate:
        """Estimate ln Z and the moments of a whole batch by Monte Carlo, with leaves (S, T, ...).

        The chains run here, unless `batch.finished` has their results already. Derivatives of the
        moments come from further runs, as sampled cumulants.
        """
        fixed = lax.stop_gradient(batch)
        estimate = in_batch_order(
            fixed, fixed.finished or self.build_chain_sets(plan, fixed).run_all()
        )
        if estimate.moments is None:
            return estimate

        def curvature(tables: Any, point: Point, moments: Point, *directions: Point) -> Point:
            """Sample the derivative of the moments along `directions`, for spins and edges."""
            change = self.sample_cumulant(
                tables[0], Batch(*point, *tables[1:]), moments, *directions
            ).value
            return change[..., : point[0].shape[-1]], change[..., point[0].shape[-1] :]

        tables = (plan, fixed.beta, fixed.numbers, fixed.constants)
        moments = with_curvature(curvature, -1, tables, (batch.B, batch.K), estimate.moments)
        return estimate._replace(moments=moments)

    def sample_cumulant(
        self, plan: Layout, batch: Batch, moments: Point, *directions: Point
    ) -> Cumulant:
        """Sample the derivative of a batch's `moments` along one or two directions in (B, K)."""
        design = dataclasses.replace(self.design, kernel="real", has_fields=True)
        order, sampler = _rising(batch.beta), dataclasses.replace(self, design=design)
        vectors = [jnp.concatenate(x, axis=-1)[:, order] for x in (moments, *directions)]
        chain_sets = sampler.build_chain_sets(plan, batch, vectors)
        return in_batch_order(
            batch, dataclasses.replace(chain_sets, kind=CumulantChainSet).run_all()
        )

    def estimate(self, plan: Layout, block: Block) -> Estimate:
        """Estimate ln Z and the moments of a block, with each instance as a sample at beta = 1."""
        B, K = (x.T[:, None] for x in (block.B, block.K))
        numbers = digest(np.arange(len(B)), B[:, 0], K[:, 0])
        batch = Batch(B, K, jnp.ones(1, B.dtype), numbers, block.constants)
        return jax.tree.map(
            lambda x: jnp.moveaxis(x[:, 0], 0, -1), self.estimate_batch(plan, batch)
        )


def samples_per_chain_set(kernel: Kernel) -> int:
    """Count the samples that a kernel packs into one word. A batch is cut only between words."""
    return kernel.design.n_samples if isinstance(kernel, Sampler) else 1


def _rising(beta: Array) -> Array:
    """Give the indices that sort the betas in rising order. A negative or NaN one counts as 0."""
    return jnp.argsort(jnp.where(beta >= 0, beta, 0))


def in_batch_order(batch: Batch, results: Any) -> Any:
    """Rearrange the chain sets' results into the batch's order of samples and betas.

    Leaves go from (chain sets, their samples, rising betas, ...) to (S, T, ...). At a negative or
    NaN beta they are NaN, 0 or False.
    """

    def arrange(x: Array) -> Array:
        x = x.reshape(len(x) * x.shape[1], *x.shape[2:])[: len(batch.B)]
        x = x[:, jnp.argsort(_rising(batch.beta))]
        failed = jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else jnp.zeros((), x.dtype)
        return jnp.where((batch.beta >= 0).reshape(-1, *[1] * (x.ndim - 2)), x, failed)

    return jax.tree.map(arrange, results)
