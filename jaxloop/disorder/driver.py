"""Stream the samples of an ensemble through the solver, chunk by chunk."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from jaxloop.disorder.measure import FLAGS, ON_REQUEST, STANDARD, Observable, Wanted, measurement
from jaxloop.disorder.tally import Tally
from jaxloop.engine.dispatch import compute_for_model
from jaxloop.ensembles import Ensemble, draw_models, sample_keys
from jaxloop.errors import InputError, check_integer, check_number, check_seed, warn
from jaxloop.graphs.graph import GraphStack
from jaxloop.io.files import PathLike, as_path
from jaxloop.methods import as_method, resolve
from jaxloop.methods.base import Method
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import checked_beta, float_dtype, is_traced
from jaxloop.numerics.batching import ceil_div, even_split, tuning
from jaxloop.text.progress import progress_bar

# (seed, sample indices) -> the models, and zeros that carry the derivative of their log probability
Source = Callable[[int, np.ndarray], tuple[Ising, Array]]
Chunk = tuple[dict[str, Array], Array]

_BYTES_PER_TERM = 48  # for each spin and edge of an instance: inputs, moments and their copies
_HOST_BYTES = 2**26  # larger chunks are no faster on a CPU
_BLOCKS_PER_CHUNK = 32  # keeps the progress and the checkpoints of slow methods frequent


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
        seed: The seed of the samples. A method has its own.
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
    limit = (
        _chunk_limit(first, betas.size, chosen, local)
        if chunk_size is None
        else check_integer("chunk_size", chunk_size, 1)
    )
    measure = measurement(wanted, local)
    extras = ("unstable",) if stability else ()

    def chunks(start: int, limit: int, n_parts: int, part: int) -> Iterator[tuple[int, Chunk]]:
        """Chunks have one size, so they compile once. The surplus of the last is cut off later."""
        size = even_split(ceil_div(n_samples - start, n_parts), limit)
        size = len(local) * ceil_div(size, len(local))
        for low in range(start, n_samples, size * n_parts):
            models, score = source(seed, low + part * size + np.arange(size))
            values = compute_for_model(
                measure,
                models,
                betas,
                resolve(chosen, models.graph),
                *extras,
            )
            if not stability:
                values["unstable"] *= jnp.nan
            yield min(size * n_parts, n_samples - low), (values, score)

    if is_traced(
        (betas, first, ensemble if isinstance(ensemble, Ensemble) else None, jnp.zeros(()) + 0)
    ):
        if checkpoint is not None:
            raise InputError("A checkpoint cannot be written inside jit or grad. Leave it out.")
        return _differentiable(chunks(0, limit, 1, 0), names, betas, keep_samples)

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
    }
    tally = _resume(checkpoint, record, n_samples)
    limit = _agree_on_chunk_size(tally.count, limit)
    if tally.count < n_samples:
        leads = jax.process_index() == 0
        with progress_bar(progress if leads else False, n_samples, "sample", tally.count) as bar:
            stream = chunks(tally.count, limit, jax.process_count(), jax.process_index())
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


def _chunk_limit(first: Ising, n_betas: int, method: Method, devices: tuple[Any, ...]) -> int:
    """How many samples fit one chunk."""
    graph = first.graph.members[0] if isinstance(first.graph, GraphStack) else first.graph
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 8 * _HOST_BYTES) // 8
    if devices[0].platform == "cpu" and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = min(_HOST_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 16)
    by_memory = memory // (_BYTES_PER_TERM * (graph.n_spins + graph.n_edges))
    by_time = _BLOCKS_PER_CHUNK * tuning().block_floats // resolve(method, graph).footprint(graph)
    return len(devices) * max(1, min(by_memory, by_time) // n_betas)


def _resume(checkpoint: PathLike | None, record: dict[str, Any], n_samples: int) -> Tally:
    if checkpoint is None or not as_path(checkpoint).exists():
        return Tally(record)
    tally = Tally.load(checkpoint)
    settings.check_continues(checkpoint, tally.record, record)
    if tally.count > n_samples:
        raise InputError(
            f"The checkpoint {checkpoint} holds {tally.count} samples, more than the {n_samples} "
            "asked for. Ask for at least as many, or open it with jl.Averages.load."
        )
    return tally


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


def _accumulate(
    tally: Tally,
    stream: Iterable[tuple[int, Chunk]],
    checkpoint: PathLike | None,
    every: float,
    bar: Any,
) -> Tally:
    # The first chunk is saved at once, so that a bad path shows early.
    saved, due = tally, -math.inf
    try:
        for size, (values, _) in stream:
            arrays = jax.device_get(values)
            if jax.process_count() > 1:
                arrays = process_allgather(arrays, tiled=True)
            tally = tally.add({name: np.asarray(x)[:size] for name, x in arrays.items()})
            bar.update(size)
            if checkpoint is not None and time.monotonic() >= due:
                saved = tally
                tally.save(checkpoint)
                due = time.monotonic() + every
    finally:
        if checkpoint is not None and saved is not tally:
            tally.save(checkpoint)
    return tally


def _differentiable(
    stream: Iterable[tuple[int, Chunk]], names: list[str], beta: Any, keep: bool
) -> Averages:
    """Discrete choices, such as the signs of +-J, enter by the score function, with a baseline."""
    parts = [jax.tree.map(lambda x, size=size: x[:size], chunk) for size, chunk in stream]
    values, score = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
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
