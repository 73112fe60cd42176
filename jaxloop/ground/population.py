"""One run of the search on the device: a population of states is annealed and then recombined.

Two states differ in clusters that share no edge, so each cluster can be taken from the state in
which its energy is lower. An improvement in one part of a model is thus kept, whatever happens in
the other parts. Each lane holds one state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, UInt32

from jaxloop.ground.timetable import N_PROBES, Timetable
from jaxloop.numerics.arrays import Table, add_rows, materialize, take
from jaxloop.numerics.hashing import digest, scramble
from jaxloop.sampling.clusters import largest_in_clusters
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.kernels import kernel_class
from jaxloop.sampling.kernels.base import Spins
from jaxloop.sampling.kernels.real import RealKernel, split_fields
from jaxloop.sampling.kernels.sparse import AnnealingKernel
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, open_stream, site_time_hash

_MARGIN = 3  # standard errors that are taken off each probe, to allow for its noise


class RunInput(NamedTuple):
    """The inputs of one run: a sample's fields and couplings, its range of beta, and its seeds."""

    h: Float[Array, " N"]
    J: Float[Array, " E"]
    log_betas: Float[Array, " 2"]  # ln beta where nothing is frozen, and where all is
    numbers: UInt32[Array, " 3"]  # the seed, the sample's index and the run's number


class Population(NamedTuple):
    """The state of one run of the search between two rows of its timetable."""

    spins: Spins
    kept: Spins  # each lane's parent: its result of the last merge, or its state at the last probe
    frozen: Float[Array, " probes"]  # the result of `_frozen_variance` at each probe
    beta: Float[Array, ""]
    time: UInt32[Array, ""]


def _kernel_and_stream(layout: Layout, task: RunInput, n_lanes: int) -> tuple[RealKernel, Stream]:
    """Build the sweep kernel for a run's sample, and the run's stream of random bits."""
    seed, sample, run = task.numbers
    kind = AnnealingKernel if layout.steps else kernel_class(layout)
    kernel = kind(layout, split_fields(layout, task.h, task.J), task.J, True)
    return kernel, open_stream(seed ^ scramble(run), digest(sample, task.J, task.h), n_lanes)


def start(layout: Layout, task: RunInput, n_lanes: int) -> Population:
    """Give the initial population of a run: `n_lanes` random states, at beta = 0."""
    spins = Driver(*_kernel_and_stream(layout, task, n_lanes), jnp.zeros(1, "f")).start().spins
    return Population(spins, spins, jnp.zeros(N_PROBES, "f"), jnp.float32(0), jnp.uint32(0))


def _energies(kernel: RealKernel, spins: Spins) -> Float[Array, " L"]:
    """Compute the energy of the state in each lane."""
    return -jnp.stack(kernel.weights(spins)).sum(axis=(0, 1))


def _frozen_variance(kernel: RealKernel, earlier: Spins, later: Spins) -> Float[Array, ""]:
    """Estimate how many spins are frozen, in directions that differ between the lanes.

    This is the covariance over the lanes of each coupled spin's `earlier` and `later` values,
    summed over the spins, less a margin for noise. A spin on which all lanes agree adds nothing,
    since it needs no search.
    """
    layout = kernel.layout
    is_coupled = jnp.zeros(len(later), bool).at[layout.ends].max(kernel.K[None] != 0)
    first, second = (x.astype("f") * is_coupled[:, None] for x in (earlier, later))
    covariance = (first * second).mean(axis=1) - first.mean(axis=1) * second.mean(axis=1)
    return covariance.sum() - _MARGIN * jnp.sqrt(second.var(axis=1).sum() / later.shape[1])


def _beta_of(row: Timetable, frozen: Float[Array, " probes"], task: RunInput) -> Float[Array, ""]:
    """Compute the inverse temperature that a row of the timetable asks for.

    The probes' results, `frozen`, are interpolated to find where the share `row.frozen` of the
    model freezes. From there, ln beta goes the share `row.colder` of the way to its largest value.
    """
    # The small added slope gives a plain geometric ladder of betas where nothing freezes.
    levels = lax.cummax(frozen.at[0].set(0)) + np.linspace(0, 0.1, N_PROBES, dtype="f")
    passed = (row.frozen * levels[-1] - levels[:-1]) / jnp.maximum(jnp.diff(levels), 1e-3)
    way = jnp.clip(passed, 0, 1).mean()
    hottest, coldest = task.log_betas
    return jnp.exp(hottest + (way + row.colder * (1 - way)) * (coldest - hottest))


def _survivors(log_weights: Array, odds: Float[Array, " L"], island: Table) -> Int[Array, " L"]:
    """Resample the lanes by their weights, and give the index of the lane that each one copies.

    This is systematic resampling within each island, a group of `island` consecutive lanes. `odds`
    are u / (1 - u) of uniform random numbers u.
    """
    lanes = jnp.arange(len(odds), dtype=jnp.int32)
    first = lanes - lanes % island
    in_island = jnp.where(first[:, None] == first, log_weights, -jnp.inf)
    ends = jnp.cumsum(jnp.exp(in_island - in_island.max(axis=1, keepdims=True)), axis=1)
    marks = (lanes - first + 1 / (1 + take(odds, first))) / island * ends[:, -1]
    return jnp.clip((marks[:, None] > ends).sum(axis=1), first, first + island - 1)


