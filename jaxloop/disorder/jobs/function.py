"""The job of `average_of`, which calls a user's function on each batch of samples."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxloop.disorder.chunk_job import ChunkJob, SampleValues
from jaxloop.disorder.chunks import Chunk, aligned_chunks, host_limit
from jaxloop.disorder.job import Description, Progress, Study
from jaxloop.disorder.jobs.function_identity import check_same_function, identity_of
from jaxloop.disorder.observables import check_name
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import InputError
from jaxloop.flag_log import FlagLog, logging_flags
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, is_traced
from jaxloop.numerics.batching import even_split
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.seeds import random_key, seed_array
from jaxloop.numerics.threads import map_in_threads

BatchFunction = Callable[[Ising, Array], Mapping[str, Any]]

_LARGER_ON_ACCELERATOR, _SMALLER_ON_CPU, _SAMPLES_FOR_THREADS = 16, 4, 16
_KEY_STREAM = 2**31  # beyond the index of any sample, so that no key has drawn one
_SMALLEST_TOTAL = 1e-150  # its square still is a float64
_LEAST_REPEATS = 32  # fewer samples may repeat by chance


@bounded_jit
def _key_of_batch(seed: Any, first: Any) -> Array:
    """Derive the key of the batch that begins with the sample `first`."""
    return jax.random.fold_in(jax.random.fold_in(random_key(seed), np.uint32(_KEY_STREAM)), first)


def _batch_limit(usual: int) -> int:
    """Give the most samples in a batch, from the `usual` size of a chunk at one temperature.

    A function may solve at many temperatures, and a CPU slows down once those results outgrow its
    cache. It still needs several samples for its threads.
    """
    if tuning().is_accelerator:
        return usual * _LARGER_ON_ACCELERATOR
    return max(usual // _SMALLER_ON_CPU, min(usual, _SAMPLES_FOR_THREADS))


def _checked_values(result: Any, n_samples: int) -> dict[str, Any]:
    """Check what the user's function gave for a batch, and convert it to arrays of floats."""
    if not isinstance(result, Mapping) or not result.keys() - set(FLAGS):
        raise InputError(
            "The function must give a dict of arrays, such as {'energy': solution.energy}; got "
            f"{result if isinstance(result, Mapping) else type(result).__name__}."
        )
    values = {}
    for name, given in result.items():
        check_name(name, {"beta", "sample"})
        try:
            array = jnp.asarray(given) if is_traced(given) else np.asarray(given)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if not any(jnp.issubdtype(array.dtype, x) for x in (bool, jnp.integer, jnp.floating)):
            raise InputError(f"The function must give {name!r} as one array of real numbers.")
        if array.shape[:1] != (n_samples,):
            raise InputError(
                f"The function must give {name!r} for each sample, on a first axis of length "
                f"{n_samples}; got the shape {array.shape}."
            )
        values[name] = array.astype(float_dtype() if is_traced(array) else float)
        if np.ma.is_masked(given):
            values[name][given.mask] = np.nan
    return values


def _in_any_entry(condition: Any) -> Any:
    """Tell for each sample, on the first axis, whether the condition holds anywhere."""
    return condition.any(axis=tuple(range(1, condition.ndim)))


