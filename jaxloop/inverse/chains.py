"""Tempered chains for the models of a fit, and ln Z from their swaps.

The hottest rung of a ladder holds independent spins in the fields `base`, and the coldest the
model. With `base` = 0, that is the usual ladder of temperatures.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int8

from jaxloop.graphs.graph import Graph, per_graph_and_device
from jaxloop.inverse.datasets.dataset import Dataset, drawn_rows, smoothed_means
from jaxloop.monitor import Monitor
from jaxloop.numerics.batching import ceil_div, map_in_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.driver import ChainState, Driver
from jaxloop.sampling.kernels import kernel_class
from jaxloop.sampling.kernels.base import in_row_order, in_spin_order
from jaxloop.sampling.ladder import count_rungs_by_size
from jaxloop.sampling.layout import Layout, lay_out
from jaxloop.sampling.noise import Stream, open_stream

BURST = 50  # rounds between two tunings of the ladder
SHORT_LADDER = 8
_CALL_WORK = 2**32  # lanes times parameters times rounds: a second or less, so that Ctrl-C is quick
_WEAK_CORRELATIONS = 40  # up to which half of a short ladder will do
_TESTED_ROWS, _STRAY_SHARE = 4000, 0.02
_SPARSE_VARIANCE = 0.5  # data whose spins vary less than this on average are sparse
_LEAST_SWAP_RATE = 0.02

Gains = Float[Array, "2 R-1 C"]


class Ladders(NamedTuple):
    """The shape of the chains of a batch of data sets."""

    base: Float[np.ndarray, "D N"]  # the fields of the hottest rung
    n_rungs: int
    n_chains: int

    def rounds_in_a_call(self, graph: Graph) -> int:
        """Give the largest divisor of `BURST` whose rounds make a short compiled call."""
        work = len(self.base) * self.n_rungs * self.n_chains * (graph.n_spins + graph.n_edges)
        divisors = (n for n in range(1, BURST + 1) if BURST % n == 0)
        return max((n for n in divisors if n * work <= _CALL_WORK), default=1)


class FitChains(NamedTuple):
    """The chains of one data set, with their noise and the rounds that they have run."""

    state: ChainState
    stream: Stream
    time: Array


class LogZ(NamedTuple):
    """An estimate of ln Z for each data set."""

    value: Float[np.ndarray, " D"]
    error: Float[np.ndarray, " D"]


def short_ladders(data: Dataset, n_chains: int, n_rungs: int = SHORT_LADDER) -> Ladders:
    """Give ladders that start at independent spins with the data's rates.

    They need few rungs, but reach no phase far from the data's mean.
    """
    return Ladders(np.arctanh(smoothed_means(data)), n_rungs, n_chains)


def _stay_near_rates(data: Dataset) -> bool:
    """Tell whether nearly all rows are likelier for independent spins than for fair coins."""
    fields = np.arctanh(smoothed_means(data))[:, None]
    rows = np.nan_to_num(drawn_rows(data, _TESTED_ROWS, np.random.default_rng(0)))
    gains = (rows * fields - np.abs(rows) * np.log(np.cosh(fields))).sum(axis=-1)
    return bool(((gains < 0).mean(axis=1) < _STRAY_SHARE).all())


def _squared_correlations(data: Dataset) -> Float[np.ndarray, " D"]:
    """Sum the edges' squared correlation coefficients, about a short ladder's squared length."""
    ends = smoothed_means(data)[:, data.graph.edges]
    covariance = data.moments[:, data.graph.n_spins :] - ends.prod(axis=-1)
    return (covariance**2 / (1 - ends**2).prod(axis=-1)).sum(axis=1)


def ladders_for(data: Dataset, n_chains: int, n_rungs: int | None) -> Ladders:
    """Give short ladders for sparse rows, and else full ladders of temperatures.

    For sparse rows, a full ladder would cross a phase transition, and carry far phases down.
    """
    means = smoothed_means(data)
    is_sparse = (
        data.spins is not None and np.mean(1 - means[:, : data.n_visible] ** 2) < _SPARSE_VARIANCE
    )
    if is_sparse and _stay_near_rates(data):
        is_weak = not data.n_hidden and _squared_correlations(data).max() < _WEAK_CORRELATIONS
        is_halved = is_weak or data.is_large
        return short_ladders(data, n_chains, n_rungs or SHORT_LADDER // (2 if is_halved else 1))
    # The couplings change as a fit goes on, so the ladder is that of a cold model.
    return Ladders(0 * means, n_rungs or count_rungs_by_size(data.graph.n_spins, 1), n_chains)


@per_graph_and_device
def layout_on_device(graph: Graph) -> Layout:
    """Give the graph's layout, on the device."""
    return jax.device_put(lay_out(graph))


def _driver(layout: Layout, parameters: Array, base: Array, stream: Stream, n_rungs: int) -> Driver:
    """Build the `Driver` whose rungs lead from independent spins in `base` to the model."""
    h, J = jnp.split(parameters, [len(base)])
    # The ladder scales the first of the two fields, and leaves the second as it is.
    kernel = kernel_class(layout)(layout, (h - base, base), J, True)
    return Driver(kernel, stream, jnp.ones(1, jnp.float32), n_rungs)


def run_round(
    layout: Layout, parameters: Float[Array, " N+E"], base: Float[Array, " N"], chains: FitChains
) -> tuple[FitChains, Gains, Driver]:
    """Run one sweep and its swaps, and give the chains, the gains of the swaps and the driver."""
    assert chains.state.tuning is not None
    n_rungs = len(chains.state.tuning.lengths.knots)
    driver = _driver(layout, parameters, base, chains.stream, n_rungs)
    state = driver.retune(chains.state, chains.time % BURST == 0)
    state, gains = driver.step_with_gains(state, chains.time, 1)
    return (
        FitChains(state, chains.stream, chains.time + 1),
        gains.reshape(2, n_rungs - 1, -1),
        driver,
    )


