"""Carry out runs of the annealing search, in slices short enough to show progress and to stop."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int8

from jaxloop.graphs.graph import Graph, GraphStack, adjacency, degrees, per_graph
from jaxloop.ground import population
from jaxloop.ground.landscape import Landscapes, sum_at_spins
from jaxloop.ground.population import RunInput
from jaxloop.ground.timetable import ANNEALING, BREEDING, Action, Timetable, quench, timetable
from jaxloop.numerics.batching import vmap_unless_single
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.seeds import Seed
from jaxloop.sampling.layout import is_dense, lay_out

_SLICE_ROWS = 256
SLICE_WORK = 2**30  # about a tenth of a second of one core
_SWEEPS_PER_MERGE = 50
_FLOATS_PER_TERM = 4  # for each spin and edge of a lane
_LARGEST_RANGE = 1e8  # of temperatures; float32 resolves no more


class SweepSize(NamedTuple):
    """The number of lanes in a run's population, and the work of one sweep over all of them."""

    n_lanes: int
    work: int  # of one sweep of all lanes, in gathered neighbours


def sweep_size(graph: Graph | GraphStack) -> SweepSize:
    """Choose how many lanes a run on this graph has, and estimate the work of one sweep."""
    n_spins, n_edges = graph.n_spins, graph.n_edges
    per_lane = n_spins * (32 + n_spins // 4) if is_dense(graph) else 4 * n_spins + 2 * n_edges
    n_lanes = 64 if per_lane < 2**20 else 16
    return SweepSize(n_lanes, n_lanes * per_lane)


@per_graph
def _is_expander(graph: Graph) -> bool:
    """Tell whether the graph is like a random one: log2 N steps lead from its hub to every spin.

    The hub is the spin of the highest degree, and only its component counts. No lattice passes.
    """
    hub = int(degrees(graph).argmax())
    steps = scipy.sparse.csgraph.shortest_path(adjacency(graph), "D", unweighted=True, indices=hub)
    steps = steps[np.isfinite(steps)]
    return bool(steps.max() < np.log2(len(steps)))


def timetable_for(graph: Graph | GraphStack, sweeps: int, longest_row: int) -> Timetable:
    """Build the timetable of a run of about `sweeps` sweeps, in the style that suits the graph.

    No row has more than `longest_row` sweeps. Short runs on an expander mostly anneal: its states
    differ in one huge cluster until their energy is low, so merging them early gains little.
    """
    example = graph if isinstance(graph, Graph) else graph.members[0]
    anneals_mostly = sweeps < graph.n_spins and _is_expander(example)
    style = ANNEALING if anneals_mostly else BREEDING
    return timetable(sweeps, sweep_size(graph).n_lanes, style, longest_row)


def log_betas(landscapes: Landscapes) -> Float[np.ndarray, "S 2"]:
    """Give ln beta at the hottest and at the coldest temperature of each sample's search.

    At the first, even the most strongly coupled spin is nearly free. At the second, even weak
    couplings and fields are satisfied where they can be.
    """
    sizes, fields = np.abs(landscapes.J), np.abs(landscapes.h) * (landscapes.known == 0)
    hottest = (sum_at_spins(landscapes.graph, sizes, sizes) + fields).max(axis=1)
    hottest = np.where(hottest > 0, hottest, 1).clip(1e-20)
    terms = np.sort(np.hstack([sizes, fields]), axis=1)
    n_zeros = (terms == 0).sum(axis=1)
    rank = np.minimum(n_zeros + (terms.shape[1] - n_zeros) // 50, terms.shape[1] - 1)
    weak = terms[np.arange(len(terms)), rank]
    return -np.log(np.column_stack([hottest, np.maximum(weak / 8, hottest / _LARGEST_RANGE)]))


def _for_group(function: Callable[..., Any], layout: Any, *per_run: Any) -> Any:
    """Apply function(layout, ...) to each run of a group. A stack has a layout for each run."""
    if layout.row.ndim == 2:
        return vmap_unless_single(function)(layout, *per_run)
    return vmap_unless_single(functools.partial(function, layout))(*per_run)


@functools.partial(bounded_jit, static=(2,))
def start_group(layout: Any, tasks: RunInput, n_lanes: int) -> Any:
    """Give the initial `Population` of each run of a group, with the runs on the first axis."""
    return _for_group(functools.partial(population.start, n_lanes=n_lanes), layout, tasks)


@bounded_jit
def advance_group(layout: Any, tasks: RunInput, state: Any, table: Timetable, n_rows: Any) -> Any:
    """Advance each run of a group by `n_rows` rows, and give the populations and best states."""
    advance = functools.partial(population.advance, table=table, n_rows=n_rows)
    return _for_group(advance, layout, tasks, state)


def run_floats(graph: Graph | GraphStack) -> int:
    """Estimate the floats of working memory that one run needs."""
    return _FLOATS_PER_TERM * sweep_size(graph).n_lanes * (graph.n_spins + graph.n_edges)


def group_size(graph: Graph | GraphStack, n_runs: int) -> int:
    """Choose how many runs on this graph are vmapped together."""
    return runs_that_fit(run_floats(graph), n_runs)


def runs_that_fit(floats: int, n_runs: int) -> int:
    """Choose how many runs of so many `floats` are vmapped together.

    It is a power of two, so that few programs compile.
    """
    room = max(1, tuning().group_floats // floats)
    return min(1 << (room.bit_length() - 1), 1 << (n_runs - 1).bit_length())


class Slice(NamedTuple):
    """Consecutive rows of a timetable, padded to a fixed length, for one call of the device."""

    table: Timetable
    n_rows: np.int32
    share: float  # of the whole run's cost


def _padded_slice(table: Timetable, rows: slice, share: float) -> Slice:
    """Cut `rows` out of a timetable, and pad them to the fixed length of a `Slice`."""
    count = len(table.action[rows])
    columns = (np.pad(column[rows], (0, _SLICE_ROWS - count)) for column in table)
    return Slice(Timetable(*columns), np.int32(count), share)


def _row_costs(table: Timetable) -> np.ndarray:
    """Estimate the cost of each row of a timetable, in sweeps, counting its merge too."""
    return np.asarray(table.sweeps + _SWEEPS_PER_MERGE * (table.action == Action.MERGE))


def fixed_cost(graph: Graph | GraphStack) -> int:
    """Give the cost, in sweeps, of the probes and merges that even the shortest run makes."""
    return int(_row_costs(timetable_for(graph, 1, 2**30)).sum())


def slices_of(graph: Graph | GraphStack, sweeps: int, ends_at_merges: bool) -> Iterator[Slice]:
    """Yield the timetable of a run of `sweeps` sweeps in slices of about a tenth of a second.

    With `ends_at_merges`, a slice also ends before each merge, where all lanes are cold.
    """
    longest = max(1, SLICE_WORK // sweep_size(graph).work)
    table = timetable_for(graph, sweeps, longest)
    costs, first = _row_costs(table), 0
    while first < len(costs):
        spent = np.cumsum(costs[first : first + _SLICE_ROWS])
        count = max(1, int(np.searchsorted(spent, longest, "right")))
        merges = np.flatnonzero(table.action[first + 1 : first + count] == Action.MERGE)
        count = 1 + merges[0] if ends_at_merges and len(merges) else count
        yield _padded_slice(table, slice(first, first + count), spent[count - 1] / costs.sum())
        first += count


class AnnealingRunner:
    """Makes runs of the annealing search on the samples of a batch, in float32."""

    def __init__(self, landscapes: Landscapes, seed: Seed, numbers: np.ndarray) -> None:
        """Lay out the graph, and keep each sample's h, J and range of betas in float32."""
        self.graph, self.seed, self.numbers = landscapes.graph, seed, numbers
        self._terms = [x.astype("f") for x in (landscapes.h, landscapes.J, log_betas(landscapes))]
        layout = lay_out(self.graph)
        self._layout = jax.device_put(layout) if isinstance(self.graph, Graph) else layout
        self._slices = functools.lru_cache(2)(lambda *x: list(slices_of(self.graph, *x)))

    def kind_of(self, sample: int) -> None:
        """Give a key that is equal for the samples whose runs can share a group: all of them."""

    def group_size(self, n_runs: int) -> int:
        """Choose how many runs are vmapped together."""
        return group_size(self.graph, n_runs)

    def compile(self, run_ids: np.ndarray) -> None:
        """Compile the programs of a group of runs."""
        self.run(run_ids, 1, lambda _: False, False)

    def run(
        self,
        run_ids: np.ndarray,
        sweeps: int,
        should_continue: Callable[[float], bool],
        wants_all: bool,
    ) -> list[Int8[np.ndarray, "n N"]]:
        """Make a run of about `sweeps` sweeps for each row (sample, run).

        It gives each run's best state and, if it `wants_all`, then those of all lanes whenever they
        were cold. Between slices, `should_continue` is called with the share of the run that was
        just done. If it returns False, the runs end with a quench.
        """
        layout, (samples, runs) = self._layout, run_ids.T
        if isinstance(self.graph, GraphStack):
            layout = jax.device_put(jax.tree.map(lambda x: x[samples], layout))
        numbers = np.column_stack(np.broadcast_arrays(self.seed, self.numbers[samples], runs))
        tasks = RunInput(*jax.device_put([x[samples] for x in self._terms] + [numbers.astype("I")]))
        state = start_group(layout, tasks, sweep_size(self.graph).n_lanes)
        rows = np.asarray(layout.row).reshape(-1, self.graph.n_spins, 1)
        done, met = 0.0, []
        for part in self._slices(sweeps, wants_all):
            if not should_continue(done):
                ending = _padded_slice(quench(), slice(None), 0)
                best = advance_group(layout, tasks, state, *ending[:2])[1]
                break
            if wants_all and part.table.action[0] == Action.MERGE:
                met.append(np.take_along_axis(np.asarray(state.spins, np.int8), rows, axis=1).mT)
            state, best = jax.block_until_ready(advance_group(layout, tasks, state, *part[:2]))
            done = part.share
        else:
            should_continue(done)
        return list(np.concatenate([np.asarray(best)[:, None], *met], axis=1))
