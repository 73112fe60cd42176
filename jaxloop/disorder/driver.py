"""Stream the samples of an ensemble through the solver, chunk by chunk."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from jaxloop.disorder.chunks import Chunk, chunk_limit, packed_chunks, plain_chunks
from jaxloop.disorder.measure import FLAGS, ON_REQUEST, STANDARD, Observable, Wanted, measurement
from jaxloop.disorder.sampled import sampler_for
from jaxloop.disorder.tally import Tally, Values
from jaxloop.engine.dispatch import compute_for_model
from jaxloop.ensembles import Ensemble, draw_models, sample_keys
from jaxloop.errors import InputError, check_integer, check_number, check_seed, warn
from jaxloop.graphs.graph import GraphStack
from jaxloop.io.files import PathLike, as_path
from jaxloop.methods import as_method, resolve
from jaxloop.methods.base import Method
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import checked_beta, float_dtype, is_traced, is_tracing
from jaxloop.text.progress import progress_bar

# (seed, sample indices) -> the models, and zeros that carry the derivative of their log probability
Source = Callable[[int, np.ndarray], tuple[Ising, Array]]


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
            "tree_ep", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" chooses by the graph.
        seed: The seed of the samples. A method has its own; Monte Carlo's noise depends on both.
        specific_heat: Whether to add the specific heat per spin.
        susceptibility: Whether to add the uniform susceptibility, sum_ij d m_i / d B_j / N.
        observables: Further observables by name. Each is a JAX function from the `Solution` of one
            instance to a number or an array.
        stability: Whether to test each fixed point. Without it, `unstable` is NaN.
        keep_samples: Whether to keep each sample's values. Without them, memory does not grow with
            the number of samples.
        checkpoint: A file for the progress, or None for none. A rerun resumes from it or extends
            it, and one with other settings is refused.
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
    wanted = Wanted(responses, _checked_observables(observables or {}))
    names = [*STANDARD, *responses, *(observables or {})]
    source = _as_source(ensemble)
    first = source(seed, np.arange(2))[0]
    chosen = _choose_method(method, first)
    local = tuple(jax.local_devices() if devices is None else devices)
    if not local:
        raise InputError("devices is empty. Leave it out to use all local devices.")
    traced = is_traced((betas, first, ensemble if isinstance(ensemble, Ensemble) else None))
    traced = traced or is_tracing()
    if traced and checkpoint is not None:
        raise InputError("A checkpoint cannot be written inside jit or grad. Leave it out.")
    stored = _stored_tally(checkpoint)
    if isinstance(chosen, MonteCarlo):
        # Derivatives need all moments, and an older checkpoint goes on with the effort it records.
        singly = traced or (stored is not None and stored.noise == "common")
        chosen = sampler_for(chosen, ensemble, first, betas, seed, wanted, singly)
    is_packed = chosen.samples_together > 1
    limit = (
        chunk_limit(first, betas.size, chosen, local)
        if chunk_size is None
        else check_integer("chunk_size", chunk_size, 1)
    )
    measure = measurement(wanted, local)
    extras = ("unstable",) if stability else ()

    def solve_samples(indices: np.ndarray) -> tuple[dict[str, Array], Array]:
        models, score = source(seed, indices)
        method = resolve(chosen, models.graph)
        values = compute_for_model(measure, models, betas, method, *extras, index=indices)
        if not stability:
            values["unstable"] *= jnp.nan
        return values, score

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
        "fingerprints": settings.fingerprints(first, betas, wanted, chosen),
        "versions": settings.versions(),
        "noise": "grouped" if is_packed else "independent",
    }
    if stored is not None:
        _check_resumes(checkpoint, stored, record, n_samples)
    tally = stored or Tally(record)
    limit = _agree_on_chunk_size(tally.count, limit)
    if tally.count < n_samples:
        leads = jax.process_index() == 0
        chunks = (packed_chunks if is_packed else plain_chunks)(
            range(tally.count, n_samples), limit, len(local), jax.process_count()
        )
        with progress_bar(progress if leads else False, n_samples, "sample", tally.count) as bar:
            stream = (_solve_chunk(chunk, solve_samples) for chunk in chunks)
            tally = _accumulate(tally, stream, checkpoint if leads else None, checkpoint_every, bar)
    _warn_if_flagged(tally, chosen, betas.size)
    return averages_of(tally)


def _checked_observables(
    observables: Mapping[str, Observable],
) -> tuple[tuple[str, Observable], ...]:
    taken = {"beta", "sample", *STANDARD, *ON_REQUEST, *FLAGS}
    if not isinstance(observables, Mapping) or not all(map(callable, observables.values())):
        raise InputError("observables must be a dict from names to functions of a Solution.")
    for name in observables:
        if not isinstance(name, str) or name in taken or name.endswith(("_error", "_samples")):
            raise InputError(f"{name!r} cannot name an observable: it is reserved, or is no text.")
    return tuple(observables.items())


def _as_source(ensemble: Any) -> Source:
    if isinstance(ensemble, Ensemble):
        return functools.partial(draw_models, ensemble)
    if not callable(ensemble):
        raise InputError(
            f"Expected a jl.Ensemble, or a function from a key to a model; got {ensemble!r}."
        )
    draw = jax.jit(jax.vmap(lambda key: single_model(ensemble(key), "An ensemble's function")[0]))
    return lambda seed, indices: (draw(sample_keys(seed, indices)), jnp.zeros(len(indices)))


def _choose_method(method: str | Method, first: Ising) -> BlockMethod:
    """Among random graphs, "auto" goes by the first, unless its choice needs that very graph."""
    if not isinstance(first.graph, GraphStack):
        return resolve(method, first.graph)
    chosen = resolve(method, first.graph.members[0])
    return chosen if isinstance(chosen, TreeEP | LoopyBP) else as_method(method)


def _stored_tally(checkpoint: PathLike | None) -> Tally | None:
    return (
        Tally.load(checkpoint) if checkpoint is not None and as_path(checkpoint).exists() else None
    )


def _check_resumes(checkpoint: Any, tally: Tally, record: dict[str, Any], n_samples: int) -> None:
    settings.check_continues(checkpoint, tally.record, record)
    if tally.count > n_samples:
        raise InputError(
            f"The checkpoint {checkpoint} holds {tally.count} samples, more than the {n_samples} "
            "asked for. Ask for at least as many, or open it with jl.Averages.load."
        )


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
        arrays = jax.device_get(solve_samples(call[jax.process_index()])[0])
        parts.append(process_allgather(arrays, tiled=True) if len(call) > 1 else arrays)
    return jax.tree.map(lambda *x: np.concatenate(x)[chunk.wanted], *parts)


def _accumulate(
    tally: Tally,
    stream: Iterable[Values],
    checkpoint: PathLike | None,
    every: float,
    bar: Any,
) -> Tally:
    # The first chunk is saved at once, so that a bad path shows early.
    saved, due = tally, -math.inf
    try:
        for values in stream:
            tally = tally.add(values)
            bar.update(len(values["energy"]))
            if checkpoint is not None and time.monotonic() >= due:
                saved = tally
                tally.save(checkpoint)
                due = time.monotonic() + every
    finally:
        if checkpoint is not None and saved is not tally:
            tally.save(checkpoint)
    return tally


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


def _warn_if_flagged(tally: Tally, method: Method, n_betas: int) -> None:
    counts = {name: tally.total[name].sum() for name in ("unconverged", "unphysical")}
    if any(counts.values()):
        listed = " and ".join(f"{count:.0f} are {name}" for name, count in counts.items() if count)
        warn(
            f"{method.name}: of {tally.count * n_betas} instances, {listed}. They are part of the "
            "averages; .unconverged and .unphysical give their share at each beta."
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
