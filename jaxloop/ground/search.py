"""Rounds of independent runs, each twice as long as the last, until enough of them agree."""

import collections
import concurrent.futures
import math
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxloop.ground.findings import Findings
from jaxloop.ground.options import Options
from jaxloop.ground.records import SearchRecords
from jaxloop.ground.runs import Runner, fixed_cost, group_size, slices_of, sweep_size
from jaxloop.numerics.batching import ceil_div, padded_groups
from jaxloop.numerics.threads import count_cores
from jaxloop.text.progress import progress_bar

_SECONDS_PER_WORK = 4e-10  # a cautious guess, until a round has been timed
_REFRESH_SECONDS = 0.1
_SAFE_SHARE = 0.95  # of the time left, that a round plans to use
_SHORTEST_SHARE = 1 / 8  # of the last round; a shorter one would find nothing new


class _Rounds:
    """The scheduler of a search, which starts rounds of runs and collects their states.

    The runs are made in worker threads, so that the main thread can react to Ctrl-C at once.
    """

    def __init__(self, results: SearchRecords, options: Options, numbers: np.ndarray) -> None:
        """Set up the runner, the queue of runs, and a worker thread for each core or device.

        `numbers` are the samples' indices in a longer average, which select their noise.
        """
        self.results, self.options = results, options
        self.runner = Runner(results.findings.landscapes, options.seed, numbers)
        self.graph = self.runner.graph
        self.devices = options.devices or (jax.config.jax_default_device,)  # type: ignore[attr-defined]
        self.n_workers = max(len(self.devices), count_cores())
        self.group = group_size(self.graph, len(results.records) * options.runs)
        self.pool = concurrent.futures.ThreadPoolExecutor(self.n_workers)
        self.waiting: collections.deque[Any] = collections.deque()
        self.sweeps_done: collections.deque[float] = collections.deque()  # since the last refresh
        self.stop, self.deadline = threading.Event(), math.inf

    def _has_time(self) -> bool:
        """Tell whether the search may go on: it was not stopped, and time is left."""
        return not self.stop.is_set() and time.monotonic() < self.deadline

    def _run_group(self, run_ids: np.ndarray, sweeps: int, slices: list[Any], device: Any) -> Any:
        """Make a group of runs on `device`, and list the sample and the best state of each.

        Each row of `run_ids` is a sample and the number of its run. Once the time is up, the list
        is empty, unless the group holds a sample's first run.
        """

        def should_continue(share: float) -> bool:
            self.sweeps_done.append(share * sweeps * len(run_ids))
            return self._has_time()

        # A sample's first run is at least quenched, so that every sample gets a state.
        if not self._has_time() and run_ids[:, 1].all():
            return []
        padded = run_ids[padded_groups(len(run_ids), self.group)[0]]
        with jax.default_device(device):
            states = self.runner.run(padded[:, 0], padded[:, 1], slices, should_continue)
        return list(zip(run_ids[:, 0].tolist(), states, strict=False))

    def _start_round(self, samples: list[int], runs: range, sweeps: int) -> None:
        """Submit the given `runs` of each sample to the workers, in groups, over all devices."""
        slices = list(slices_of(self.graph, sweeps))
        run_ids = np.array([(k, run) for run in runs for k in samples])
        for job, first in enumerate(range(0, len(run_ids), self.group)):
            inputs = (run_ids[first : first + self.group], sweeps, slices)
            device = self.devices[job % len(self.devices)]
            self.waiting.append(self.pool.submit(self._run_group, *inputs, device))

    def collect(self, bar: Any) -> None:
        """Wait for all submitted runs, record their states, and update the progress bar.

        They are taken in the order of submission, so that the result does not depend on the
        threads.
        """
        while self.waiting:
            if concurrent.futures.wait([self.waiting[0]], _REFRESH_SECONDS).done:
                for k, spins in self.waiting.popleft().result():
                    self.results.add(k, spins)
                bar.set_postfix_str(self.results.describe(), refresh=False)
            bar.update(round(sum(self.sweeps_done.popleft() for _ in range(len(self.sweeps_done)))))

    def _first_round(self, samples: list[int]) -> tuple[range, int]:
        """Compile, start the clock, and give the first round's run numbers and sweeps per run."""
        runs, sweeps = self.options.runs, self.options.shortest(self.graph)
        same, limit = np.full(self.group, samples[0]), self.options.time_limit
        with jax.default_device(self.devices[0]):
            self.runner.run(same, 0 * same, list(slices_of(self.graph, 1)), lambda _: False)
        if limit is None:
            return range(runs), sweeps
        self.deadline = time.monotonic() + limit
        work = sweep_size(self.graph).work * len(samples) * runs / self.n_workers
        affordable = max(1, int(limit / 8 / (work * _SECONDS_PER_WORK)))
        if affordable >= sweeps:
            return range(runs), sweeps
        # Where time is short, the round that measures the speed only fills the workers once.
        return range(min(runs, ceil_div(self.n_workers * self.group, len(samples)))), affordable

    def _next_sweeps(self, last: int, seconds: float) -> int:
        """Choose the sweeps per run of the next round within the time left, or 0 to end the search.

        `last` is the previous round's length, and `seconds` the time that it would take on the
        samples that remain.
        """
        wanted = self.options.next_sweeps(self.graph, last)
        rounds = _SAFE_SHARE * (self.deadline - time.monotonic()) / max(seconds, 1e-6)
        fitting = rounds * (last + fixed_cost(self.graph)) - fixed_cost(self.graph)
        if fitting >= 3 * wanted:
            return wanted
        # The round after this one would not fit, so this one takes all the time.
        is_worthwhile = wanted and fitting > _SHORTEST_SHARE * last
        return min(int(fitting), self.options.longest(self.graph)) if is_worthwhile else 0

    def run_rounds(self, bar: Any) -> None:
        """Run rounds until each sample is proven or has enough hits, or the effort is spent."""
        samples = list(self.results.records)
        runs, sweeps = self._first_round(samples)
        while samples and sweeps:
            start = time.monotonic()
            self._start_round(samples, runs, sweeps)
            self.collect(bar)
            seconds_each = (time.monotonic() - start) / (len(samples) * len(runs))
            samples = list(filter(self.results.needs_more_runs, samples))
            runs = range(runs.stop, runs.stop + self.options.runs)
            sweeps = self._next_sweeps(sweeps, seconds_each * len(samples) * len(runs))


def search(findings: Findings, options: Options, numbers: np.ndarray) -> None:
    """Search for the ground states of all unsolved samples, and write the results into `findings`.

    Ctrl-C ends the search with the best states so far. `numbers` are the samples' indices in a
    longer average, on which their noise depends.
    """
    results = SearchRecords(findings, findings.pending(), options.min_hits)
    rounds = _Rounds(results, options, numbers)
    with progress_bar(options.progress, None, "sweep") as bar:
        try:
            rounds.run_rounds(bar)
        except KeyboardInterrupt:
            findings.interrupted = True
            rounds.stop.set()
            rounds.collect(bar)
        finally:
            rounds.stop.set()
            rounds.pool.shutdown(cancel_futures=True)
    results.write_to_findings()
