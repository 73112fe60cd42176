"""One chunk of a run with overlaps, shared between the threads, devices and processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.chunks import count_workers, samples_of_words
from jaxloop.disorder.job import Study
from jaxloop.disorder.jobs import overlap_programs
from jaxloop.disorder.jobs.old_chains import is_from_version_3, upgraded
from jaxloop.disorder.jobs.overlap_programs import Call
from jaxloop.disorder.jobs.samplers import gaussian_couplings
from jaxloop.disorder.running_sums import UnfinishedChains
from jaxloop.disorder.sums import Values
from jaxloop.disorder.wanted import Wanted
from jaxloop.engine.problem import problem_of
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.sampler import samples_together
from jaxloop.numerics.batching import padded_groups
from jaxloop.numerics.threads import map_in_threads
from jaxloop.request import checked_request
from jaxloop.sampling.driver import ChainState


class OverlapChunk:
    """The chains of some units. Each process runs equally many calls of `call_size` units."""

    def __init__(
        self, study: Study, wanted: Wanted, route: Route, units: range, call_size: int
    ) -> None:
        self.study, self.wanted, self.route, self.units, self.time = study, wanted, route, units, 0
        places = padded_groups(len(units), call_size * jax.process_count())
        self._places = places.reshape(jax.process_count(), -1, call_size)[jax.process_index()]
        self._calls = [self._call(k) for k in range(len(self._places))]
        self._states: list[ChainState] = self._each(overlap_programs.start)

    def _on_device(self, number: int, arrays: Any) -> Any:
        return jax.device_put(arrays, self.study.devices[number % len(self.study.devices)])

    def _call(self, number: int) -> Call:
        study, indices = self.study, self.units.start + self._places[number]
        if samples_together(self.route.kernel) > 1:
            indices = samples_of_words(indices).ravel()
        models = study.source(study.seed, indices)[0]
        problem = problem_of(models, checked_request(models, study.beta), self.route, (), indices)
        return self._on_device(number, Call(problem, gaussian_couplings(study.ensemble)))

    def _each(self, step: Callable[..., Any], *per_call: list[Any]) -> list[Any]:
        inputs = zip(self._calls, *per_call, strict=True)
        return map_in_threads(
            lambda x: step(self.wanted, *x), inputs, count_workers(self.study.devices)
        )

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
            schedule = jax.device_get(self.route.constants)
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
        per_unit = samples_together(self.route.kernel)
        return self._gathered(list(values), per_unit), self._gathered(list(history))


def _named_leaves(state: ChainState) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _forms(leaves: dict[str, Any]) -> dict[str, tuple]:
    return {name: (leaf.shape[1:], leaf.dtype) for name, leaf in leaves.items()}
