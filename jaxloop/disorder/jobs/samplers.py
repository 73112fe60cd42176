"""Monte Carlo with the effort that suits an average: few chains for each of many samples."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxloop.disorder.job import Study
from jaxloop.disorder.wanted import Wanted
from jaxloop.ensembles import Ensemble, Gaussian, PlusMinus
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto import Auto
from jaxloop.methods.base import DefaultCount, Method
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.design import KernelName, kernel_for
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.hashing import scramble
from jaxloop.request import checked_request

_CHAINS = 4
_MAX_SWEEPS_FOR_OVERLAPS = 256_000  # measured sweeps


def _is_fixed(values: Any) -> bool:
    """Tell whether an ensemble's J or h is a fixed number or array, and not drawn at random."""
    return isinstance(values, float) or hasattr(values, "shape")


def _has_fields(ensemble: Any) -> bool:
    """Tell whether any sample may have a field: always, unless `h` is fixed at zero."""
    h: Any = ensemble.h if isinstance(ensemble, Ensemble) else None
    return not _is_fixed(h) or bool(np.any(h))


def _choose_kernel(ensemble: Any, graph: Graph | GraphStack) -> KernelName:
    """Name the sweep kernel: a packed one if the +-J or fixed couplings allow it, else "real".

    It goes by the ensemble alone, so that a sample's result depends on no other choice.
    """
    if _has_fields(ensemble) or not (isinstance(ensemble.J, PlusMinus) or _is_fixed(ensemble.J)):
        return "real"
    sizes = np.ravel(ensemble.J.scale if isinstance(ensemble.J, PlusMinus) else ensemble.J)
    sizes = sizes if ensemble.strengths is None else sizes * np.asarray(ensemble.strengths)
    has_zeros = ensemble.dilution or ensemble.vacancies
    return kernel_for(graph, np.abs(np.append(sizes, [0] if has_zeros else [])))


def sampling_route(
    study: Study, wanted: Wanted, method: MonteCarlo, target_for_totals: bool
) -> Route:
    """Build the route by which Monte Carlo solves the samples of an average.

    Where it can, it measures only totals such as the energy, with few chains. `target_for_totals`
    holds the method's target to those totals, and not to the single moments.
    """
    ensemble, request = study.ensemble, checked_request(study.first, study.beta)
    # Derivatives need all moments, and an older checkpoint goes on with the effort it records.
    as_in_solve = study.is_traced or (study.stored is not None and study.stored.noise == "common")
    # A user's observable need not be linear in the moments, so few chains could bias it.
    if as_in_solve or wanted.functions or method.target or request.is_clamped:
        sampler = method.build_sampler(
            request,
            has_fields=as_in_solve or _has_fields(ensemble) or not method.target,
            target_for_totals=target_for_totals and not wanted.functions,
            overlaps=wanted.samples_replicas,
        )
    else:
        if isinstance(method.chains, DefaultCount):
            method = dataclasses.replace(method, chains=_CHAINS)
        sampler = method.build_sampler(
            request,
            kernel=_choose_kernel(ensemble, request.graph),
            has_fields=_has_fields(ensemble),
            totals_only=True,
            total_spin="susceptibility" in wanted.responses,
            overlaps=wanted.samples_replicas,
        )
    # Averages with different samples must not share their noise either.
    with jax.ensure_compile_time_eval():
        seed = scramble(scramble(method.seed) + scramble(~scramble(study.seed)))
    route = method.route_of(sampler)
    return route._replace(constants=route.constants._replace(seed=seed))


def gaussian_couplings(ensemble: Any) -> Float[np.ndarray, " 2"] | None:
    """Give [mean, variance] of an ensemble's Gaussian couplings, or None for any other kind."""
    J = ensemble.J if isinstance(ensemble, Ensemble) and ensemble.strengths is None else None
    is_gaussian = isinstance(J, Gaussian) and J.std
    return np.array([J.mean, J.std**2], float_dtype()) if is_gaussian else None  # type: ignore[union-attr]


def check_can_sample_overlaps(study: Study, wanted: Wanted) -> None:
    """Raise an InputError if Monte Carlo cannot sample overlaps in this call.

    That is so inside jit or grad, with clamped spins, and with a user's observables.
    """
    obstacles = {
        "inside jit or grad": study.is_traced,
        "with clamped spins": study.first.clamped is not None,
        "together with observables= (a second call with the same seed has the same samples)": bool(
            wanted.functions
        ),
    }
    for obstacle in (name for name, holds in obstacles.items() if holds):
        raise InputError(
            f"spin_observables cannot be sampled {obstacle}. Use jl.sample in jl.average_of."
            if wanted.spin_observables
            else f"Overlaps cannot be sampled {obstacle}. A method such as 'exact' or 'gbp' gives "
            "those that follow from pair correlations."
        )


def options_for_overlaps(asked: Method, max_sweeps: int | None) -> tuple[MonteCarlo, int]:
    """Give (the Monte Carlo options of the first run, the most measured sweeps of a longer one).

    A length that the user set is not exceeded, unless `max_sweeps` is given.
    """
    assert isinstance(asked, Auto | MonteCarlo)
    if asked.target != type(asked).target:
        raise InputError(
            "A target does not apply to overlaps: their errors follow from the number of samples, "
            "and their runs lengthen until they are in equilibrium, up to max_sweeps."
        )
    method = MonteCarlo(seed=asked.seed) if isinstance(asked, Auto) else asked
    has_default_length = all(isinstance(x, DefaultCount) for x in (method.sweeps, method.burn_in))
    if isinstance(method.burn_in, DefaultCount):
        method = dataclasses.replace(method, burn_in=method.sweeps)
    if max_sweeps is not None:
        return method, check_integer("max_sweeps", max_sweeps, method.sweeps, 2**29)
    return method, _MAX_SWEEPS_FOR_OVERLAPS if has_default_length else method.sweeps
