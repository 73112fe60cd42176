"""When a checkpoint is written: at intervals, at the end, and before the process is terminated."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from jaxloop.disorder.tally import Tally
from jaxloop.io.files import PathLike


class Keeper:
    """Holds the latest tally, and writes it to `path`, if there is one."""

    def __init__(self, tally: Tally, path: PathLike | None, every: float) -> None:
        self.tally, self.path, self.every = tally, path, every
        # The first chunk is saved at once, so that a bad path shows early.
        self._saved, self._due = tally, -math.inf
        self._is_saving = self._is_terminated = False

    def keep(self, tally: Tally) -> None:
        self.tally = tally
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.path is None or self._saved is self.tally:
            return
        self._is_saving, self._saved = True, self.tally
        try:
            self._saved.save(self.path)
        finally:
            self._is_saving, self._due = False, time.monotonic() + self.every
            if self._is_terminated:
                self._is_terminated = False
                signal.raise_signal(signal.SIGTERM)

    @contextlib.contextmanager
    def saving_on_exit(self) -> Iterator[None]:
        """Also on SIGTERM, which then takes its usual course. `jax.distributed` would ignore it."""
        usual = signal.getsignal(signal.SIGTERM)
        is_needed = self.path is not None or jax.process_count() > 1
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
