"""An average with overlaps by Monte Carlo, whose runs lengthen until they are in equilibrium."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxloop.disorder import settings
from jaxloop.disorder.checkpoints import on_any_process
from jaxloop.disorder.chunks import (
    SAMPLES_PER_PACKED_BLOCK,
    count_workers,
    host_limit,
    place_in_word,
    word_of,
)
from jaxloop.disorder.equilibration import LEAST_RUNS, evidence_from
from jaxloop.disorder.job import Description, Json, Progress, Study
from jaxloop.disorder.jobs.overlap_chunks import OverlapChunk
from jaxloop.disorder.jobs.samplers import (
    check_can_sample_overlaps,
    options_for_overlaps,
    sampling_route,
)
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.disorder.wanted import Wanted
from jaxloop.methods.base import Method
from jaxloop.methods.sampling.sampler import Sampler, samples_together
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.sampling.kernels.packed import WORD

_FIRST_TEST = 32  # units; the test is made again whenever their number has doubled
_SNAPSHOT_SECONDS = 10.0  # the most work that SIGTERM costs, beside one segment


class OverlapJob:
    """The `Job` that samples overlaps. Its chunks take many steps, and can be stored half done.

    A unit is a word of packed samples, or a single sample. Units have independent noise.
    """

    name = "mc"

    def __init__(
        self, study: Study, asked: Method, wanted: Wanted, max_sweeps: int | None, stability: bool
    ) -> None:
        check_can_sample_overlaps(study, wanted)
        self.study, self.wanted, self.stability = study, wanted, stability
        self.observables: Sequence[str] = wanted.names
        self.options, self.max_sweeps = options_for_overlaps(asked, max_sweeps)
        # Longer runs differ from the first only in their schedule.
        self._first_route = sampling_route(study, wanted, self.options, target_for_totals=False)
        self._per_unit = samples_together(self._first_route.kernel)

    def describe(self) -> Description:
        notes: dict[str, Json] = {
            "noise": "grouped" if self._per_unit > 1 else "independent",
            "overlaps": settings.describe_order(self.study.first, self.wanted.side),
            "length": {"sweeps": int(self.options.sweeps), "burn_in": int(self.options.burn_in)},
        }
        return Description(self._first_route.method, self.stability, notes=notes)

    def chunk_limit(self) -> int:
        sampler = self._first_route.kernel
        graph, devices = self.study.first.graph, self.study.devices
        assert isinstance(sampler, Sampler)
        filling = sampler.units_that_fill(graph) * count_workers(devices)
        drawn = host_limit(graph, len(devices)) // self._per_unit
        return self._per_unit * max(_FIRST_TEST, min(filling, drawn))

    def warnings(self, sums: RunningSums) -> list[str]:
        return []

    def _lengthened(self, sums: RunningSums) -> RunningSums | None:
        """An empty tally for runs twice as long, if this one fails and a longer one may help."""
        length, verdict = sums.record["length"], sums.equilibration()
        if verdict is None or 2 * length["sweeps"] > self.max_sweeps:
            return None
        if verdict.passed.all() or not np.isfinite(verdict.mean["energy"]).all():
            return None
        doubled = {"sweeps": 2 * length["sweeps"], "burn_in": min(2 * length["burn_in"], 2**29)}
        return RunningSums(sums.record | {"length": doubled})

    def _next_units(self, sums: RunningSums, limit: int) -> tuple[range, int]:
        """The units of the next chunk, and how many make one call."""
        n_workers = count_workers(self.study.devices) * jax.process_count()
        last = self.study.n_samples - 1
        size = limit * jax.process_count()
        if sums.noise == "grouped":  # samples are added in order, and so by whole deals
            first = sums.count // SAMPLES_PER_PACKED_BLOCK * WORD
            needed = max(LEAST_RUNS, 1 + int(word_of(last - np.arange(min(last + 1, WORD))).max()))
            size = min(
                needed, WORD * even_split(ceil_div(needed, WORD), size // SAMPLES_PER_PACKED_BLOCK)
            )
        else:
            needed = max(LEAST_RUNS, self.study.n_samples)
            first = sums.count if sums.count < self.study.n_samples else _count_runs(sums)
            size = even_split(needed, size)
        stop, running = min(first + size, needed), sums.running
        if running is not None and running.units.start == first:
            is_whole = sums.noise != "grouped" or running.units.stop % WORD == 0
            stop = min(running.units.stop, needed) if is_whole else stop
        return range(first, stop), ceil_div(size, n_workers)

    def _added(
        self, sums: RunningSums, units: range, values: Values, history: Values
    ) -> tuple[RunningSums, RunningSums | None]:
        """The tally with a finished chunk, and its longer successor if a test failed on the way."""
        sums, longer = dataclasses.replace(sums, running=None), None
        evidence = evidence_from(history)
        while (done := _count_runs(sums)) < units.stop:
            test_at = max(_FIRST_TEST, 1 << done.bit_length())
            part = slice(done - units.start, min(test_at, units.stop) - units.start)
            tested = (sums.evidence or SampleSums()).add(
                {name: x[part] for name, x in evidence.items()}
            )
            sums = dataclasses.replace(sums, evidence=tested)
            longer = longer or (self._lengthened(sums) if tested.count == test_at else None)
        is_packed = sums.noise == "grouped"
        stop = ceil_div(units.stop, WORD) * SAMPLES_PER_PACKED_BLOCK if is_packed else units.stop
        samples = np.arange(sums.count, min(stop, self.study.n_samples))
        places = samples - units.start
        if is_packed:
            places = WORD * (word_of(samples) - units.start) + place_in_word(samples)
        if len(samples):
            sums = sums.add({name: x[places] for name, x in values.items()})
        return sums, longer

    def _run_chunk(self, shown: RunningSums, limit: int) -> Iterator[Progress]:
        """Run the next chunk, segment by segment. The last report holds its results."""
        sums, every = shown.longer or shown, self.study.checkpoint_every
        options = dataclasses.replace(self.options, **sums.record["length"])
        route = sampling_route(self.study, self.wanted, options, target_for_totals=False)
        (units, call_size), n_sweeps = self._next_units(sums, limit), route.n_sweeps
        chunk = OverlapChunk(self.study, self.wanted, route, units, call_size)
        if sums.running is not None and sums.running.time < n_sweeps:
            chunk.restore(sums.running)
        n_new = min(len(units) * self._per_unit, self.study.n_samples - sums.count)
        label, due = f"{n_sweeps} sweeps", -math.inf
        while chunk.time < n_sweeps:
            chunk.advance()
            is_unfinished = chunk.time < n_sweeps
            if every is not None and is_unfinished and on_any_process(time.monotonic() >= due):
                shown = _shown(shown, dataclasses.replace(sums, running=chunk.snapshot()))
                due = time.monotonic() + min(every, _SNAPSHOT_SECONDS)
            yield Progress(shown, sums.count + n_new * chunk.time // n_sweeps, label)
        sums, longer = self._added(sums, units, *chunk.finish())
        shown = _shown(shown, sums)
        shown = shown if longer is None else dataclasses.replace(shown, longer=longer)
        yield Progress(shown, sums.count, label)

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        while True:
            latest = sums.longer or sums
            if latest.count < self.study.n_samples or _count_runs(latest) < LEAST_RUNS:
                for step in self._run_chunk(sums, limit):
                    sums = step.sums
                    yield step
            elif (longer := self._lengthened(latest)) is not None:
                sums = dataclasses.replace(latest, longer=longer)
                yield Progress(sums, 0)
            else:
                return


def _count_runs(sums: RunningSums) -> int:
    return sums.evidence.count if sums.evidence else 0


def _shown(earlier: RunningSums, latest: RunningSums) -> RunningSums:
    """Longer runs replace the shorter ones only when they have caught up, so nothing is lost."""
    return latest if latest.count >= earlier.count else dataclasses.replace(earlier, longer=latest)
