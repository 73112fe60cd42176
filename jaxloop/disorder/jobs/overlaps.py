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
from jaxloop.disorder.equilibration import MIN_CHAIN_SETS, with_tested_differences
from jaxloop.disorder.fingerprints import spin_observable_fingerprints
from jaxloop.disorder.job import Description, Json, Progress, Study
from jaxloop.disorder.jobs.overlap_chunks import OverlapChunk
from jaxloop.disorder.jobs.samplers import (
    check_can_sample_overlaps,
    options_for_overlaps,
    sampling_route,
)
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.spin_observables import check_spin_observables
from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.disorder.wanted import Wanted
from jaxloop.methods.base import Method
from jaxloop.methods.sampling.sampler import Sampler, samples_per_chain_set
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.sampling.kernels.packed import WORD

_FIRST_TEST = 32  # equilibrium is tested at this many chain sets, and at each doubling of them
_SNAPSHOT_SECONDS = 10.0  # SIGTERM loses at most this much work, and one segment


class OverlapJob:
    """The `Job` that samples two replicas. Its chunks take many steps, and can be stored half done.

    It counts in chain sets, which have independent noise: the chains of a single sample, or of a
    word of 32 packed samples.
    """

    name = "mc"

    def __init__(
        self, study: Study, asked: Method, wanted: Wanted, max_sweeps: int | None, stability: bool
    ) -> None:
        """Check that overlaps can be sampled, and fit Monte Carlo's first run to the study."""
        check_can_sample_overlaps(study, wanted)
        if wanted.spin_observables:
            check_spin_observables(wanted.spin_observables, study.first)
        self.study, self.wanted, self.stability = study, wanted, stability
        self.observables: Sequence[str] = wanted.names
        self.options, self.max_sweeps = options_for_overlaps(asked, max_sweeps)
        # Longer runs differ from the first only in their schedule.
        self._first_route = sampling_route(study, wanted, self.options, target_for_totals=False)
        self._samples_per_set = samples_per_chain_set(self._first_route.kernel)

    def describe(self) -> Description:
        """Give the sampler's options, the kind of noise and the run length, for the checkpoint."""
        notes: dict[str, Json] = {
            "noise": "grouped" if self._samples_per_set > 1 else "independent",
            "length": {"sweeps": int(self.options.sweeps), "burn_in": int(self.options.burn_in)},
        }
        first, functions = self.study.first, self.wanted.spin_observables
        if self.wanted.overlaps:
            notes["overlaps"] = settings.describe_models(first, self.wanted.waves)
        fingerprints = spin_observable_fingerprints(functions, first) if functions else {}
        return Description(self._first_route.method, self.stability, fingerprints, notes)

    def chunk_limit(self) -> int:
        """Give the most samples in a chunk: enough to fill the devices, and for the first test."""
        sampler = self._first_route.kernel
        graph, devices = self.study.first.graph, self.study.devices
        assert isinstance(sampler, Sampler)
        filling = sampler.max_group_size(graph) * count_workers(devices)
        drawn = host_limit(graph, len(devices)) // self._samples_per_set
        return self._samples_per_set * max(_FIRST_TEST, min(filling, drawn))

    def warnings(self, sums: RunningSums) -> list[str]:
        """List no warnings: the one about equilibrium is common to all averages."""
        return []

    def _sums_for_longer_runs(self, sums: RunningSums) -> RunningSums | None:
        """Give empty sums for runs twice as long, if `sums` fails the tests of equilibrium.

        Gives None if it passes or has no evidence yet, if the energy is not finite, or if longer
        runs would exceed `max_sweeps`.
        """
        length, verdict = sums.record["length"], sums.equilibration()
        if verdict is None or 2 * length["sweeps"] > self.max_sweeps:
            return None
        if verdict.passed.all() or not np.isfinite(verdict.mean["energy"]).all():
            return None
        doubled = {"sweeps": 2 * length["sweeps"], "burn_in": min(2 * length["burn_in"], 2**29)}
        return RunningSums(sums.record | {"length": doubled})

    def _next_chain_sets(self, sums: RunningSums, limit: int) -> tuple[range, int]:
        """Choose the next chunk: (the indices of its chain sets, how many of them make one call).

        `limit` is the most samples for one process. A chunk that a checkpoint holds half done keeps
        its end, where it can.
        """
        n_workers = count_workers(self.study.devices) * jax.process_count()
        last_sample = self.study.n_samples - 1
        size = limit * jax.process_count()
        if sums.noise == "grouped":  # samples are added in order, and so by whole packed blocks
            first = sums.count // SAMPLES_PER_PACKED_BLOCK * WORD
            last_word = int(word_of(last_sample - np.arange(min(last_sample + 1, WORD))).max())
            needed = max(MIN_CHAIN_SETS, 1 + last_word)
            size = min(
                needed, WORD * even_split(ceil_div(needed, WORD), size // SAMPLES_PER_PACKED_BLOCK)
            )
        else:
            needed = max(MIN_CHAIN_SETS, self.study.n_samples)
            first = sums.count if sums.count < self.study.n_samples else _count_chain_sets(sums)
            size = even_split(needed, size)
        stop, running = min(first + size, needed), sums.running
        if running is not None and running.units.start == first:
            is_whole = sums.noise != "grouped" or running.units.stop % WORD == 0
            stop = min(running.units.stop, needed) if is_whole else stop
        return range(first, stop), ceil_div(size, n_workers)

    def _add_chunk(
        self, sums: RunningSums, chain_sets: range, values: Values, history: Values
    ) -> tuple[RunningSums, RunningSums | None]:
        """Add a finished chunk's samples and evidence of equilibrium to `sums`.

        Returns (the new sums, empty sums for longer runs). The second is None unless a test of
        equilibrium failed on the way, and longer runs are allowed.
        """
        sums, longer = dataclasses.replace(sums, running=None), None
        evidence = with_tested_differences(history)
        while (done := _count_chain_sets(sums)) < chain_sets.stop:
            test_at = max(_FIRST_TEST, 1 << done.bit_length())
            part = slice(done - chain_sets.start, min(test_at, chain_sets.stop) - chain_sets.start)
            tested = (sums.evidence or SampleSums()).add(
                {name: x[part] for name, x in evidence.items()}
            )
            sums = dataclasses.replace(sums, evidence=tested)
            if longer is None and tested.count == test_at:
                longer = self._sums_for_longer_runs(sums)
        is_packed = sums.noise == "grouped"
        stop = chain_sets.stop
        if is_packed:
            stop = ceil_div(stop, WORD) * SAMPLES_PER_PACKED_BLOCK
        samples = np.arange(sums.count, min(stop, self.study.n_samples))
        places = samples - chain_sets.start
        if is_packed:
            places = WORD * (word_of(samples) - chain_sets.start) + place_in_word(samples)
        if len(samples):
            sums = sums.add({name: x[places] for name, x in values.items()})
        return sums, longer

    def _run_chunk(self, reported: RunningSums, limit: int) -> Iterator[Progress]:
        """Run the next chunk, and yield a report after each segment. The last has its results.

        The chunk belongs to `reported.longer` if longer runs are under way, and else to `reported`.
        """
        sums, every = reported.longer or reported, self.study.checkpoint_every
        options = dataclasses.replace(self.options, **sums.record["length"])
        route = sampling_route(self.study, self.wanted, options, target_for_totals=False)
        (chain_sets, call_size), n_sweeps = self._next_chain_sets(sums, limit), route.n_sweeps
        chunk = OverlapChunk(self.study, self.wanted, route, chain_sets, call_size)
        if sums.running is not None and sums.running.time < n_sweeps:
            chunk.restore(sums.running)
        n_new = min(len(chain_sets) * self._samples_per_set, self.study.n_samples - sums.count)
        label, due = f"{n_sweeps} sweeps", -math.inf
        while chunk.time < n_sweeps:
            chunk.advance()
            is_unfinished = chunk.time < n_sweeps
            if every is not None and is_unfinished and on_any_process(time.monotonic() >= due):
                with_chains = dataclasses.replace(sums, running=chunk.snapshot())
                reported = _sums_to_report(reported, with_chains)
                due = time.monotonic() + min(every, _SNAPSHOT_SECONDS)
            yield Progress(reported, sums.count + n_new * chunk.time // n_sweeps, label)
        sums, longer = self._add_chunk(sums, chain_sets, *chunk.finish())
        reported = _sums_to_report(reported, sums)
        reported = reported if longer is None else dataclasses.replace(reported, longer=longer)
        yield Progress(reported, sums.count, label)

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        """Run chunks until all samples are done, and yield a report after each segment.

        If the tests of equilibrium fail, all samples begin anew with runs twice as long, up to
        `max_sweeps`.
        """
        while True:
            latest = sums.longer or sums
            if latest.count < self.study.n_samples or _count_chain_sets(latest) < MIN_CHAIN_SETS:
                for step in self._run_chunk(sums, limit):
                    sums = step.sums
                    yield step
            elif (longer := self._sums_for_longer_runs(latest)) is not None:
                sums = dataclasses.replace(latest, longer=longer)
                yield Progress(sums, 0)
            else:
                return


def _count_chain_sets(sums: RunningSums) -> int:
    """Count the finished chain sets in the evidence for the tests of equilibrium."""
    return sums.evidence.count if sums.evidence else 0


def _sums_to_report(earlier: RunningSums, latest: RunningSums) -> RunningSums:
    """Choose the sums to report and store: `latest`, once it has as many samples as `earlier`.

    Until then, give `earlier` with `latest` in its field `longer`. Longer runs thus replace the
    shorter ones only when they have caught up, so an interrupt loses no sample.
    """
    return latest if latest.count >= earlier.count else dataclasses.replace(earlier, longer=latest)
