"""When a checkpoint is written: at intervals, at the end, and before the process is terminated."""

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.errors import InputError, StorageError
from jaxloop.paths import PathLike, as_path, exclusive_use, remove_lock_files


class Checkpoint:
    """The file in which an average stores its running sums.

    A scan and a study of sizes use a subclass, since their averages share one file.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path

    def load(self) -> RunningSums | None:
        """Read the stored sums, or give None if the file does not exist yet."""
        return RunningSums.load(self.path) if as_path(self.path).exists() else None

    def save(self, sums: RunningSums) -> None:
        """Write the sums to the file, which is replaced atomically."""
        sums.save(self.path)


class PartOfCheckpoint(Checkpoint):
    """The checkpoint of one of several averages, in their common file."""

    def __init__(self, path: PathLike, parts: dict, key: Any, write: Callable[[], None]) -> None:
        """Keep the sums in `parts[key]`. `write` writes the file with all parts."""
        super().__init__(path)
        self._parts, self._key, self._write = parts, key, write

    def load(self) -> RunningSums | None:
        """Give this part's sums, or None if it has none yet."""
        return self._parts.get(self._key)

    def save(self, sums: RunningSums) -> None:
        """Replace this part's sums, and rewrite the file with all parts."""
        self._parts[self._key] = sums
        self._write()


_offer: contextvars.ContextVar[list[Checkpoint] | None] = contextvars.ContextVar(
    "offer", default=None
)


@contextlib.contextmanager
def offering(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Make `checkpoint` that of the first average which is made within a `with` block."""
    token = _offer.set([checkpoint] if checkpoint else None)
    try:
        yield
    finally:
        _offer.reset(token)


def checkpoint_for_average(given: PathLike | None) -> PathLike | Checkpoint | None:
    """Give the checkpoint that a scan offers to this average, or else the `given` one."""
    if not (offered := _offer.get()):
        return given
    if given is not None:
        raise InputError("Give a checkpoint to the scan or to its averages, and not to both.")
    return offered.pop()


def on_any_process(flag: bool) -> bool:
    """Tell whether `flag` is true on at least one JAX process. All processes must call this."""
    return flag if jax.process_count() == 1 else bool(process_allgather(np.array(flag)).any())


@contextlib.contextmanager
def open_checkpoint(given: PathLike | Checkpoint | None) -> Iterator[Checkpoint | None]:
    """Lock a checkpoint's path for the time of a `with` block, and yield its `Checkpoint`.

    Raises a StorageError if another job holds the lock. None is yielded as it is, and so is a
    `Checkpoint`, whose maker must lock it.
    """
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
    """Holds the latest running sums, and writes them to the checkpoint, if there is one."""

    def __init__(
        self, sums: RunningSums, checkpoint: Checkpoint | None, every: float, writes: bool
    ) -> None:
        """Start from `sums`, and leave at least `every` seconds between periodic writes.

        `writes` is true on only one of several processes.
        """
        self.sums, self.checkpoint, self.every, self._writes = sums, checkpoint, every, writes
        # The first chunk is saved at once, so that a bad path shows early.
        self._saved, self._due = sums, -math.inf
        self._is_saving = self._is_terminated = False

    def keep(self, sums: RunningSums) -> None:
        """Take `sums` as the latest, and write them to the checkpoint if a write is due."""
        self.sums = sums
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write the latest sums now, unless they are saved already or this process does not write.

        A SIGTERM that arrives during the write is raised again after it.
        """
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
        """Save the latest sums when the `with` block ends in any way, or when SIGTERM arrives.

        After the save, SIGTERM goes to its previous handler, or ends the process. Several processes
        need this even without a checkpoint, since `jax.distributed` would ignore the signal.
        """
        previous = signal.getsignal(signal.SIGTERM)
        is_needed = self.checkpoint is not None or jax.process_count() > 1
        is_possible = threading.current_thread() is threading.main_thread()
        handles_signal = is_needed and is_possible and previous not in (signal.SIG_IGN, None)

        def save_then_terminate(number: int, frame: Any) -> None:
            if self._is_saving:
                self._is_terminated = True
                return
            try:
                self.save()
            finally:
                if not callable(previous):
                    remove_lock_files()
                    signal.signal(number, signal.SIG_DFL)
                    signal.raise_signal(number)
                    # The first process of a container survives that signal.
                    raise SystemExit(128 + number)
            previous(number, frame)

        if handles_signal:
            signal.signal(signal.SIGTERM, save_then_terminate)
        try:
            yield
        finally:
            try:
                self.save()
            finally:
                if handles_signal:
                    signal.signal(signal.SIGTERM, previous)
