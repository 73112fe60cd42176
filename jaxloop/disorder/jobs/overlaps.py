"""An average with overlaps by Monte Carlo, whose runs lengthen until they are in equilibrium."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.checkpoints import CheckpointWriter
from jaxloop.disorder.chunks import SAMPLES_PER_PACKED_BLOCK, host_limit, place_in_word, word_of
from jaxloop.disorder.equilibration import LEAST_RUNS, evidence_from
from jaxloop.disorder.jobs.overlap_chunks import Job, ReplicaChunk
from jaxloop.disorder.jobs.routes import SamplerFor
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.sampling.kernels.packed import WORD
from jaxloop.sampling.layout import is_dense

_FIRST_TEST = 32  # units; the test is made again whenever their number has doubled
_SNAPSHOT_SECONDS = 10.0  # the most work that SIGTERM costs, beside one segment


@dataclasses.dataclass(frozen=True)
class Replicas:
    """A unit is a word of packed samples, or a single sample. Units have independent noise."""

    job: Job
    graph: Graph | GraphStack
    options: MonteCarlo
    sampler_for: SamplerFor
    max_sweeps: int
    n_samples: int

    @functools.cached_property
    def method(self) -> Sampler:
        """That of the first run. Longer ones differ only in their schedule."""
        return self.sampler_for(self.options, False)

    def _sampler(self, tally: RunningSums) -> Sampler:
        return self.sampler_for(dataclasses.replace(self.options, **tally.record["length"]), False)

    def chunk_limit(self) -> int:
        """In samples: enough to fill the devices."""
        sampler, graph = self.method, self.graph
        group = sampler.group_size(2**30, graph.n_spins, graph.n_edges, is_dense(graph))
        drawn = host_limit(graph, len(self.job.devices)) // sampler.samples_together
        return sampler.samples_together * max(
            _FIRST_TEST, min(group * len(self.job.workers), drawn)
        )

    def _lengthened(self, tally: RunningSums) -> RunningSums | None:
        """An empty tally for runs twice as long, if this one fails and a longer one may help."""
        length, verdict = tally.record["length"], tally.equilibration()
        if verdict is None or 2 * length["sweeps"] > self.max_sweeps:
            return None
        if verdict.passed.all() or not np.isfinite(verdict.mean["energy"]).all():
            return None
        doubled = {"sweeps": 2 * length["sweeps"], "burn_in": min(2 * length["burn_in"], 2**29)}
        return RunningSums(tally.record | {"length": doubled})

    def _next_units(self, tally: RunningSums, limit: int) -> tuple[range, int]:
        """The units of the next chunk, and how many make one call."""
        n_workers, last = len(self.job.workers) * jax.process_count(), self.n_samples - 1
        size = limit * jax.process_count()
        if tally.noise == "grouped":  # samples are added in order, and so by whole deals
            first = tally.count // SAMPLES_PER_PACKED_BLOCK * WORD
            needed = max(LEAST_RUNS, 1 + int(word_of(last - np.arange(min(last + 1, WORD))).max()))
            size = min(
                needed, WORD * even_split(ceil_div(needed, WORD), size // SAMPLES_PER_PACKED_BLOCK)
            )
        else:
            needed = max(LEAST_RUNS, self.n_samples)
            first = tally.count if tally.count < self.n_samples else _count_runs(tally)
            size = even_split(needed, size)
        stop, running = min(first + size, needed), tally.running
        if running is not None and running.units.start == first:
            is_whole = tally.noise != "grouped" or running.units.stop % WORD == 0
            stop = min(running.units.stop, needed) if is_whole else stop
        return range(first, stop), ceil_div(size, n_workers)

    def _added(
        self, tally: RunningSums, units: range, values: Values, history: Values
    ) -> tuple[RunningSums, RunningSums | None]:
        """The tally with a finished chunk, and its longer successor if a test failed on the way."""
        tally, longer = dataclasses.replace(tally, running=None), None
        evidence = evidence_from(history)
        while (done := _count_runs(tally)) < units.stop:
            test_at = max(_FIRST_TEST, 1 << done.bit_length())
            part = slice(done - units.start, min(test_at, units.stop) - units.start)
            sums = (tally.evidence or SampleSums()).add(
                {name: x[part] for name, x in evidence.items()}
            )
            tally = dataclasses.replace(tally, evidence=sums)
            longer = longer or (self._lengthened(tally) if sums.count == test_at else None)
        is_packed = tally.noise == "grouped"
        stop = ceil_div(units.stop, WORD) * SAMPLES_PER_PACKED_BLOCK if is_packed else units.stop
        samples = np.arange(tally.count, min(stop, self.n_samples))
        places = samples - units.start
        if is_packed:
            places = WORD * (word_of(samples) - units.start) + place_in_word(samples)
        if len(samples):
            tally = tally.add({name: x[places] for name, x in values.items()})
        return tally, longer

    def _run_chunk(self, keeper: CheckpointWriter, limit: int, bar: Any) -> None:
        tally = keeper.tally.longer or keeper.tally
        sampler, (units, call_size) = self._sampler(tally), self._next_units(tally, limit)
        assert sampler.schedule is not None
        n_sweeps, due = int(sampler.schedule.first_end), -math.inf
        chunk = ReplicaChunk(self.job, sampler, units, call_size)
        if tally.running is not None and tally.running.time < n_sweeps:
            chunk.restore(tally.running)
        n_new = min(len(units) * sampler.samples_together, self.n_samples - tally.count)
        bar.set_description(f"{n_sweeps} sweeps", refresh=False)
        while chunk.time < n_sweeps:
            chunk.advance()
            bar.update(tally.count + n_new * chunk.time // n_sweeps - bar.n)
            if keeper.checkpoint and chunk.time < n_sweeps and _anywhere(time.monotonic() >= due):
                snapshot = dataclasses.replace(tally, running=chunk.snapshot())
                keeper.keep(_shown(keeper.tally, snapshot))
                due = time.monotonic() + min(keeper.every, _SNAPSHOT_SECONDS)
        tally, longer = self._added(tally, units, *chunk.finish())
        shown = _shown(keeper.tally, tally)
        keeper.keep(shown if longer is None else dataclasses.replace(shown, longer=longer))

    def complete(self, keeper: CheckpointWriter, limit: int, bar: Any) -> None:
        """Leaves the result with the keeper. `limit` is the samples of a process in one chunk."""
        while True:
            tally = keeper.tally.longer or keeper.tally
            if tally.count < self.n_samples or _count_runs(tally) < LEAST_RUNS:
                self._run_chunk(keeper, limit, bar)
            elif (longer := self._lengthened(tally)) is not None:
                keeper.keep(dataclasses.replace(tally, longer=longer))
            else:
                return


def _count_runs(tally: RunningSums) -> int:
    return tally.evidence.count if tally.evidence else 0


def _shown(earlier: RunningSums, latest: RunningSums) -> RunningSums:
    """Longer runs replace the shorter ones only when they have caught up, so nothing is lost."""
    return latest if latest.count >= earlier.count else dataclasses.replace(earlier, longer=latest)


def _anywhere(flag: bool) -> bool:
    return flag if jax.process_count() == 1 else bool(process_allgather(np.array(flag)).any())
