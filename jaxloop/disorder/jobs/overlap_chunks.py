"""One chunk of a run with overlaps, shared between the threads, devices and processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.chunks import count_workers, samples_of_words
from jaxloop.disorder.job import Study
from jaxloop.disorder.jobs import overlap_programs
from jaxloop.disorder.jobs.old_chains import is_from_version_3, upgrade_chains
from jaxloop.disorder.jobs.overlap_programs import CallInputs
from jaxloop.disorder.jobs.samplers import gaussian_couplings
from jaxloop.disorder.running_sums import UnfinishedChains
from jaxloop.disorder.sums import Values
from jaxloop.disorder.wanted import Wanted
from jaxloop.engine.problem import problem_of
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.sampler import samples_per_chain_set
from jaxloop.numerics.batching import padded_groups
from jaxloop.numerics.threads import map_in_threads
from jaxloop.request import checked_request
from jaxloop.sampling.driver import ChainState


class OverlapChunk:
    """The running Monte Carlo chains of one chunk of an average with overlaps.

    Each process runs equally many calls of `call_size` chain sets. `time` counts the sweeps so far.
    """

    def __init__(
        self, study: Study, wanted: Wanted, route: Route, chain_sets: range, call_size: int
    ) -> None:
        """Draw the samples of the chain sets with these indices, and start their chains."""
        self.study, self.wanted, self.route = study, wanted, route
        self.chain_sets, self.time = chain_sets, 0
        places = padded_groups(len(chain_sets), call_size * jax.process_count())
        self._places = places.reshape(jax.process_count(), -1, call_size)[jax.process_index()]
        self._calls = [self._build_call(k) for k in range(len(self._places))]
        self._states: list[ChainState] = self._run_calls(overlap_programs.start)

    def _on_device(self, number: int, arrays: Any) -> Any:
        """Put `arrays` on the device that runs call `number`. Calls take the devices in turn."""
        return jax.device_put(arrays, self.study.devices[number % len(self.study.devices)])

    def _build_call(self, number: int) -> CallInputs:
        """Draw the samples of this process's call `number`, and put its inputs on its device."""
        study, indices = self.study, self.chain_sets.start + self._places[number]
        if samples_per_chain_set(self.route.kernel) > 1:
            indices = samples_of_words(indices).ravel()
        models = study.source(study.seed, indices)[0]
        problem = problem_of(models, checked_request(models, study.beta), self.route, (), indices)
        return self._on_device(number, CallInputs(problem, gaussian_couplings(study.ensemble)))

    def _run_calls(self, step: Callable[..., Any], *per_call: list[Any]) -> list[Any]:
        """Run a compiled `step` for each call of this process, in threads, and list the results.

        Each list in `per_call` gives `step` one further argument for each call.
        """
        inputs = zip(self._calls, *per_call, strict=True)
        return map_in_threads(
            lambda x: step(self.wanted, *x), inputs, count_workers(self.study.devices)
        )

    def _gather(self, parts: list[Any], rows_per_set: int = 1) -> Any:
        """Join the results of all calls of all processes into NumPy arrays, without the padding.

        Each chain set has `rows_per_set` entries on their first axis. Every process gets the whole.
        """
        own = jax.tree.map(lambda *x: np.concatenate(x), *jax.device_get(parts))
        whole = process_allgather(own, tiled=True) if jax.process_count() > 1 else own
        return jax.tree.map(lambda x: x[: rows_per_set * len(self.chain_sets)], whole)

    def advance(self) -> None:
        """Run all chains through the next segment of their schedule, and update `time`."""
        now = [np.int32(self.time)] * len(self._calls)
        results = self._run_calls(overlap_programs.advance, self._states, now)
        states, times = zip(*results, strict=True)
        self._states, self.time = list(states), int(times[0])

    def snapshot(self) -> UnfinishedChains:
        """Copy the present state of all chains to the host, for a checkpoint."""
        leaves = _named_leaves(self._gather(self._states))
        return UnfinishedChains(self.chain_sets, self.time, leaves)

    def restore(self, running: UnfinishedChains) -> None:
        """Continue from the chains that a checkpoint stored, if they match this chunk.

        If they are other chain sets, or their arrays have other shapes or types, nothing changes,
        and the chunk runs from its start.
        """
        own, stored = _named_leaves(self._states[0]), running.leaves
        if is_from_version_3(stored):
            schedule = jax.device_get(self.route.constants)
            stored = upgrade_chains(stored, own, schedule)
        is_stored = running.units[: len(self.chain_sets)] == self.chain_sets
        if is_stored and _shapes_and_dtypes(own) == _shapes_and_dtypes(stored):
            structure = jax.tree.structure(self._states[0])
            self._states = [
                self._on_device(k, jax.tree.unflatten(structure, [stored[x][places] for x in own]))
                for k, places in enumerate(self._places)
            ]
            self.time = running.time

    def finish(self) -> tuple[Values, Values]:
        """Summarize the finished run as (each sample's values, each chain set's history).

        The samples are ordered by chain set. A history holds the means in each time bin.
        """
        values, history = zip(*self._run_calls(overlap_programs.finish, self._states), strict=True)
        rows_per_set = samples_per_chain_set(self.route.kernel)
        return self._gather(list(values), rows_per_set), self._gather(list(history))


def _named_leaves(state: ChainState) -> dict[str, Any]:
    """Flatten the chains' state into a dict of its arrays, keyed by paths such as ".spins"."""
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _shapes_and_dtypes(leaves: dict[str, Any]) -> dict[str, tuple]:
    """Give (shape, dtype) of each array, without the first axis, which counts the chain sets."""
    return {name: (leaf.shape[1:], leaf.dtype) for name, leaf in leaves.items()}
