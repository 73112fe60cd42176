"""A record of what `solve` and its like flag while a user's function runs on a batch of samples."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxloop.numerics.arrays import is_traced


class FlagLog:
    """Collects the flags of all calls that a function makes for one batch of S models."""

    def __init__(self, models: Any) -> None:
        self.models = models
        self.flags = np.zeros((len(models.J), 3), bool)  # unconverged, unphysical and unstable
        self.may_have_foreign_flags = False  # from another batch that ran at the same time

    def add(self, flags: Bool[np.ndarray, "*batch 3"], model: Any = None) -> None:
        """Flag the samples that a call's flags belong to, or all samples if that is not known.

        A first axis of length S is taken for the samples. A single `model` is looked up among them.
        """
        if not flags.any():
            return
        if flags.shape[:-1][:1] == (len(self.flags),):
            self.flags |= flags.reshape(len(flags), -1, 3).any(axis=1)
        else:
            self.flags[self._samples_like(model)] |= flags.reshape(-1, 3).any(axis=0)

    def _samples_like(self, model: Any) -> Bool[np.ndarray, " S"]:
        """Mark the samples that have the couplings and fields of `model`, or all if none has."""
        is_equal = np.ones(len(self.flags), bool)
        if model is not None and not model.batch_shape and not is_traced(model):
            for own, given in ((self.models.J, model.J), (self.models.h, model.h)):
                own, given = np.asarray(own), np.asarray(given)
                is_equal &= len(given) <= own.shape[1] and (own[:, : len(given)] == given).all(1)
        return is_equal | ~is_equal.any()


_current: contextvars.ContextVar[FlagLog | None] = contextvars.ContextVar("log", default=None)
# A function that was compiled without a log would not report its flags, so it is traced again.
_is_logged = jax.make_user_context(False)
# Compiled programs report from threads of their own, which do not see `_current`.
_open_logs: set[FlagLog] = set()


@contextlib.contextmanager
def logging_flags(log: FlagLog | None) -> Iterator[None]:
    """Send the flags of the calls in a `with` block to `log`. None restores their warnings."""
    token = _current.set(log)
    if log is not None:
        _open_logs.add(log)
    try:
        with _is_logged(log is not None):
            yield
    finally:
        _current.reset(token)
        if log is not None:
            _open_logs.remove(log)


def is_logging() -> bool:
    """Tell whether flags go to a log, in place of a warning."""
    return _current.get() is not None


def log_flags(model: Any, unconverged: Any, unphysical: Any, unstable: Any) -> None:
    """Add the flags of one call on `model` to the current log. Their first axes are its batch."""
    log, flags = _current.get(), (unconverged, unphysical, unstable)
    assert log is not None
    backend: Any = jnp if is_traced(flags) else np
    stacked = backend.stack([backend.asarray(x) for x in flags], axis=-1)
    per_model = stacked.any(axis=tuple(range(len(model.batch_shape), stacked.ndim - 1)))
    if is_traced(per_model):
        _report_when_run(per_model)
    else:
        log.add(per_model, model)


def _report(flags: Bool[Array, "*batch 3"]) -> None:
    """Add the flags that a compiled program has computed to all open logs."""
    logs, values = list(_open_logs), np.asarray(flags)
    for log in logs:
        log.add(values)
        log.may_have_foreign_flags |= len(logs) > 1 and bool(values.any())


@jax.custom_batching.custom_vmap
def _report_when_run(flags: Bool[Array, "*batch 3"]) -> None:
    """Report traced flags once they are computed."""
    jax.debug.callback(_report, flags)


@_report_when_run.def_vmap
def _report_whole_batch(size: int, is_batched: Any, flags: Array) -> tuple[None, None]:
    """Report all flags under `vmap` in one call, where JAX would make one for each entry."""
    return _report_when_run(flags), None
