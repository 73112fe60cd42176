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
from jaxloop.ground.records import Standings
from jaxloop.ground.runs import Runner, fixed_cost, group_size, size_of, slices_of
from jaxloop.numerics.batching import ceil_div, padded_groups
from jaxloop.numerics.threads import count_cores
from jaxloop.text.progress import progress_bar

_SECONDS_PER_WORK = 4e-10  # a cautious guess, until a round has been timed
_REFRESH_SECONDS = 0.1
_SAFE_SHARE = 0.95  # of the time left, that a round plans to use
_SHORTEST_SHARE = 1 / 8  # of the last round; a shorter one would find nothing new


class _Rounds:
    """Worker threads make the runs, so that the main one hears an interrupt at once."""

    def __init__(self, standings: Standings, options: Options, numbers: np.ndarray) -> None:
        self.standings, self.options = standings, options
        self.runner = Runner(standings.findings.landscapes, options.seed, numbers)
        self.graph = self.runner.graph
        self.devices = options.devices or (jax.config.jax_default_device,)  # type: ignore[attr-defined]
        self.n_workers = max(len(self.devices), count_cores())
        self.group = group_size(self.graph, len(standings.records) * options.runs)
        self.pool = concurrent.futures.ThreadPoolExecutor(self.n_workers)
        self.waiting: collections.deque[Any] = collections.deque()
        self.sweeps_done: collections.deque[float] = collections.deque()  # since the last refresh
        self.stop, self.deadline = threading.Event(), math.inf

    def _has_time(self) -> bool:
        return not self.stop.is_set() and time.monotonic() < self.deadline

    def _work(self, units: np.ndarray, sweeps: int, slices: list[Any], device: Any) -> Any:
        def goes_on(share: float) -> bool:
            self.sweeps_done.append(share * sweeps * len(units))
            return self._has_time()

        # A sample's first run is at least quenched, so that each has a state to show.
        if not self._has_time() and units[:, 1].all():
            return []
        padded = units[padded_groups(len(units), self.group)[0]]
        with jax.default_device(device):
            states = self.runner.run(padded[:, 0], padded[:, 1], slices, goes_on)
        return list(zip(units[:, 0].tolist(), states, strict=False))

    def _start_round(self, samples: list[int], runs: range, sweeps: int) -> None:
        slices = list(slices_of(self.graph, sweeps))
        units = np.array([(k, run) for run in runs for k in samples])
        for job, first in enumerate(range(0, len(units), self.group)):
            inputs = (units[first : first + self.group], sweeps, slices)
            device = self.devices[job % len(self.devices)]
            self.waiting.append(self.pool.submit(self._work, *inputs, device))

    def collect(self, bar: Any) -> None:
        """In the order of the runs, so that the result does not depend on the threads."""
        while self.waiting:
            if concurrent.futures.wait([self.waiting[0]], _REFRESH_SECONDS).done:
                for k, spins in self.waiting.popleft().result():
                    self.standings.add(k, spins)
                bar.set_postfix_str(self.standings.describe(), refresh=False)
            bar.update(round(sum(self.sweeps_done.popleft() for _ in range(len(self.sweeps_done)))))

    def _first_round(self, samples: list[int]) -> tuple[range, int]:
        """Its runs and their sweeps. This also compiles, and then starts the clock."""
        runs, sweeps = self.options.runs, self.options.shortest(self.graph)
        same, limit = np.full(self.group, samples[0]), self.options.time_limit
        with jax.default_device(self.devices[0]):
            self.runner.run(same, 0 * same, list(slices_of(self.graph, 1)), lambda _: False)
        if limit is None:
            return range(runs), sweeps
        self.deadline = time.monotonic() + limit
        work = size_of(self.graph).work * len(samples) * runs / self.n_workers
        affordable = max(1, int(limit / 8 / (work * _SECONDS_PER_WORK)))
        if affordable >= sweeps:
            return range(runs), sweeps
        # Where time is short, the round that measures the speed only fills the workers once.
        return range(min(runs, ceil_div(self.n_workers * self.group, len(samples)))), affordable

    def _next_sweeps(self, last: int, seconds: float) -> int:
        """0 for none. A round as long as the last would now take these seconds."""
        wanted = self.options.next_sweeps(self.graph, last)
        rounds = _SAFE_SHARE * (self.deadline - time.monotonic()) / max(seconds, 1e-6)
        fitting = rounds * (last + fixed_cost(self.graph)) - fixed_cost(self.graph)
        if fitting >= 3 * wanted:
            return wanted
        # The round after this one would not fit, so this one takes all the time.
        is_worthwhile = wanted and fitting > _SHORTEST_SHARE * last
        return min(int(fitting), self.options.longest(self.graph)) if is_worthwhile else 0

    def play(self, bar: Any) -> None:
        samples = list(self.standings.records)
        runs, sweeps = self._first_round(samples)
        while samples and sweeps:
            start = time.monotonic()
            self._start_round(samples, runs, sweeps)
            self.collect(bar)
            seconds_each = (time.monotonic() - start) / (len(samples) * len(runs))
            samples = list(filter(self.standings.is_open, samples))
            runs = range(runs.stop, runs.stop + self.options.runs)
            sweeps = self._next_sweeps(sweeps, seconds_each * len(samples) * len(runs))


def search(findings: Findings, options: Options, numbers: np.ndarray) -> None:
    """`numbers` are the samples' places in a longer run, on which their noise depends."""
    standings = Standings(findings, findings.pending(), options.min_hits)
    rounds = _Rounds(standings, options, numbers)
    with progress_bar(options.progress, None, "sweep") as bar:
        try:
            rounds.play(bar)
        except KeyboardInterrupt:
            findings.interrupted = True
            rounds.stop.set()
            rounds.collect(bar)
        finally:
            rounds.stop.set()
            rounds.pool.shutdown(cancel_futures=True)
    standings.hand_over()