class FunctionJob(ChunkJob):
    """Averages the values that a user's function gives for batches of models.

    Batches begin at multiples of one size, and a batch's key follows from its first sample. A run
    that is resumed, or has other devices, therefore makes the same calls.
    """

    name = "average_of"

    def __init__(self, study: Study, function: BatchFunction, chunk_size: int | None) -> None:
        """Call the function on the first batch, which gives the names and shapes of its values."""
        super().__init__(study)
        if not callable(function):
            raise InputError(f"average_of needs a function of (models, key), got {function!r}.")
        self.function = function
        limit = min(_batch_limit(super().chunk_limit()), host_limit(study.first.graph, 1))
        is_one_batch = study.n_samples <= limit
        self._stride = chunk_size or (limit if is_one_batch else even_split(study.n_samples, limit))
        self._size = min(self._stride, study.n_samples)
        stored = study.stored and study.stored.record.get("function")
        self._first_size = stored["batch"] if stored else self._size
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._first = self._first_batch()
        if is_traced(self._first) and not study.is_traced:  # by a number of the function's own
            self.study = dataclasses.replace(study, is_traced=True)
            self._first = self._first_batch()
        self.observables = [name for name in self._shapes if name not in FLAGS]
        self._n_repeated = 0  # the samples of batches that equal the first; -1 once one differs

    def describe(self) -> Description:
        """Give what identifies the function, for the checkpoint."""
        return Description({"type": self.name}, notes={"function": self._identity(self._first)})

    def _identity(self, first: SampleValues) -> dict[str, Any]:
        """Describe the function by its values on the first batch, and by its traced program."""
        if self.study.checkpoint_every is None:
            return identity_of(first, None)
        models = self.draw(np.arange(self._first_size))[0]
        return identity_of(first, (self.function, (models, random_key(0))))

    def chunk_limit(self) -> int:
        """Give the distance between the first samples of two batches."""
        return self._stride

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        """Check that stored sums are from this function, and add the samples that they lack."""
        if self.study.stored is not None:
            check_same_function(
                sums.record["function"],
                self._identity(self._first),
                lambda: self._identity(self._first_batch()),
            )
        yield from super().advance(sums, limit)

    def chunks(self, samples: range, limit: int) -> Iterator[Chunk]:
        """Cut the samples into chunks with one batch for each device."""
        n_devices = 1 if self.study.is_traced else len(self.study.devices)
        n_processes = 1 if self.study.is_traced else jax.process_count()
        return aligned_chunks(samples, self._stride, self._size, n_devices, n_processes)

    def solve_calls(self, calls: Int[np.ndarray, "calls size"]) -> list[SampleValues]:
        """Call the function on several batches, side by side on the devices."""

        def on_device(number: int) -> tuple[SampleValues, bool]:
            with jax.default_device(self.study.devices[number]):
                return self._call(self.draw(calls[number])[0], calls[number])

        if calls[0, 0] == 0 and len(calls) == 1 and self._size == self._first_size:
            return [self._first]
        if len(calls) == 1:
            results = [self._call(self.draw(calls[0])[0], calls[0])]
        else:
            results = map_in_threads(on_device, range(len(calls)), len(calls))
        batches = [on_device(k)[0] if again else x for k, (x, again) in enumerate(results)]
        for values in (x for x, indices in zip(batches, calls, strict=True) if indices[0]):
            is_equal = all(np.array_equal(values[x], self._first[x]) for x in self.observables)
            is_repeating = is_equal and self._n_repeated >= 0
            self._n_repeated = self._n_repeated + self._size if is_repeating else -1
        return batches

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Give the function's values for one batch, and the flags of each sample."""
        return self._call(models, indices)[0] if indices[0] else self._first

    def _first_batch(self) -> SampleValues:
        """Draw the first batch, and call the function on it."""
        indices = np.arange(self._first_size)
        return self._call(self.draw(indices)[0], indices)[0]

    def _call(self, models: Ising, indices: Int[np.ndarray, " S"]) -> tuple[SampleValues, bool]:
        """Give (the values and flags of a batch, whether some flags may be another batch's)."""
        key = _key_of_batch(seed_array(self.study.seed), np.uint32(indices[0]))
        log = FlagLog(models)
        with logging_flags(None if self.study.is_traced else log):
            result = jax.block_until_ready(self.function(models, key))
            jax.effects_barrier()
        values = _checked_values(result, len(indices))
        shapes = {name: x.shape[1:] for name, x in values.items()}
        if shapes != (self._shapes or shapes):
            raise InputError(
                "The function must give the same names and shapes for each batch. For a sample it "
                f"gave {self._shapes} at first, and then {shapes}."
            )
        self._shapes = self._shapes or shapes
        flags = dict(zip(FLAGS, log.flags.T, strict=True))
        for name in shapes.keys() & FLAGS:
            flags[name] = flags[name] | _in_any_entry(values.pop(name) != 0)
        for array in values.values():
            flags["unphysical"] = flags["unphysical"] | _in_any_entry(~(abs(array) < np.inf))
        values |= {name: 1.0 * x for name, x in flags.items()}
        if self.study.is_traced and "unconverged" not in shapes:  # no log is kept there
            values["unconverged"] = np.full(len(indices), np.nan)
        return dict(sorted(values.items())), log.may_have_foreign_flags

    def warnings(self, sums: RunningSums) -> list[str]:
        """Warn of unstable samples, of errors that underflow, and of noise that repeats."""
        found = []
        if n_unstable := sums.total["unstable"]:
            found.append(f"{n_unstable:.0f} samples are unstable. They are part of the averages.")
        for name in self.observables:
            if np.any((sums.total[name] != 0) & (np.abs(sums.total[name]) < _SMALLEST_TOTAL)):
                found.append(f"{name!r} is so small that its error underflows. Rescale it.")
        is_noisy = any(np.any(self._first[x] != self._first[x][0]) for x in self.observables)
        if self._n_repeated >= _LEAST_REPEATS and is_noisy:
            found.append(
                "all batches gave the same values, so the errors are too small. Draw all noise "
                "from the function's key, as in jl.sample(..., seed=key) or MonteCarlo(seed=key)."
            )
        return found
