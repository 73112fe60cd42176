"""The loop that runs every average, with its devices, progress bar, signals and checkpoint."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder import settings
from jaxloop.disorder.averages import Averages, averages_of
from jaxloop.disorder.checkpoints import (
    Checkpoint,
    CheckpointWriter,
    checkpoint_for_average,
    open_checkpoint,
)
from jaxloop.disorder.chunk_job import ChunkJob
from jaxloop.disorder.job import Job, Study
from jaxloop.disorder.notices import warnings_about
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sources import as_source, closes_over_tracers
from jaxloop.disorder.traced import differentiable_averages
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, check_integer, check_number, warn
from jaxloop.model import Ising
from jaxloop.numerics.arrays import checked_beta, is_traced, is_tracing
from jaxloop.numerics.devices import default_devices
from jaxloop.numerics.seeds import Seed, as_seed
from jaxloop.paths import PathLike
from jaxloop.text.progress import progress_bar


def run_average(
    make_job: Callable[[Study], Job],
    ensemble: Ensemble | Callable[[Array], Ising],
    beta: ArrayLike | None,
    n_samples: int,
    *,
    seed: Seed = 0,
    keep_samples: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    job_is_traced: bool = False,
) -> Averages:
    """Average what a job measures over an ensemble.

    `make_job` is usually the job's class. `job_is_traced` says that one of the job's own options
    is traced. `beta` is None for a job without temperatures. The other arguments are
    those of `disorder_average`.
    """
    n_samples, seed = check_integer("n_samples", n_samples, 1, 2**30), as_seed(seed)
    check_number("checkpoint_every", checkpoint_every)
    betas: Any = np.array(np.nan)
    if beta is not None:
        betas = np.array(beta, float) if is_zero_temperature(beta) else checked_beta(beta)
    if betas.ndim > 1 or not betas.size:
        raise InputError(f"beta must be one value or a list of them, got shape {betas.shape}.")
    source, local = as_source(ensemble), _checked_devices(devices)
    if chunk_size is not None:
        chunk_size = check_integer("chunk_size", chunk_size, 1)
    first = source(seed, np.arange(2))[0]
    inputs = (betas, seed, first, ensemble if isinstance(ensemble, Ensemble) else None)
    traced = job_is_traced or is_traced(inputs) or is_tracing()
    traced = traced or closes_over_tracers(ensemble, first)

    on_device = contextlib.nullcontext() if devices is None else jax.default_device(local[0])
    with open_checkpoint(checkpoint_for_average(checkpoint)) as store, on_device:
        stored, every = (store.load(), checkpoint_every) if store else (None, None)
        study = Study(ensemble, source, seed, betas, n_samples, first, local, traced, stored, every)
        job = make_job(study)
        limit = chunk_size or job.chunk_limit()
        if traced or (isinstance(job, ChunkJob) and job.study.is_traced):
            if store is not None:
                raise InputError("A checkpoint cannot be written inside jit or grad. Leave it out.")
            if not isinstance(job, ChunkJob):
                raise InputError(f"This average by {job.name} cannot run inside jit or grad.")
            return differentiable_averages(job, limit, keep_samples)
        sums = RunningSums(settings.record_of(study, job, keep_samples))
        if store and stored:
            sums = _resume(store.path, stored, sums, n_samples)
        sums = _run_with_checkpoints(job, study, sums, limit, store, progress)
    for warning in (*warnings_about(sums), *job.warnings(sums)):
        warn(f"{job.name}: {warning}")
    return averages_of(sums)


def _run_with_checkpoints(
    job: Job,
    study: Study,
    sums: RunningSums,
    limit: int,
    store: Checkpoint | None,
    progress: bool | None,
) -> RunningSums:
    """Run the job from `sums` to its end, `limit` samples at a time, and return the final sums.

    Only the first process shows the progress bar and writes the checkpoint.
    """
    limit, is_leader = _agree_on_chunk_size(sums.count, limit), jax.process_index() == 0
    writer = CheckpointWriter(sums, store, study.checkpoint_every or 0, writes=is_leader)
    bar = progress_bar(progress if is_leader else False, study.n_samples, "sample", sums.count)
    with bar, writer.saving_on_exit():
        for step in job.advance(sums, limit):
            writer.keep(step.sums)
            bar.set_description(step.label, refresh=False)
            bar.update(step.n_done - bar.n)
    return writer.sums


def _resume(path: PathLike, stored: RunningSums, new: RunningSums, n_samples: int) -> RunningSums:
    """Return the sums `stored` in a checkpoint, after checking that this run may continue them.

    `new` holds this run's record. Other settings, or more stored samples than `n_samples`, raise an
    InputError.
    """
    settings.check_continues(path, stored.record, new.record)
    if stored.count > n_samples:
        raise InputError(
            f"The checkpoint {path} holds {stored.count} samples, more than the {n_samples} "
            "asked for. Ask for at least as many, or open it with jl.Averages.load."
        )
    # An older file gains the fingerprints that it lacks.
    fingerprints = new.record["fingerprints"] | stored.record["fingerprints"]
    return dataclasses.replace(stored, record=stored.record | {"fingerprints": fingerprints})


def _agree_on_chunk_size(count: int, limit: int) -> int:
    """Give the smallest chunk size `limit` of all JAX processes, so that all use the same.

    Raises an InputError if they differ in `count`, the samples already done, or in their numbers of
    devices.
    """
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


def _checked_devices(devices: Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
    """Check the user's list of devices and return it as a tuple. None gives the default ones."""
    local = default_devices() if devices is None else devices
    if isinstance(local, jax.Device) or not all(isinstance(x, jax.Device) for x in local):
        raise InputError(f"devices must be a list of those in jax.devices(), got {devices!r}.")
    if not len(local):
        raise InputError("devices is empty. Leave it out to use all local devices.")
    return tuple(local)


def is_zero_temperature(beta: ArrayLike) -> bool:
    """Tell whether beta is infinite, which asks for ground states.

    Raises an InputError if infinity is one of several betas.
    """
    try:
        is_infinite = not is_traced(beta) and np.asarray(beta, float) == np.inf
    except (TypeError, ValueError):
        return False
    if np.any(is_infinite) and np.size(is_infinite) > 1:
        raise InputError("An infinite beta has other observables. Give it a call of its own.")
    return bool(np.any(is_infinite))