def _overlap(kernel: RealKernel, first: Spins, second: Spins) -> Float[Array, " L"]:
    """Compute sum_i first_i second_i in each lane: the overlap, not divided by N."""
    return take(first * second, kernel.layout.row).astype("f").sum(axis=0)


def _jump_pointers(before: UInt32[Array, "P L"], after: UInt32[Array, "P L"]) -> Array:
    """Speed up the labelling of connected clusters by pointer jumping, and give the new labels.

    Each label is the index of a row. That row takes the largest label in `after` among the rows
    that pointed to it `before`. Then every label is twice replaced by that of the row it points to.
    """
    lanes = np.arange(before.shape[1], dtype=np.uint32)
    labels = after.at[before, lanes].max(after, mode="promise_in_bounds")
    for _ in range(2):
        labels = materialize(labels.at[labels, lanes].get(mode="promise_in_bounds"))
    return labels


def merge(kernel: RealKernel, old: Spins, new: Spins) -> Spins:
    """Combine two states in each lane, taking the lower side of each cluster in which they differ.

    `new` is first flipped as a whole, if that brings it closer to `old` and costs no energy. On a
    dense graph, the lower of the two whole states is taken.
    """
    layout, (n_rows, n_lanes) = kernel.layout, old.shape
    fields = (kernel.row_fields[0] + kernel.row_fields[1])[:, None]
    is_mirrored = (_overlap(kernel, old, new) < 0) & ((fields * new).sum(axis=0) <= 0)
    new = materialize(jnp.where(is_mirrored, -new, new))
    differ = materialize(old ^ new if layout.steps else old - new) != 0
    agreed = materialize(jnp.where(differ, 0, old))
    costs = jnp.where(differ, old * (kernel.neighbour_fields(agreed) + fields), 0)
    if not layout.steps:
        return jnp.where(costs.sum(axis=0) <= 0, new, old)
    joined = take(differ, layout.ends[0]) & take(differ, layout.ends[1]) & (kernel.K != 0)[:, None]
    rows = jnp.broadcast_to(jnp.arange(n_rows, dtype=jnp.uint32)[:, None], old.shape)
    roots = largest_in_clusters(layout, rows, joined, _jump_pointers)
    clusters = roots * n_lanes + np.arange(n_lanes, dtype=np.uint32)
    totals = add_rows(jnp.zeros_like(costs).ravel(), clusters, costs)
    return jnp.where(take(totals, clusters) <= 0, new, old)


def _children(
    kernel: RealKernel, parents: Spins, row: Timetable, stream: Stream, time: Array
) -> Spins:
    """Make each lane's next state by a random crossover of its parent with that of another lane.

    Lane k takes each spin from lane k ^ `row.partner` with the probability `row.mixed`.
    """
    others = materialize(parents[:, jnp.arange(parents.shape[1]) ^ row.partner])
    # Align the partner for a crossover. A whole copy is left for `merge`, which flips it only
    # where that costs no energy.
    others = jnp.where((_overlap(kernel, parents, others) < 0) & (row.mixed < 1), -others, others)
    bits = stream.bits(site_time_hash(kernel.layout.spin, time))
    return jnp.where((bits >> 8).astype("f") < row.mixed * 2**24, others, parents)


def advance(
    layout: Layout, task: RunInput, population: Population, table: Timetable, n_rows: Array | int
) -> tuple[Population, Int8[Array, " N"]]:
    """Carry out the first `n_rows` rows of a timetable, each an action and then some sweeps.

    Returns the new population, and the lowest of its kept states, in the model's order of spins.
    """
    kernel, stream = _kernel_and_stream(layout, task, population.spins.shape[1])
    for_survivors, for_children = stream.split(2)

    def run_row(k: Array, state: Population) -> Population:
        row = Timetable(*(jnp.asarray(column)[k] for column in table))
        beta = _beta_of(row, state.frozen, task)

        def probe(state: Population) -> Population:
            variance = _frozen_variance(kernel, state.kept, state.spins)
            return state._replace(kept=state.spins, frozen=jnp.append(state.frozen[1:], variance))

        def resample(state: Population) -> Population:
            log_weights = (state.beta - beta) * _energies(kernel, state.spins)
            chosen = _survivors(log_weights, for_survivors.decisions(1, state.time)[0], row.island)
            return state._replace(spins=state.spins[:, materialize(chosen)])

        def breed(state: Population) -> Population:
            kept = materialize(merge(kernel, state.kept, state.spins))
            return state._replace(
                spins=_children(kernel, kept, row, for_children, state.time), kept=kept
            )

        state = lax.switch(row.action, [lambda state: state, probe, resample, breed], state)
        driver = Driver(kernel, stream, beta.reshape(1))
        spins = driver.step(ChainState(state.spins, None, {}), state.time, row.sweeps).spins
        return state._replace(spins=spins, beta=beta, time=state.time + row.sweeps)

    population = lax.fori_loop(0, n_rows, run_row, population)
    best = population.kept[:, jnp.argmin(_energies(kernel, population.kept))]
    return population, take(best, layout.row).astype(jnp.int8)
