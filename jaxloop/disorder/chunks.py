"""Which samples are solved together."""

import os
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxloop.engine.problem import effort_of
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.batching import ceil_div, even_split, padded_groups, tuning
from jaxloop.numerics.threads import count_cores
from jaxloop.sampling.kernels.packed import WORD

_BYTES_PER_TERM = 48  # for each spin and edge of an instance: inputs, moments and their copies
_HOST_BYTES = 2**26  # larger chunks are no faster on a CPU
_BLOCKS_PER_CHUNK = 32  # keeps the progress and the checkpoints of slow methods frequent
_HOST_TERMS = 2**21  # the spins and edges that the host sets up in a second or two
_TERMS_PER_GRAPH = 1024  # its fixed cost
# Packed samples are dealt out to this many words in turn. The samples of a word share their
# noise, so this way even a short run has enough independent groups for its errors.
_WORDS_IN_TURN = 32
SAMPLES_PER_PACKED_BLOCK = _WORDS_IN_TURN * WORD


class Chunk(NamedTuple):
    """Calls have one size, so they compile once. They may solve samples that are not wanted."""

    calls: Int[np.ndarray, "calls processes size"]  # the indices of the samples
    wanted: Int[np.ndarray, " n"]  # where the next n samples of the run stand among all these


def count_workers(devices: Sequence[jax.Device]) -> int:
    """Count the threads that keep these devices busy: one for each, or each core of a lone CPU."""
    return count_cores() if len(devices) == 1 else len(devices)


def host_limit(graph: Graph | GraphStack, n_devices: int) -> int:
    """The host draws random graphs one by one, and no checkpoint is written until it is done."""
    if isinstance(graph, Graph):
        return sys.maxsize
    return n_devices * max(1, _HOST_TERMS // (graph.n_spins + graph.n_edges + _TERMS_PER_GRAPH))


def device_limit(
    graph: Graph | GraphStack,
    n_betas: int,
    route: Route,
    devices: Sequence[jax.Device],
    n_solves: int,
) -> int:
    """Count the samples that fit one call, if each instance takes as long as `n_solves` solves."""
    kernel = route.kernel
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 8 * _HOST_BYTES) // 8
    if devices[0].platform == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = min(_HOST_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 16)
    by_memory = memory // (_BYTES_PER_TERM * (graph.n_spins + graph.n_edges))
    by_time = _BLOCKS_PER_CHUNK * tuning().block_floats // effort_of(graph, route)
    by_time //= n_solves
    if not isinstance(kernel, Sampler):
        return len(devices) * max(1, min(by_memory, by_time) // n_betas)
    # However long the runs, a call must fill the device.
    filling = kernel.units_that_fill(graph) * kernel.design.n_samples * count_workers(devices)
    by_memory //= 1 if kernel.design.totals_only else n_betas
    return max(filling, len(devices) * min(by_memory, by_time // n_betas))


def word_of(samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return samples // SAMPLES_PER_PACKED_BLOCK * _WORDS_IN_TURN + samples % _WORDS_IN_TURN


def place_in_word(samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return samples % SAMPLES_PER_PACKED_BLOCK // _WORDS_IN_TURN


def samples_of_words(words: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n 32"]:
    firsts = words // _WORDS_IN_TURN * SAMPLES_PER_PACKED_BLOCK + words % _WORDS_IN_TURN
    return firsts[:, None] + _WORDS_IN_TURN * np.arange(WORD)


def _call_size(count: int, limit: int, n_devices: int, n_processes: int) -> int:
    return n_devices * ceil_div(even_split(ceil_div(count, n_processes), limit), n_devices)


def plain_chunks(samples: range, limit: int, n_devices: int, n_processes: int) -> Iterator[Chunk]:
    step = n_processes * _call_size(len(samples), limit, n_devices, n_processes)
    for low in samples[::step]:
        calls = (low + np.arange(step)).reshape(1, n_processes, -1)
        yield Chunk(calls, np.arange(min(step, samples.stop - low)))


def packed_chunks(samples: range, limit: int, n_devices: int, n_processes: int) -> Iterator[Chunk]:
    """Words are always solved whole, so that a sample has the same company in every run."""
    span = SAMPLES_PER_PACKED_BLOCK * max(1, limit * n_processes // SAMPLES_PER_PACKED_BLOCK)
    most_words = min(
        len(samples),
        span // WORD,
        _WORDS_IN_TURN * ceil_div(len(samples), SAMPLES_PER_PACKED_BLOCK),
    )
    step = n_processes * _call_size(most_words, limit // WORD, n_devices, n_processes)
    for low in range(
        samples.start // SAMPLES_PER_PACKED_BLOCK * SAMPLES_PER_PACKED_BLOCK, samples.stop, span
    ):
        wanted = np.arange(max(low, samples.start), min(low + span, samples.stop))
        words, places = np.unique(word_of(wanted), return_inverse=True)
        words = words[padded_groups(len(words), step).ravel()]
        calls = samples_of_words(words).reshape(len(words) // step, n_processes, -1)
        yield Chunk(calls, WORD * places + place_in_word(wanted))
