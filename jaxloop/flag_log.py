"""A record of what `solve` and its like flag while a user's function runs on a batch of samples."""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.devices import check_can_call_back


class FlagLog:
    """Collects the flags of all calls that a function makes for one batch of S models."""

    def __init__(self, models: Any) -> None:
        self.models = models
        self.flags = np.zeros((len(models.J), 3), bool)  # unconverged, unphysical and unstable
        self.may_have_foreign_flags = False  # from another batch that ran at the same time

    def add(self, flags: Bool[np.ndarray, "*batch 3"], model: Any = None) -> None:
        """Flag the samples that a call's flags belong to, or all samples if that is not known.

        A flagged `model` is looked up among the samples by its couplings and fields. If it has been
        changed, a first axis of length S is taken for the samples.
        """
        if not flags.any():
            return
        is_aligned = flags.shape[:-1][:1] == (len(self.flags),)
        terms = None if model is None or is_traced(model) else self._terms_of(model)
        for place in map(tuple, np.argwhere(flags.any(axis=-1))):
            equal = [] if terms is None else self._samples_by_terms.get(terms[place].tobytes(), [])
            if is_aligned and (not equal or place[0] in equal):
                equal = [place[0]]
            self.flags[equal or slice(None)] |= flags[place]

    def _terms_of(self, model: Any) -> Float[np.ndarray, "*batch E+N"] | None:
        """Join J and h, padded as a stack pads the samples, or give None if they are too long."""
        parts = []
        for own, given in ((self.models.J, model.J), (self.models.h, model.h)):
            if (missing := own.shape[-1] - given.shape[-1]) < 0:
                return None
            widths = [(0, 0)] * (given.ndim - 1) + [(0, missing)]
            parts.append(np.pad(np.asarray(given, float), widths))
        return np.concatenate(parts, axis=-1)

    @functools.cached_property
    def _samples_by_terms(self) -> dict[bytes, list[int]]:
        """The samples of the batch, by the bytes of their J and h."""
        samples, terms = collections.defaultdict(list), self._terms_of(self.models)
        assert terms is not None
        for k, row in enumerate(terms):
            samples[row.tobytes()].append(k)
        return samples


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
        check_can_call_back("Counting the flags inside a function of average_of")
        # jax 0.7 sees no effect within a `custom_vmap`, and drops it unless its result is used.
        jax.debug.callback(lambda _: None, _report_when_run(per_model))
    else:
        log.add(per_model, model)


def _report(flags: Bool[Array, "*batch 3"]) -> None:
    """Add the flags that a compiled program has computed to all open logs."""
    logs, values = list(_open_logs), np.asarray(flags)
    for log in logs:
        log.add(values)
        log.may_have_foreign_flags |= len(logs) > 1 and bool(values.any())


@jax.custom_batching.custom_vmap
def _report_when_run(flags: Bool[Array, "*batch 3"]) -> Bool[Array, ""]:
    """Report traced flags once they are computed, and tell whether there are any."""
    jax.debug.callback(_report, flags)
    return flags.any()


@_report_when_run.def_vmap
def _report_whole_batch(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    """Report all flags under `vmap` in one call, where JAX would make one for each entry."""
    return _report_when_run(flags), False
