"""Stream the samples of an ensemble through the solver, chunk by chunk."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder import settings
from jaxloop.disorder.averages import Averages, averages_of
from jaxloop.disorder.checkpoints import CheckpointWriter, as_checkpoint
from jaxloop.disorder.chunks import chunk_limit, packed_chunks, plain_chunks
from jaxloop.disorder.fingerprints import fingerprints, ground_fingerprints
from jaxloop.disorder.jobs.ground import (
    AT_ZERO_TEMPERATURE,
    GroundStream,
    is_zero_temperature,
    options_for_ground_states,
)
from jaxloop.disorder.jobs.measure import measurement
from jaxloop.disorder.jobs.overlap_chunks import Job
from jaxloop.disorder.jobs.overlaps import Replicas
from jaxloop.disorder.jobs.routes import choose_method, leading_route
from jaxloop.disorder.jobs.samplers import (
    check_can_sample_overlaps,
    gaussian_couplings,
    options_for_overlaps,
    sampler_for,
)
from jaxloop.disorder.notices import warn_if_flagged
from jaxloop.disorder.observables import Observable, checked_observables, member_observer
from jaxloop.disorder.order import ORDER
from jaxloop.disorder.run import Course, solve_chunks
from jaxloop.disorder.sources import Source, as_source
from jaxloop.disorder.traced import all_values, differentiable_averages
from jaxloop.disorder.wanted import FLAGS, ON_REQUEST, STANDARD, Wanted
from jaxloop.engine.dispatch import TEST_FOR_TRAPS, compute_for_model
from jaxloop.ensembles import Ensemble, ErdosRenyi
from jaxloop.errors import InputError, check_integer, check_number
from jaxloop.graphs.torus import find_torus
from jaxloop.methods import as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import Method
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.numerics.arrays import checked_beta, is_traced, is_tracing
from jaxloop.numerics.seeds import Seed, as_seed
from jaxloop.paths import PathLike
from jaxloop.request import checked_request

_RESERVED = {"beta", "sample", *STANDARD, *ON_REQUEST, *FLAGS}


def disorder_average(
    ensemble: Ensemble | Callable[[Array], Ising],
    beta: ArrayLike,
    n_samples: int,
    method: str | Method = "auto",
    *,
    seed: Seed = 0,
    specific_heat: bool = False,
    susceptibility: bool = False,
    overlaps: bool = False,
    max_sweeps: int | None = None,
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
        beta: One inverse temperature, or a list of T. Infinity, on its own, averages over ground
            states: their "energy" and "lower_bound" per spin, and the share that is "proven".
        n_samples: The number of samples.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "mc", "mf" or "trw". "auto" meets a target
            error. At an infinite beta, it is one of the methods of `ground_state`.
        seed: The seed of the samples. A method has its own; Monte Carlo's noise depends on both.
        specific_heat: Whether to add the specific heat per spin.
        susceptibility: Whether to add the uniform susceptibility, sum_ij d m_i / d B_j / N.
        overlaps: Whether to add the order parameters of glasses and magnets: "q2", "q4", "binder",
            "correlation_length", "m2" and the others that `Averages` lists. "auto" and "mc" sample
            them, and lengthen the runs until they are in equilibrium, unless you set their `sweeps`
            or `burn_in`. Any other method gives those that follow from the Hessian of ln Z.
        max_sweeps: The most measured sweeps to which runs with overlaps may lengthen, even from a
            length that you set. None is 256,000 for a length that you did not set. At an infinite
            beta, it is that of `ground_state`.
        observables: Further observables by name. Each is a JAX function from the `Solution` of one
            instance, or its `GroundState`, to a number or an array.
        stability: Whether to test each fixed point. Without it, `unstable` is NaN.
        keep_samples: Whether to keep each sample's values. Without them, memory does not grow with
            the number of samples.
        checkpoint: A file for the progress, or None for none. SIGTERM saves it too. A rerun resumes
            from it or extends it, and one with other settings is refused.
        checkpoint_every: The least number of seconds between two periodic writes of that file.
        chunk_size: The samples that one process solves at a time. None sizes it to the memory.
            Monte Carlo on +-J models rounds it to a multiple of 32, or with overlaps of 1,024.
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
    n_samples, seed = check_integer("n_samples", n_samples, 1, 2**30), as_seed(seed)
    check_number("checkpoint_every", checkpoint_every)
    is_cold = is_zero_temperature(beta)
    betas = np.array(beta, float) if is_cold else checked_beta(beta)
    if betas.ndim > 1 or not betas.size:
        raise InputError(f"beta must be one value or a list of them, got shape {betas.shape}.")
    source, local = as_source(ensemble), _checked_devices(devices)
    if chunk_size is not None:
        chunk_size = check_integer("chunk_size", chunk_size, 1)
    first = source(seed, np.arange(2))[0]
    traced = is_traced((betas, first, ensemble if isinstance(ensemble, Ensemble) else None))
    traced = traced or is_traced((seed, getattr(method, "seed", 0))) or is_tracing()
    if traced and checkpoint is not None:
        raise InputError("A checkpoint cannot be written inside jit or grad. Leave it out.")
    store = as_checkpoint(checkpoint)
    stored = store.load() if store else None
    course = Course(n_samples, store, stored, checkpoint_every, progress)
    describe = functools.partial(settings.record_of, ensemble, seed, betas, keep_samples)
    if is_cold:
        if specific_heat or susceptibility or overlaps:
            raise InputError("Responses and overlaps need a finite beta. Use a large one.")
        functions = checked_observables(observables or {}, _RESERVED | set(AT_ZERO_TEMPERATURE))
        search = options_for_ground_states(method, seed, max_sweeps, local)
        cold = GroundStream(source, search, functions, betas.shape, n_samples)
        limit = chunk_size or cold.chunk_limit(first.graph)
        if traced:
            values, score = all_values(cold.solve, n_samples, limit, 1)
            return differentiable_averages(values, score, cold.wanted, betas, keep_samples)
        prints = ground_fingerprints(ensemble, source, seed, cold.wanted)
        tally = course.follow(cold, describe(cold.describe(), cold.wanted, True, prints), limit)
        warn_if_flagged(tally, "ground_state", cold.wanted, any_trapped=False)
        return averages_of(tally)

    asked, request = as_method(method), checked_request(first, betas)
    asked_for = dict(zip(ON_REQUEST, (specific_heat, susceptibility), strict=True))
    wanted = _wanted(ensemble, first, asked, asked_for, observables or {}, overlaps)
    # Derivatives need all moments, and an older checkpoint goes on with the effort it records.
    singly = traced or (stored is not None and stored.noise == "common")
    fit_sampler = functools.partial(sampler_for, ensemble, request, seed, wanted, singly)

    run: Replicas | _Stream
    if wanted.overlaps == "sampled":
        check_can_sample_overlaps(request, wanted, traced)
        options, budget = options_for_overlaps(asked, max_sweeps)
        job = Job(source, seed, betas, wanted, gaussian_couplings(ensemble), local)
        run = Replicas(job, first.graph, options, fit_sampler, budget, n_samples)
    elif max_sweeps is not None:
        raise InputError(
            'max_sweeps applies to overlaps=True with the method "auto" or "mc", and to beta=inf.'
        )
    else:
        chosen = choose_method(asked, request, stored, fit_sampler)
        home = None if devices is None else local[0]
        run = _Stream(source, seed, betas, wanted, chosen, stability, local, home, n_samples)
    limit = chunk_size or run.chunk_limit()
    if traced:
        assert isinstance(run, _Stream)
        values, score = all_values(run.solve, n_samples, limit, len(local))
        return differentiable_averages(values, score, wanted, betas, keep_samples)

    prints = fingerprints(ensemble, source, seed, betas, wanted, run.method)
    record = describe(run.method.as_reported(), wanted, stability, prints)
    if run.method.samples_together > 1:
        record["noise"] = "grouped"
    if overlaps:
        record["overlaps"] = settings.describe_order(request, wanted.side)
    if isinstance(run, Replicas):
        record["length"] = {"sweeps": int(options.sweeps), "burn_in": int(options.burn_in)}
    tally = course.follow(run, record, limit)
    any_trapped = isinstance(run, _Stream) and bool(run.any_trapped)
    warn_if_flagged(tally, run.method.name, wanted, any_trapped)
    return averages_of(tally)


def _wanted(
    ensemble: Any,
    first: Ising,
    method: Method,
    responses: dict[str, bool],
    observables: Mapping[str, Observable],
    overlaps: bool,
) -> Wanted:
    functions = checked_observables(observables, _RESERVED | set(ORDER if overlaps else ()))
    is_padded = isinstance(ensemble, Ensemble) and isinstance(ensemble.graph, ErdosRenyi)
    wanted = Wanted(tuple(name for name, asked in responses.items() if asked), functions, is_padded)
    if not overlaps:
        return wanted
    is_sampled = isinstance(method, Auto | MonteCarlo)
    torus = find_torus(first.graph)
    return wanted._replace(overlaps="sampled" if is_sampled else "from pairs", torus=torus)


@dataclasses.dataclass
class _Stream:
    """Solves each chunk in one go."""

    source: Source
    seed: Seed
    betas: Any
    wanted: Wanted
    method: BlockMethod
    stability: bool
    devices: tuple[Any, ...]
    default_device: Any | None
    n_samples: int
    any_trapped: Any = False  # it stays on the device, so that no call waits for it

    def __post_init__(self) -> None:
        self._measure = measurement(self.wanted, self.devices)
        self._on_members = {name: member_observer(name, x) for name, x in self.wanted.functions}

    def chunk_limit(self) -> int:
        first = self.source(self.seed, np.arange(2))[0]
        route = leading_route(self.method, checked_request(first, self.betas))
        n_solves = first.graph.n_spins if self.wanted.overlaps else 1
        return chunk_limit(first, self.betas.size, route, self.devices, n_solves)

    def solve(self, indices: np.ndarray) -> tuple[dict[str, Array], Array]:
        extras, home = ("unstable", TEST_FOR_TRAPS) if self.stability else (), self.default_device
        with contextlib.nullcontext() if home is None else jax.default_device(home):
            models, score = self.source(self.seed, indices)
            resolved = self.method.resolve(models.graph)
            outcome = compute_for_model(
                self._measure, models, self.betas, resolved, *extras, index=indices
            )
            values, solution = outcome.value
            if solution is not None:
                values |= {name: x(solution, models.graph) for name, x in self._on_members.items()}
            if not self.stability:
                values["unstable"] *= jnp.nan
            if not is_traced(outcome.flags):
                self.any_trapped |= outcome.flags.trapped.any()
            return dict(sorted(values.items())), score

    def complete(self, keeper: CheckpointWriter, limit: int, bar: Any) -> None:
        samples = range(keeper.tally.count, self.n_samples)
        cut = packed_chunks if self.method.samples_together > 1 else plain_chunks
        if samples:
            chunks = cut(samples, limit, len(self.devices), jax.process_count())
            solve_chunks(chunks, self.solve, keeper, bar)


def _checked_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    local = jax.local_devices() if devices is None else devices
    if isinstance(local, jax.Device) or not all(isinstance(x, jax.Device) for x in local):
        raise InputError(f"devices must be a list of those in jax.devices(), got {devices!r}.")
    if not len(local):
        raise InputError("devices is empty. Leave it out to use all local devices.")
    return tuple(local)
