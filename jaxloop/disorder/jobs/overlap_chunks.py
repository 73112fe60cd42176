"""One chunk of a run with overlaps, shared between the threads, devices and processes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.chunks import samples_of_words
from jaxloop.disorder.jobs import overlap_programs
from jaxloop.disorder.jobs.old_chains import is_from_version_3, upgraded
from jaxloop.disorder.jobs.overlap_programs import Call
from jaxloop.disorder.running_sums import UnfinishedChains
from jaxloop.disorder.sources import Source
from jaxloop.disorder.sums import Values
from jaxloop.disorder.wanted import Wanted
from jaxloop.engine.problem import problem_of
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.seeds import Seed
from jaxloop.numerics.threads import count_cores, map_in_threads
from jaxloop.request import checked_request
from jaxloop.sampling.driver import ChainState


@dataclasses.dataclass(frozen=True)
class Job:
    """What all chunks of a run share."""

    source: Source
    seed: Seed
    beta: Any
    wanted: Wanted
    gaussian: tuple[float, float] | None  # the couplings' mean and variance
    devices: tuple[Any, ...]

    @property
    def workers(self) -> tuple[Any, ...]:
        """The device of each thread."""
        return self.devices * (count_cores() if len(self.devices) == 1 else 1)


class ReplicaChunk:
    """Each process takes as many calls, of `call_size` units each. The last unit pads them."""

    def __init__(self, job: Job, sampler: Sampler, units: range, call_size: int) -> None:
        self.job, self.units, self.time = job, units, 0
        n_calls = ceil_div(len(units), call_size * jax.process_count())
        places = jax.process_index() * n_calls * call_size + np.arange(n_calls * call_size)
        self._places = np.minimum(places, len(units) - 1).reshape(n_calls, call_size)
        self._calls = [self._call(sampler, k) for k in range(n_calls)]
        self._states: list[ChainState] = self._each(overlap_programs.start)

    def _on_device(self, number: int, arrays: Any) -> Any:
        return jax.device_put(arrays, self.job.devices[number % len(self.job.devices)])

    def _call(self, sampler: Sampler, number: int) -> Call:
        job, indices = self.job, self.units.start + self._places[number]
        if sampler.samples_together > 1:
            indices = samples_of_words(indices).ravel()
        models = job.source(job.seed, indices)[0]
        problem = problem_of(models, checked_request(models, job.beta), sampler, (), indices)
        gaussian = job.gaussian and np.array(job.gaussian, float_dtype())
        return self._on_device(number, Call(problem, gaussian))  # type: ignore[arg-type]

    def _each(self, step: Callable[..., Any], *per_call: list[Any]) -> list[Any]:
        inputs = zip(self._calls, *per_call, strict=True)
        return map_in_threads(lambda x: step(self.job.wanted, *x), inputs, len(self.job.workers))

    def _gathered(self, parts: list[Any], per_unit: int = 1) -> Any:
        """On the host of every process, without the padding."""
        own = jax.tree.map(lambda *x: np.concatenate(x), *jax.device_get(parts))
        whole = process_allgather(own, tiled=True) if jax.process_count() > 1 else own
        return jax.tree.map(lambda x: x[: per_unit * len(self.units)], whole)

    def advance(self) -> None:
        """Run the next segment."""
        now = [np.int32(self.time)] * len(self._calls)
        states, times = zip(*self._each(overlap_programs.advance, self._states, now), strict=True)
        self._states, self.time = list(states), int(times[0])

    def snapshot(self) -> UnfinishedChains:
        return UnfinishedChains(self.units, self.time, _named_leaves(self._gathered(self._states)))

    def restore(self, running: UnfinishedChains) -> None:
        """If these are other chains, or have another form, the chunk begins anew."""
        own, stored = _named_leaves(self._states[0]), running.leaves
        if is_from_version_3(stored):
            schedule = jax.device_get(self._calls[0].problem.constants)
            stored = upgraded(stored, own, schedule)
        is_held = running.units[: len(self.units)] == self.units
        if is_held and _forms(own) == _forms(stored):
            structure = jax.tree.structure(self._states[0])
            self._states = [
                self._on_device(k, jax.tree.unflatten(structure, [stored[x][places] for x in own]))
                for k, places in enumerate(self._places)
            ]
            self.time = running.time

    def finish(self) -> tuple[Values, Values]:
        """The values of all samples, unit by unit, and the history of each unit."""
        values, history = zip(*self._each(overlap_programs.finish, self._states), strict=True)
        per_unit = self._calls[0].problem.method.samples_together
        return self._gathered(list(values), per_unit), self._gathered(list(history))


def _named_leaves(state: ChainState) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _forms(leaves: dict[str, Any]) -> dict[str, tuple]:
    return {name: (leaf.shape[1:], leaf.dtype) for name, leaf in leaves.items()}
