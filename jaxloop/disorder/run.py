"""Take a run through its samples: from a checkpoint on, in step with the other processes."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder import settings
from jaxloop.disorder.checkpoints import Checkpoint, CheckpointWriter
from jaxloop.disorder.chunks import Chunk
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sums import Values
from jaxloop.errors import InputError
from jaxloop.numerics.batching import tuning
from jaxloop.text.progress import progress_bar


class Course(NamedTuple):
    n_samples: int
    store: Checkpoint | None
    stored: RunningSums | None
    checkpoint_every: float
    progress: bool | None

    def follow(self, run: Any, record: dict[str, Any], limit: int) -> RunningSums:
        """`run.complete` solves the samples that are left, at most `limit` at a time."""
        tally = RunningSums(record)
        if self.stored is not None:
            tally = _resumed(self.store, self.stored, record, self.n_samples)
        limit, leads = _agree_on_chunk_size(tally.count, limit), jax.process_index() == 0
        keeper = CheckpointWriter(tally, self.store, self.checkpoint_every, writes=leads)
        bar = progress_bar(self.progress if leads else False, self.n_samples, "sample", tally.count)
        with bar, keeper.saving_on_exit():
            run.complete(keeper, limit, bar)
        return keeper.tally


def _resumed(store: Any, tally: RunningSums, record: dict[str, Any], n_samples: int) -> RunningSums:
    settings.check_continues(store.path, tally.record, record)
    if tally.count > n_samples:
        raise InputError(
            f"The checkpoint {store.path} holds {tally.count} samples, more than the {n_samples} "
            "asked for. Ask for at least as many, or open it with jl.Averages.load."
        )
    # An older file gains the fingerprints that it lacks.
    prints = record["fingerprints"] | tally.record["fingerprints"]
    return dataclasses.replace(tally, record=tally.record | {"fingerprints": prints})


def _agree_on_chunk_size(count: int, limit: int) -> int:
    """The chunk size that all processes use."""
    if jax.process_count() == 1:
        return limit
    counts, limits, devices = process_allgather(
        np.array([count, limit, jax.local_device_count()], np.int32)
    ).T
    if len(set(counts)) > 1 or len(set(devices)) > 1:
        raise InputError(
            "The processes see different checkpoints or numbers of devices. "
            "Put the checkpoint on a shared file system, and give each process as many devices."
        )
    return int(limits.min())


def _gathered(chunk: Chunk, results: list[Any]) -> Values:
    """All processes get the values of the wanted samples."""
    # Unlike the transfer, this wait lets signals through.
    parts = jax.device_get(jax.block_until_ready(results))
    if jax.process_count() > 1:
        parts = [process_allgather(arrays, tiled=True) for arrays in parts]
    return jax.tree.map(lambda *x: np.concatenate(x)[chunk.wanted], *parts)


def solve_chunks(
    chunks: Iterable[Chunk],
    solve_samples: Callable[[np.ndarray], Any],
    keeper: CheckpointWriter,
    bar: Any,
) -> None:
    """Each process solves its share. While an accelerator runs a chunk, the host draws the next."""
    started: deque[tuple[Chunk, list[Any]]] = deque()

    def finish_until(n_left: int) -> None:
        while len(started) > n_left:
            chunk, results = started.popleft()
            keeper.keep(keeper.tally.add(_gathered(chunk, results)))
            bar.update(len(chunk.wanted))

    for chunk in chunks:
        started.append(
            (chunk, [solve_samples(call[jax.process_index()])[0] for call in chunk.calls])
        )
        finish_until(1 if tuning().is_accelerator else 0)
    finish_until(0)
