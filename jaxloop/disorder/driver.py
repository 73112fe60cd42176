"""`disorder_average`, which picks the job for its arguments and runs it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.job import Job, Study
from jaxloop.disorder.jobs.ground import GroundJob
from jaxloop.disorder.jobs.overlaps import OverlapJob
from jaxloop.disorder.jobs.thermal import ThermalJob
from jaxloop.disorder.observables import Observable, checked_observables
from jaxloop.disorder.order import ORDER
from jaxloop.disorder.run import is_zero_temperature, run_average
from jaxloop.disorder.spin_observables import SpinObservable, SpinObservables
from jaxloop.disorder.wanted import DRIFT, ON_REQUEST, RESERVED, Wanted
from jaxloop.ensembles import Ensemble, ErdosRenyi
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.graphs.waves import find_waves
from jaxloop.methods import as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import Method
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.seeds import Seed
from jaxloop.paths import PathLike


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
    spin_observables: Mapping[str, SpinObservable] | None = None,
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
            "tree_ep", "clusters", "lbp", "gbp", "mps", "planar", "mc", "mf" or "trw". "auto" meets
            a target error. At an infinite beta, it is one of the methods of `ground_state`.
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
        spin_observables: Further observables of sampled states, by name. Each is a JAX function of
            (model, s, t): one sample, and the states of two independent replicas, as floats of
            shape (N,). It gives a number or an array. The runs are those of `overlaps=True`.
        stability: Whether to test each fixed point. Without it, `unstable` is NaN.
        keep_samples: Whether to keep each sample's values. Without them, memory does not grow with
            the number of samples.
        checkpoint: A file for the progress, or None for none. SIGTERM saves it too. A rerun resumes
            from it or extends it. One with other settings is refused, and so is a second job while
            the first still runs.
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
    if beta is None:
        raise InputError("beta must be a number, or a list of them.")
    responses = [
        name for name, x in zip(ON_REQUEST, (specific_heat, susceptibility), strict=True) if x
    ]

    def make_job(study: Study) -> Job:
        if is_zero_temperature(beta):
            if responses or overlaps or spin_observables:
                raise InputError(
                    "Responses, overlaps and spin_observables need a finite beta. Use a large one."
                )
            return GroundJob(study, method, max_sweeps, observables or {})
        asked = as_method(method)
        wanted = _wanted(study, asked, responses, observables or {}, overlaps)
        if spin_observables:
            wanted = _with_spin_observables(study, asked, wanted, spin_observables)
        if wanted.samples_replicas:
            return OverlapJob(study, asked, wanted, max_sweeps, stability)
        if max_sweeps is not None:
            raise InputError(
                'max_sweeps applies to overlaps=True with the method "auto" or "mc", to '
                "spin_observables and to beta=inf."
            )
        return ThermalJob(study, asked, wanted, stability)

    return run_average(
        make_job,
        ensemble,
        beta,
        n_samples,
        seed=seed,
        keep_samples=keep_samples,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        chunk_size=chunk_size,
        devices=devices,
        progress=progress,
        job_is_traced=is_traced(getattr(method, "seed", 0)),
    )


def _wanted(
    study: Study,
    method: Method,
    responses: list[str],
    observables: Mapping[str, Observable],
    overlaps: bool,
) -> Wanted:
    """Check the user's observables, and gather all that an average at finite beta measures."""
    functions = checked_observables(observables, RESERVED | set(ORDER if overlaps else ()))
    ensemble = study.ensemble
    is_padded = isinstance(ensemble, Ensemble) and isinstance(ensemble.graph, ErdosRenyi)
    wanted = Wanted(tuple(responses), functions, is_padded)
    if not overlaps:
        return wanted
    is_sampled = isinstance(method, Auto | MonteCarlo)
    # An older checkpoint has lengths only on a torus, and goes on without them elsewhere.
    may_have_waves = not study.stored or "q2_k" in study.stored.record["settings"]["observables"]
    waves = find_waves(study.first.graph) if may_have_waves else None
    return wanted._replace(overlaps="sampled" if is_sampled else "from pairs", waves=waves)


def _with_spin_observables(
    study: Study, method: Method, wanted: Wanted, functions: Mapping[str, SpinObservable]
) -> Wanted:
    """Check the user's functions of states, and add them to what is wanted."""
    checked_observables(functions, RESERVED | {DRIFT, *(ORDER if wanted.overlaps else ())})
    if not isinstance(method, Auto | MonteCarlo):
        raise InputError('spin_observables need sampled states. Use the method "auto" or "mc".')
    graph = study.first.graph if isinstance(study.first.graph, Graph) else None
    has_beta_zero = not is_traced(study.beta) and not np.all(study.beta)
    return wanted._replace(spin_observables=SpinObservables(dict(functions), graph, has_beta_zero))