@functools.partial(bounded_jit, static=(0,))
def _start(n_rungs: int, layout: Layout, *per_data_set: Array) -> FitChains:
    """Start the chains of each data set from its parameters, base, seed and first states."""

    def start(parameters: Array, base: Array, seed: Array, first: Array) -> FitChains:
        stream = open_stream(seed, jnp.uint32(0), len(first))
        driver = _driver(layout, parameters, base, stream, n_rungs)
        state = driver.start()._replace(spins=in_row_order(driver.kernel, first.T))
        return FitChains(state, stream, jnp.uint32(0))

    return jax.vmap(start)(*per_data_set)


def start_chains(
    data: Dataset,
    parameters: Float[np.ndarray, "D N+E"],
    ladders: Ladders,
    rng: np.random.Generator,
    at_rows: bool = True,
) -> FitChains:
    """Start the chains at random rows of the data, or else at independent spins with their rates.

    Cells that a row does not show are drawn independently too.
    """
    n_lanes, means = ladders.n_rungs * ladders.n_chains, smoothed_means(data)[:, None]
    if at_rows and data.spins is not None:
        rows = drawn_rows(data, n_lanes, rng)
        means = np.where(np.isnan(rows), means, rows)
    noise = rng.uniform(-1, 1, (len(means), n_lanes, data.graph.n_spins))
    first = np.where(means > noise, np.int8(1), np.int8(-1))
    seeds = rng.integers(2**32, size=len(means), dtype=np.uint32)
    inputs = (parameters.astype(np.float32), ladders.base.astype(np.float32), seeds, first)
    return _start(ladders.n_rungs, layout_on_device(data.graph), *inputs)


@functools.partial(bounded_jit, static=(0,))
def _run_rounds(
    n_rounds: int, layout: Layout, parameters: Array, base: Array, chains: FitChains
) -> tuple[FitChains, tuple[Int8[Array, "D rounds C N"], Float[Array, "D rounds 2 R-1 C"]]]:
    """Advance each data set's chains, and give the coldest states and the gains of each round."""

    def run(parameters: Array, base: Array, chains: FitChains) -> tuple:
        def add_round(chains: FitChains, _: None) -> tuple:
            chains, gains, driver = run_round(layout, parameters, base, chains)
            coldest = chains.state.spins[:, -gains.shape[-1] :]
            return chains, (in_spin_order(driver.kernel, coldest).T, gains)

        return lax.scan(add_round, chains, length=n_rounds)

    footprint = 4 * chains.state.spins[0].size + 4 * parameters.shape[1]
    return map_in_groups(run, tuning().block_floats // footprint, parameters, base, chains)


def draw_states(
    graph: Graph,
    parameters: Float[np.ndarray, "D N+E"],
    ladders: Ladders,
    chains: FitChains,
    burn_in: int,
    n_rounds: int,
    monitor: Monitor,
) -> tuple[Int8[np.ndarray, "D rounds C N"], LogZ]:
    """Run the chains for `burn_in` rounds, and then give the states of `n_rounds`, and ln Z.

    Both numbers are rounded up to whole calls. A time limit leaves at least one call's states.
    """
    count, results = ladders.rounds_in_a_call(graph), []
    n_skipped = ceil_div(burn_in, count)
    inputs = jax.device_put((parameters.astype(np.float32), ladders.base.astype(np.float32)))
    for number in range(n_skipped + ceil_div(n_rounds, count)):
        chains, result = monitor.wait(_run_rounds(count, layout_on_device(graph), *inputs, chains))
        monitor.update(0)
        is_up = monitor.must_stop()
        if number >= n_skipped or is_up:
            results.append(jax.device_get(result))
        if is_up:
            break
    states, gains = (np.concatenate(parts, axis=1) for parts in zip(*results, strict=True))
    return states, log_z_along_ladder(ladders, gains)


def log_z_along_ladder(ladders: Ladders, gains: Float[np.ndarray, "D rounds 2 R-1 C"]) -> LogZ:
    """Estimate ln Z by Bennett's acceptance ratio, from what the swaps' log weights would gain.

    Between two rungs that hardly swap, ln Z rises by something between the mean gains of their
    states. Half of that range then counts as the error.
    """
    lower, upper = np.moveaxis(gains.astype(float), 2, 0)
    least, most = (x.mean(axis=(1, 3), keepdims=True) for x in (lower, upper))
    rise = (least + most) / 2
    for _ in range(4):
        up, down = (
            scipy.special.expit(x).mean(axis=1, keepdims=True) + 1e-300
            for x in (lower - rise, rise - upper)
        )
        rates = [x.mean(axis=3, keepdims=True) for x in (up, down)]
        rise = rise + np.log(rates[0] / rates[1])
    swaps = np.sqrt(rates[0] * rates[1]) > _LEAST_SWAP_RATE / 2
    # Each chain's first-order effect on the estimate; their spread gives the error.
    effects = np.where(swaps, up / rates[0] - down / rates[1], 0).sum(axis=(1, 2))
    unknown = np.where(swaps, 0, np.abs(most - least) / 2).sum(axis=(1, 2, 3))
    total = np.where(swaps, rise, (least + most) / 2).sum(axis=(1, 2, 3))
    return LogZ(
        np.logaddexp(ladders.base, -ladders.base).sum(axis=1) + total,
        effects.std(axis=1) / np.sqrt(effects.shape[1] - 1) + unknown,
    )
