"""When a checkpoint is written: at intervals, at the end, and before the process is terminated."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.paths import PathLike, as_path


class Checkpoint:
    """Where a tally is stored. A study of several sizes has a kind of its own."""

    def __init__(self, path: PathLike) -> None:
        self.path = path

    def load(self) -> RunningSums | None:
        return RunningSums.load(self.path) if as_path(self.path).exists() else None

    def save(self, tally: RunningSums) -> None:
        tally.save(self.path)


def as_checkpoint(given: PathLike | Checkpoint | None) -> Checkpoint | None:
    return given if given is None or isinstance(given, Checkpoint) else Checkpoint(given)


class CheckpointWriter:
    """Holds the latest tally, and writes it to the checkpoint, if there is one."""

    def __init__(
        self, tally: RunningSums, checkpoint: Checkpoint | None, every: float, writes: bool
    ) -> None:
        """Of several processes, only one `writes`."""
        self.tally, self.checkpoint, self.every, self._writes = tally, checkpoint, every, writes
        # The first chunk is saved at once, so that a bad path shows early.
        self._saved, self._due = tally, -math.inf
        self._is_saving = self._is_terminated = False

    def keep(self, tally: RunningSums) -> None:
        self.tally = tally
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.checkpoint is None or not self._writes or self._saved is self.tally:
            return
        self._is_saving, self._saved = True, self.tally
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
