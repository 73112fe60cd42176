"""One run of the search on the device: a population of states that anneals and breeds.

Two states differ in clusters that share no edge, so each cluster can be taken from the state in
which it is better. Progress in one part of a model thus never waits for luck in another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, UInt32

from jaxloop.ground.timetable import N_PROBES, Timetable
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.hashing import digest, scramble
from jaxloop.sampling.clusters import largest_in_clusters
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.kernels import kernel_class
from jaxloop.sampling.kernels.base import Spins
from jaxloop.sampling.kernels.real import RealKernel, split_fields
from jaxloop.sampling.kernels.sparse import AnnealingKernel
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, open_stream, site_time_hash

_NOISE = 3  # standard errors of a probe


class Task(NamedTuple):
    """What one run is about."""

    h: Float[Array, " N"]
    J: Float[Array, " E"]
    log_betas: Float[Array, " 2"]  # at which nothing is frozen, and at which all is
    numbers: UInt32[Array, " 3"]  # the seed, the sample and the run


class Population(NamedTuple):
    spins: Spins
    kept: Spins  # each lane's parent
    frozen: Float[Array, " probes"]  # the variance that outlasted each probe
    beta: Float[Array, ""]
    time: UInt32[Array, ""]


def _kernel_and_stream(layout: Layout, task: Task, n_lanes: int) -> tuple[RealKernel, Stream]:
    seed, sample, run = task.numbers
    kind = AnnealingKernel if layout.steps else kernel_class(layout)
    kernel = kind(layout, split_fields(layout, task.h, task.J), task.J, True)
    return kernel, open_stream(seed ^ scramble(run), digest(sample, task.J, task.h), n_lanes)


def start(layout: Layout, task: Task, n_lanes: int) -> Population:
    spins = Driver(*_kernel_and_stream(layout, task, n_lanes), jnp.zeros(1, "f")).start().spins
    return Population(spins, spins, jnp.zeros(N_PROBES, "f"), jnp.float32(0), jnp.uint32(0))


def _energies(kernel: RealKernel, spins: Spins) -> Float[Array, " L"]:
    return -jnp.stack(kernel.weights(spins)).sum(axis=(0, 1))


def _frozen_variance(kernel: RealKernel, earlier: Spins, later: Spins) -> Float[Array, ""]:
    """What differs between lanes and lasts in time. A spin on which all agree needs no search."""
    layout = kernel.layout
    is_coupled = jnp.zeros(len(later), bool).at[layout.ends].max(kernel.K[None] != 0)
    first, second = (x.astype("f") * is_coupled[:, None] for x in (earlier, later))
    lasting = (first * second).mean(axis=1) - first.mean(axis=1) * second.mean(axis=1)
    return lasting.sum() - _NOISE * jnp.sqrt(second.var(axis=1).sum() / later.shape[1])


def _beta_of(row: Timetable, frozen: Float[Array, " probes"], task: Task) -> Float[Array, ""]:
    # Where nothing freezes, the slope leaves a plain geometric ladder.
    levels = lax.cummax(frozen.at[0].set(0)) + np.linspace(0, 0.1, N_PROBES, dtype="f")
    passed = (row.frozen * levels[-1] - levels[:-1]) / jnp.maximum(jnp.diff(levels), 1e-3)
    way = jnp.clip(passed, 0, 1).mean()
    hottest, coldest = task.log_betas
    return jnp.exp(hottest + (way + row.colder * (1 - way)) * (coldest - hottest))


def _survivors(log_weights: Array, odds: Float[Array, " L"], island: Table) -> Int[Array, " L"]:
    """Systematic resampling within each island."""
    lanes = jnp.arange(len(odds), dtype=jnp.int32)
    first = lanes - lanes % island
    rivals = jnp.where(first[:, None] == first, log_weights, -jnp.inf)
    ends = jnp.cumsum(jnp.exp(rivals - rivals.max(axis=1, keepdims=True)), axis=1)
    marks = (lanes - first + 1 / (1 + take(odds, first))) / island * ends[:, -1]
    return jnp.clip((marks[:, None] > ends).sum(axis=1), first, first + island - 1)


def _overlap(kernel: RealKernel, first: Spins, second: Spins) -> Float[Array, " L"]:
    return take(first * second, kernel.layout.row).astype("f").sum(axis=0)


def _through_roots(before: UInt32[Array, "P L"], after: UInt32[Array, "P L"]) -> Array:
    """A label names a row, which passes on what any of its bearers heard. Few steps then do."""
    lanes = np.arange(before.shape[1], dtype=np.uint32)
    labels = after.at[before, lanes].max(after, mode="promise_in_bounds")
    for _ in range(2):
        labels = materialize(labels.at[labels, lanes].get(mode="promise_in_bounds"))
    return labels


def merge(kernel: RealKernel, old: Spins, new: Spins) -> Spins:
    """The better side of each cluster in which they differ; of the whole, on a dense graph."""
    layout, (n_rows, n_lanes) = kernel.layout, old.shape
    fields = (kernel.row_fields[0] + kernel.row_fields[1])[:, None]
    is_mirrored = (_overlap(kernel, old, new) < 0) & ((fields * new).sum(axis=0) <= 0)
    new = materialize(jnp.where(is_mirrored, -new, new))
    differ = materialize(old ^ new if layout.steps else old - new) != 0
    agreed = materialize(jnp.where(differ, 0, old))
    costs = jnp.where(differ, old * (kernel.pulls(agreed) + fields), 0)
    if not layout.steps:
        return jnp.where(costs.sum(axis=0) <= 0, new, old)
    joined = take(differ, layout.ends[0]) & take(differ, layout.ends[1]) & (kernel.K != 0)[:, None]
    rows = jnp.broadcast_to(jnp.arange(n_rows, dtype=jnp.uint32)[:, None], old.shape)
    roots = largest_in_clusters(layout, rows, joined, _through_roots)
    clusters = roots, np.arange(n_lanes, dtype=np.uint32)
    totals = jnp.zeros_like(costs).at[clusters].add(costs, mode="promise_in_bounds")
    return jnp.where(totals.at[clusters].get(mode="promise_in_bounds") <= 0, new, old)


def _children(
    kernel: RealKernel, parents: Spins, row: Timetable, stream: Stream, time: Array
) -> Spins:
    others = materialize(parents[:, jnp.arange(parents.shape[1]) ^ row.partner])
    # A merge mirrors a state by itself, and only where that costs nothing.
    others = jnp.where((_overlap(kernel, parents, others) < 0) & (row.mixed < 1), -others, others)
    bits = stream.bits(site_time_hash(kernel.layout.spin, time))
    return jnp.where((bits >> 8).astype("f") < row.mixed * 2**24, others, parents)


def advance(
    layout: Layout, task: Task, population: Population, table: Timetable, n_rows: Array | int
) -> tuple[Population, Int8[Array, " N"]]:
    """Follow the first rows of `table`. Also returns the lowest of the kept states."""
    kernel, stream = _kernel_and_stream(layout, task, population.spins.shape[1])
    for_survivors, for_children = stream.split(2)

    def follow(k: Array, state: Population) -> Population:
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

    population = lax.fori_loop(0, n_rows, follow, population)
    best = population.kept[:, jnp.argmin(_energies(kernel, population.kept))]
    return population, take(best, layout.row).astype(jnp.int8)
