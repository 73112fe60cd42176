"""Monte Carlo with the effort that suits an average: few chains for each of many samples."""

import dataclasses
from typing import Any

import numpy as np

from jaxloop.disorder.measure import Wanted
from jaxloop.ensembles import Ensemble, PlusMinus
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.blocks import Request
from jaxloop.methods.sampling.design import KernelName, kernel_for
from jaxloop.methods.sampling.monte_carlo import DefaultCount, MonteCarlo
from jaxloop.methods.sampling.sampler import Sampler

_CHAINS = 4


def _is_fixed(values: Any) -> bool:
    return isinstance(values, float) or hasattr(values, "shape")


def _has_fields(ensemble: Any) -> bool:
    h: Any = ensemble.h if isinstance(ensemble, Ensemble) else None
    return not _is_fixed(h) or bool(np.any(h))


def _kernel(ensemble: Any, graph: Graph | GraphStack) -> KernelName:
    """By the ensemble alone, so that a sample's result depends on no other choice."""
    if _has_fields(ensemble) or not (isinstance(ensemble.J, PlusMinus) or _is_fixed(ensemble.J)):
        return "real"
    strengths = np.ravel(ensemble.J.scale if isinstance(ensemble.J, PlusMinus) else ensemble.J)
    return kernel_for(graph, np.abs(np.append(strengths, [0] if ensemble.dilution else [])))


def sampler_for(
    ensemble: Any,
    request: Request,
    seed: int,
    wanted: Wanted,
    single_instances: bool,
    method: MonteCarlo,
    target_for_totals: bool,
) -> Sampler:
    """With `single_instances`, each sample is solved as by `solve`, with all its moments.

    A user's observable need not be linear in them, so the noise of few chains could bias it.
    """
    if single_instances or wanted.functions or method.target or request.is_clamped:
        sampler = method.build_sampler(
            request,
            has_fields=single_instances or _has_fields(ensemble) or not method.target,
            target_for_totals=target_for_totals and not wanted.functions,
        )
    else:
        if isinstance(method.chains, DefaultCount):
            method = dataclasses.replace(method, chains=_CHAINS)
        sampler = method.build_sampler(
            request,
            kernel=_kernel(ensemble, request.graph),
            has_fields=_has_fields(ensemble),
            totals_only=True,
            total_spin="susceptibility" in wanted.responses,
        )
    # Averages with different samples must not share their noise either.
    mixed = np.random.SeedSequence([int(method.seed), seed]).generate_state(1)[0]
    assert sampler.schedule is not None
    return dataclasses.replace(sampler, schedule=sampler.schedule._replace(seed=mixed))
