"""How the samples of an average are cut into chunks, and how large a chunk may be."""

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
from jaxloop.numerics.batching import ceil_div, even_split, padded_groups
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.threads import count_cores
from jaxloop.sampling.kernels.packed import WORD

_BYTES_PER_TERM = 48  # for each spin and edge of an instance: inputs, moments and their copies
_HOST_BYTES = 2**26  # larger chunks are no faster on a CPU
_BLOCKS_PER_CHUNK = 32  # keeps the progress and the checkpoints of slow methods frequent
_HOST_TERMS = 2**21  # the spins and edges that the host sets up in a second or two
_TERMS_PER_GRAPH = 1024  # the fixed cost of setting up one graph, counted in spins and edges
# Monte Carlo on +-J models packs 32 samples into the bits of a word, where they share their noise.
# Consecutive samples go to different words, this many in turn, so that even a short run has enough
# independent groups for its errors. A packed block is the samples that fill those words.
_WORDS_IN_TURN = 32
SAMPLES_PER_PACKED_BLOCK = _WORDS_IN_TURN * WORD


class Chunk(NamedTuple):
    """The samples that are solved together, arranged as calls for each process.

    All calls have one size, so they compile once. They may therefore include samples whose results
    are dropped.
    """

    calls: Int[np.ndarray, "calls processes size"]  # the indices of the samples
    wanted: Int[np.ndarray, " n"]  # the positions in `calls.ravel()` of the run's next n samples


def count_workers(devices: Sequence[jax.Device]) -> int:
    """Count the threads that keep these devices busy: one for each, or each core of a lone CPU."""
    return count_cores() if len(devices) == 1 else len(devices)


def host_limit(graph: Graph | GraphStack, n_devices: int) -> int:
    """Give the most samples in a chunk whose random graphs the host can draw in a few seconds.

    It draws them one by one, and writes no checkpoint meanwhile. A fixed `Graph` has no limit.
    """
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
    """Give the most samples that one call should solve, by the devices' memory and by its time.

    Each instance is taken to last as long as `n_solves` solves by `route`.
    """
    kernel = route.kernel
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 8 * _HOST_BYTES) // 8
    if devices[0].platform == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = min(_HOST_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 16)
    by_memory = memory // (_BYTES_PER_TERM * (graph.n_spins + graph.n_edges))
    by_time = _BLOCKS_PER_CHUNK * tuning().block_floats // effort_of(graph, route)
    by_time //= n_solves
    if not isinstance(kernel, Sampler):
        return len(devices) * max(1, min(by_memory, by_time) // n_betas)
    # However long Monte Carlo runs, a call needs enough samples to keep the devices busy.
    filling = kernel.max_group_size(graph) * kernel.design.n_samples * count_workers(devices)
    by_memory //= 1 if kernel.design.totals_only else n_betas
    return max(filling, len(devices) * min(by_memory, by_time // n_betas))


def word_of(samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Give the index of the 32-bit word into which each of these samples is packed.

    Within a packed block of 1,024 samples, consecutive samples go to its 32 words in turn.
    """
    return samples // SAMPLES_PER_PACKED_BLOCK * _WORDS_IN_TURN + samples % _WORDS_IN_TURN


def place_in_word(samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Give the bit, from 0 to 31, that each of these samples takes in its packed word."""
    return samples % SAMPLES_PER_PACKED_BLOCK // _WORDS_IN_TURN


def samples_of_words(words: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n 32"]:
    """Give the indices of the 32 samples that are packed into each of these words."""
    firsts = words // _WORDS_IN_TURN * SAMPLES_PER_PACKED_BLOCK + words % _WORDS_IN_TURN
    return firsts[:, None] + _WORDS_IN_TURN * np.arange(WORD)


def _call_size(count: int, limit: int, n_devices: int, n_processes: int) -> int:
    """Give the size of one process's calls, if `count` items are split evenly into calls.

    The size is at most `limit`, before it is rounded up to a multiple of `n_devices`.
    """
    return n_devices * ceil_div(even_split(ceil_div(count, n_processes), limit), n_devices)


def plain_chunks(samples: range, limit: int, n_devices: int, n_processes: int) -> Iterator[Chunk]:
    """Cut `samples` into equal chunks of consecutive samples, with one call for each process.

    A call has about `limit` samples at most. The last chunk is filled up with later samples.
    """
    step = n_processes * _call_size(len(samples), limit, n_devices, n_processes)
    for low in samples[::step]:
        calls = (low + np.arange(step)).reshape(1, n_processes, -1)
        yield Chunk(calls, np.arange(min(step, samples.stop - low)))


def aligned_chunks(
    samples: range, stride: int, size: int, n_calls: int, n_processes: int
) -> Iterator[Chunk]:
    """Cut `samples` into calls of `size` samples that begin at the multiples of `stride`.

    Each process has up to `n_calls` calls in a chunk. The call at sample 0 is a chunk of its own.
    """
    low = samples.start // stride * stride
    while low < samples.stop:
        count = min(n_calls if low else 1, ceil_div(samples.stop - low, stride * n_processes))
        firsts = low + stride * np.arange(count * n_processes).reshape(count, n_processes, 1)
        calls = firsts + np.arange(size)
        yield Chunk(calls, np.flatnonzero((samples.start <= calls) & (calls < samples.stop)))
        low += stride * firsts.size


def packed_chunks(samples: range, limit: int, n_devices: int, n_processes: int) -> Iterator[Chunk]:
    """Cut `samples` into chunks whose calls hold whole words of 32 packed samples.

    A sample then shares its word, and so its noise, with the same samples in every run. A call has
    about `limit` samples at most.
    """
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
