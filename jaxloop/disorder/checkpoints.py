"""When a checkpoint is written: at intervals, at the end, and before the process is terminated."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.errors import StorageError
from jaxloop.paths import PathLike, as_path, exclusive_use


class Checkpoint:
    """Where a sums is stored. A study of several sizes has a kind of its own."""

    def __init__(self, path: PathLike) -> None:
        self.path = path

    def load(self) -> RunningSums | None:
        return RunningSums.load(self.path) if as_path(self.path).exists() else None

    def save(self, sums: RunningSums) -> None:
        sums.save(self.path)


def on_any_process(flag: bool) -> bool:
    """Tell whether `flag` is true on at least one JAX process. All processes must call this."""
    return flag if jax.process_count() == 1 else bool(process_allgather(np.array(flag)).any())


@contextlib.contextmanager
def open_checkpoint(given: PathLike | Checkpoint | None) -> Iterator[Checkpoint | None]:
    """Reserve a checkpoint for this job. One that is a `Checkpoint` already is its maker's care."""
    if given is None or isinstance(given, Checkpoint):
        yield given
        return
    with (
        exclusive_use(given)
        if jax.process_index() == 0
        else contextlib.nullcontext(True) as is_free
    ):
        if on_any_process(not is_free):
            raise StorageError(
                f"Another job is using the checkpoint {given}. It is untouched. "
                "Wait for that job, or give each job a path of its own."
            )
        yield Checkpoint(given)


class CheckpointWriter:
    """Holds the latest sums, and writes it to the checkpoint, if there is one."""

    def __init__(
        self, sums: RunningSums, checkpoint: Checkpoint | None, every: float, writes: bool
    ) -> None:
        """Of several processes, only one `writes`."""
        self.sums, self.checkpoint, self.every, self._writes = sums, checkpoint, every, writes
        # The first chunk is saved at once, so that a bad path shows early.
        self._saved, self._due = sums, -math.inf
        self._is_saving = self._is_terminated = False

    def keep(self, sums: RunningSums) -> None:
        self.sums = sums
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.checkpoint is None or not self._writes or self._saved is self.sums:
            return
        self._is_saving, self._saved = True, self.sums
        try:
            self.checkpoint.save(self._saved)
        finally:
            self._is_saving, self._due = False, time.monotonic() + self.every
            if self._is_terminated:
                self._is_terminated = False
                signal.raise_signal(signal.SIGTERM)

    @contextlib.contextmanager
    def saving_on_exit(self) -> Iterator[None]:
        """Also on SIGTERM, which then takes its usual course. `jax.distributed` would ignore it."""
        usual = signal.getsignal(signal.SIGTERM)
        is_needed = self.checkpoint is not None or jax.process_count() > 1
        is_possible = threading.current_thread() is threading.main_thread()
        listens = is_needed and is_possible and usual not in (signal.SIG_IGN, None)

        def save_first(number: int, frame: Any) -> None:
            if self._is_saving:
                self._is_terminated = True
                return
            try:
                self.save()
            finally:
                if not callable(usual):
                    signal.signal(number, signal.SIG_DFL)
                    signal.raise_signal(number)
                    raise SystemExit(128 + number)  # a container's first process outlives that
            usual(number, frame)

        if listens:
            signal.signal(signal.SIGTERM, save_first)
        try:
            yield
        finally:
            try:
                self.save()
            finally:
                if listens:
                    signal.signal(signal.SIGTERM, usual)
