"""The progress bar, the time limit and the interruption of one long call."""

import atexit
import copy
import math
import threading
import time
import weakref
from typing import Any, Self

import jax

from jaxloop.errors import check_number
from jaxloop.numerics.arrays import is_traced
from jaxloop.text.progress import progress_bar, shows_progress

_REFRESH_SECONDS = 0.1


class _Clock:
    """A stopwatch for time limits, which leaves out the time that JAX spends on compilation.

    Tracing counts as compilation.
    """

    def __init__(self) -> None:
        self._start = time.time()
        self._pauses: list[tuple[float, float]] = []

    def pause(self, start: float, end: float) -> None:
        """Exclude the span from `start` to `end` from the measured time.

        Spans are reported when they end, so this one may contain earlier ones, and is merged with
        them.
        """
        start = max(start, self._start)
        while self._pauses and self._pauses[-1][1] > start:
            start = min(start, self._pauses.pop()[0])
        self._pauses.append((start, end))

    def seconds(self) -> float:
        """Give the seconds since the clock was made, without the excluded spans."""
        with _CLOCKS_LOCK:
            return time.time() - self._start - sum(end - start for start, end in self._pauses)


_CLOCKS: weakref.WeakSet[_Clock] = weakref.WeakSet()
_CLOCKS_LOCK = threading.RLock()


def _pause_clocks(event: str, start_time: float, end_time: float, **_: Any) -> None:
    """Exclude a span from all running clocks, if JAX reports it as tracing or compilation."""
    if event.startswith("/jax/core/compile/"):
        with _CLOCKS_LOCK:
            for clock in _CLOCKS:
                clock.pause(start_time, end_time)


jax.monitoring.register_event_time_span_listener(_pause_clocks)


class Monitor:
    """Tracks one long call: it shows the progress bar, keeps the time limit and handles Ctrl-C.

    Use it in a `with` statement. The steps of the call may report to it from any thread.
    """

    def __init__(self, progress: bool | None = False, time_limit: float | None = None) -> None:
        """Start the clock, and open a progress bar if `progress` asks for one."""
        time_limit = None if time_limit == math.inf else time_limit
        self.time_limit = None if time_limit is None else check_number("time_limit", time_limit)
        self._deadline = math.inf if self.time_limit is None else self.time_limit
        self._clock = _Clock()
        self._events: set[str] = set()  # "closed" and "cut short"; copies share this set
        self._bar = progress_bar(progress, None, "step") if shows_progress(progress) else None
        if time_limit is not None:
            with _CLOCKS_LOCK:
                _CLOCKS.add(self._clock)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        """Close the bar, and make `update` raise in the threads that are still running.

        After Ctrl-C, the process also waits for unfinished JAX programs before it exits.
        """
        self._events.add("closed")
        if self._bar is not None:
            self._bar.close()
        if kind is KeyboardInterrupt:
            # A process can crash if it exits while one of its programs still runs.
            running = [x for x in jax.live_arrays() if not x.is_deleted() and not x.is_ready()]
            atexit.register(jax.block_until_ready, running)

    @property
    def was_cut_short(self) -> bool:
        """Whether `must_stop` has ever answered True, on this monitor or on any copy of it."""
        return "cut short" in self._events

    def must_stop(self) -> bool:
        """Tell whether the time limit has passed, and if so mark the call as cut short.

        Because of that mark, ask only while work is left.
        """
        is_up = self._deadline < math.inf and self._clock.seconds() >= self._deadline
        if is_up:
            self._events.add("cut short")
        return is_up

    def with_time_share(self, share: float) -> Self:
        """Give a copy of this monitor whose time limit is `share` of the time that is left."""
        part, now = copy.copy(self), self._clock.seconds()
        part._deadline = min(self._deadline, now + share * (self._deadline - now))
        return part

    def without_bar(self) -> Self:
        """Give a copy of this monitor that keeps the time limit, but does not report to the bar."""
        part = copy.copy(self)
        part._bar = None
        return part

    def expect(self, count: int, unit: str) -> None:
        """Add `count` units of coming work to the total of the progress bar.

        If `unit` differs from the bar's present one, the bar first starts again from zero.
        """
        if self._bar is None:
            return
        with self._bar.get_lock():
            if self._bar.unit != f" {unit}":
                self._bar.unit, self._bar.total = f" {unit}", 0
                self._bar.n = self._bar.last_print_n = 0
            self._bar.total += count

    def update(self, count: int) -> None:
        """Advance the progress bar by `count` units of finished work.

        If the call has already ended, this raises KeyboardInterrupt, which stops a thread that has
        outlived an interrupted call.
        """
        if "closed" in self._events:
            raise KeyboardInterrupt
        if self._bar is not None:
            with self._bar.get_lock():
                self._bar.update(count)

    def wait(self, arrays: Any) -> Any:
        """Wait until a pytree of arrays is computed, refreshing the bar meanwhile, and return it.

        Unlike a transfer to the host, this can be interrupted by Ctrl-C. Traced arrays are returned
        at once.
        """
        if is_traced(arrays):
            return arrays
        start, first = time.monotonic(), jax.tree.leaves(arrays)[0]
        while self._bar is not None and hasattr(first, "is_ready") and not first.is_ready():
            time.sleep(min(_REFRESH_SECONDS, (time.monotonic() - start) / 50))
            self.update(0)  # which keeps the bar's clock running
        return jax.block_until_ready(arrays)
