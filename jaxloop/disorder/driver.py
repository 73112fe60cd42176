"""Stream the samples of an ensemble through the solver, chunk by chunk."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder import settings
from jaxloop.disorder.averages import Averages, averages_of
from jaxloop.disorder.choice import choose_method, leading_route
from jaxloop.disorder.chunks import Chunk, chunk_limit, packed_chunks, plain_chunks
from jaxloop.disorder.fingerprints import fingerprints
from jaxloop.disorder.measure import FLAGS, ON_REQUEST, STANDARD, Wanted, measurement
from jaxloop.disorder.observables import Observable, checked_observables, member_observer
from jaxloop.disorder.sampled import sampler_for
from jaxloop.disorder.saving import Keeper
from jaxloop.disorder.sources import as_source
from jaxloop.disorder.tally import Tally, Values
from jaxloop.engine.dispatch import TEST_FOR_TRAPS, compute_for_model
from jaxloop.engine.flags import TRAPPED_ADVICE
from jaxloop.engine.problem import checked_request
from jaxloop.ensembles import Ensemble, ErdosRenyi
from jaxloop.errors import InputError, check_integer, check_number, check_seed, warn
from jaxloop.io.files import PathLike, as_path
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.arrays import checked_beta, float_dtype, is_traced, is_tracing
from jaxloop.text.progress import progress_bar

_RESERVED = {"beta", "sample", *STANDARD, *ON_REQUEST, *FLAGS}


def disorder_average(
    ensemble: Ensemble | Callable[[Array], Ising],
    beta: ArrayLike,
    n_samples: int,
    method: str | Method = "auto",
    *,
    seed: int = 0,
    specific_heat: bool = False,
    susceptibility: bool = False,
    observables: Mapping[str, Observable] | None = None,
    stability: bool = True,
    keep_samples: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Averages:
    """Compute quenched averages over an ensemble of random models, at each beta.

    Sample k depends on (seed, k) alone, so chunks and devices change the result only by rounding.
    Flagged samples stay in the means. Those that are unconverged or unphysical cause one warning.

    Args:
        ensemble: An `Ensemble`, or a function from a JAX key to one model on a fixed graph.
        beta: One inverse temperature, or a list of T.
        n_samples: The number of samples.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" meets a target error.
        seed: The seed of the samples. A method has its own; Monte Carlo's noise depends on both.
        specific_heat: Whether to add the specific heat per spin.
        susceptibility: Whether to add the uniform susceptibility, sum_ij d m_i / d B_j / N.
        observables: Further observables by name. Each is a JAX function from the `Solution` of one
            instance to a number or an array.
        stability: Whether to test each fixed point. Without it, `unstable` is NaN.
        keep_samples: Whether to keep each sample's values. Without them, memory does not grow with
            the number of samples.
        checkpoint: A file for the progress, or None for none. SIGTERM saves it too. A rerun resumes
            from it or extends it, and one with other settings is refused.
        checkpoint_every: The least number of seconds between two periodic writes of that file.
        chunk_size: The samples that one process solves at a time. None sizes it to the memory.
            Monte Carlo on +-J models rounds it to a multiple of 32.
        devices: The JAX devices to use. None takes all local ones. Under `jax.distributed`, every
            process makes this call.
        progress: Whether to show a progress bar. None shows one in a terminal or a notebook, once
            the job has run a little.

    Returns:
        An `Averages`. Its `mean[name]` and `error[name]` have the shape of beta, followed by the
        observable's own.

    Examples:
        >>> import jaxloop as jl
        >>> ensemble = jl.Ensemble(jl.graphs.square(2), J=jl.ensembles.PlusMinus(p=0.5))
        >>> result = jl.disorder_average(ensemble, beta=[0.5, 1.0], n_samples=100)
        >>> mean, error = result.mean["energy"], result.error["energy"]
        >>> print(mean.shape, f"{mean[1]:.2f} +- {error[1]:.2f}")
        (2,) -0.67 +- 0.02
    """
    n_samples, seed = check_integer("n_samples", n_samples, 1, 2**30), check_seed(seed)
    check_number("checkpoint_every", checkpoint_every)
    betas = checked_beta(beta)
    if betas.ndim > 1 or not betas.size:
        raise InputError(f"beta must be one value or a list of them, got shape {betas.shape}.")
    responses = tuple(
        name
        for name, asked in zip(ON_REQUEST, (specific_heat, susceptibility), strict=True)
        if asked
    )
    is_padded = isinstance(ensemble, Ensemble) and isinstance(ensemble.graph, ErdosRenyi)
    wanted = Wanted(responses, checked_observables(observables or {}, _RESERVED), is_padded)
    names = [*STANDARD, *responses, *(observables or {})]
    source, local = as_source(ensemble), _checked_devices(devices)
    first = source(seed, np.arange(2))[0]
    traced = is_traced((betas, first, ensemble if isinstance(ensemble, Ensemble) else None))
    traced = traced or is_tracing()
    if traced and checkpoint is not None:
        raise InputError("A checkpoint cannot be written inside jit or grad. Leave it out.")
    stored, request = _stored_tally(checkpoint), checked_request(first, betas)
    # Derivatives need all moments, and an older checkpoint goes on with the effort it records.
    singly = traced or (stored is not None and stored.noise == "common")
    chosen = choose_method(
        method,
        request,
        stored,
        functools.partial(sampler_for, ensemble, request, seed, wanted, singly),
    )
    is_packed = chosen.samples_together > 1
    limit = (
        chunk_limit(first, betas.size, leading_route(chosen, request), local)
        if chunk_size is None
        else check_integer("chunk_size", chunk_size, 1)
    )
    measure = measurement(wanted, local)
    on_members = {name: member_observer(name, function) for name, function in wanted.functions}
    extras = ("unstable", TEST_FOR_TRAPS) if stability else ()
    any_trapped = False

    def solve_samples(indices: np.ndarray) -> tuple[dict[str, Array], Array]:
        nonlocal any_trapped
        with contextlib.nullcontext() if devices is None else jax.default_device(local[0]):
            models, score = source(seed, indices)
            resolved = chosen.resolve(models.graph)
            outcome = compute_for_model(measure, models, betas, resolved, *extras, index=indices)
            values, solution = outcome.value
            if solution is not None:
                values |= {name: x(solution, models.graph) for name, x in on_members.items()}
            if not stability:
                values["unstable"] *= jnp.nan
            if not traced:
                any_trapped |= bool(np.any(jax.block_until_ready(outcome.flags.trapped)))
            return dict(sorted(values.items())), score

    if traced:
        calls = [
            chunk.calls[0, 0] for chunk in plain_chunks(range(n_samples), limit, len(local), 1)
        ]
        joined = jax.tree.map(lambda *x: jnp.concatenate(x)[:n_samples], *map(solve_samples, calls))
        return _differentiable(joined[0], joined[1], names, betas, keep_samples)

    record = {
        "settings": {
            "ensemble": settings.describe(ensemble),
            "method": settings.describe(chosen.as_reported()),
            "seed": seed,
            "beta": np.asarray(beta, float).tolist(),
            "precision": float_dtype().name,
            "observables": names,
            "stability": bool(stability),
            "keep_samples": bool(keep_samples),
        },
        "fingerprints": fingerprints(ensemble, source, seed, betas, wanted, chosen),
        "versions": settings.versions(),
        "noise": "grouped" if is_packed else "independent",
        "sees_padding": False,
    }
    tally = Tally(record) if stored is None else _resumed(checkpoint, stored, record, n_samples)
    limit = _agree_on_chunk_size(tally.count, limit)
    if tally.count < n_samples:
        leads = jax.process_index() == 0
        chunks = (packed_chunks if is_packed else plain_chunks)(
            range(tally.count, n_samples), limit, len(local), jax.process_count()
        )
        keeper = Keeper(tally, checkpoint if leads else None, checkpoint_every)
        bar = progress_bar(progress if leads else False, n_samples, "sample", tally.count)
        with bar, keeper.saving_on_exit():
            for chunk in chunks:
                keeper.keep(keeper.tally.add(_solve_chunk(chunk, solve_samples)))
                bar.update(len(chunk.wanted))
        tally = keeper.tally
    _warn_if_flagged(tally, chosen, betas.size, any_trapped)
    if is_padded and wanted.functions and tally.record.get("sees_padding", True):
        warn(
            "This checkpoint was begun by a release in which observables saw the zeros that pad "
            "a random graph's edges. If yours depend on the number of edges, start anew."
        )
    return averages_of(tally)


def _checked_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    local = jax.local_devices() if devices is None else devices
    if isinstance(local, jax.Device) or not all(isinstance(x, jax.Device) for x in local):
        raise InputError(f"devices must be a list of those in jax.devices(), got {devices!r}.")
    if not len(local):
        raise InputError("devices is empty. Leave it out to use all local devices.")
    return tuple(local)


def _stored_tally(checkpoint: PathLike | None) -> Tally | None:
    return (
        Tally.load(checkpoint) if checkpoint is not None and as_path(checkpoint).exists() else None
    )


def _resumed(checkpoint: Any, tally: Tally, record: dict[str, Any], n_samples: int) -> Tally:
    settings.check_continues(checkpoint, tally.record, record)
    if tally.count > n_samples:
        raise InputError(
            f"The checkpoint {checkpoint} holds {tally.count} samples, more than the {n_samples} "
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


def _solve_chunk(chunk: Chunk, solve_samples: Callable[[np.ndarray], Any]) -> Values:
    """Each process solves its share, and all get the values of the wanted samples."""
    parts = []
    for call in chunk.calls:
        # Unlike the transfer, this wait lets signals through.
        arrays = jax.device_get(jax.block_until_ready(solve_samples(call[jax.process_index()])[0]))
        parts.append(process_allgather(arrays, tiled=True) if len(call) > 1 else arrays)
    return jax.tree.map(lambda *x: np.concatenate(x)[chunk.wanted], *parts)


def _differentiable(values: Any, score: Array, names: list[str], beta: Any, keep: bool) -> Averages:
    """Discrete choices, such as the signs of +-J, enter by the score function, with a baseline."""
    count, mean = len(score), {}
    for name in names:
        deviation = values[name] - lax.stop_gradient(values[name].mean(axis=0))
        mean[name] = values[name].mean(axis=0)
        if is_traced(score):
            correction = jnp.tensordot(jnp.expm1(score), jnp.nan_to_num(deviation), 1)
            mean[name] += correction / max(1, count - 1)
    error = {name: values[name].std(axis=0, ddof=1) / math.sqrt(count) for name in names}
    unconverged, unphysical, unstable = (values[name].mean(axis=0) for name in FLAGS)
    return Averages(
        beta, count, mean, error, unconverged, unphysical, unstable, values if keep else None
    )


def _warn_if_flagged(tally: Tally, method: Method, n_betas: int, any_trapped: bool) -> None:
    counts = {name: tally.total[name].sum() for name in ("unconverged", "unphysical")}
    if any(counts.values()):
        listed = " and ".join(f"{count:.0f} are {name}" for name, count in counts.items() if count)
        warn(
            f"{method.name}: of {tally.count * n_betas} instances, {listed}. They are part of the "
            "averages; .unconverged and .unphysical give their share at each beta."
        )
    if any_trapped:
        warn(
            f"{method.name}: some instances stopped {TRAPPED_ADVICE}. They are part of the "
            "averages, and .unstable counts them."
        )
    drifting = tally.drifting()
    if drifting.any():
        warn(
            f"{method.name}: at {drifting.sum()} of {n_betas} temperatures the mean energy still "
            "drifts, so the samples are not in equilibrium, and all count as unconverged. "
            "Raise burn_in and sweeps."
        )
    if tally.noise == "common":
        warn(
            f"{method.name}: this checkpoint was begun by a release in which all samples shared "
            "their noise, and the errors omit that noise. Where samples hardly differ, start anew."
        )
