"""How much work the default gives to one sample, and the methods that fit within it."""

import dataclasses

import numpy as np

from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto.by_graph import has_short_cycles
from jaxloop.methods.belief.generalized_bp import GeneralizedBP
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.built_in import BlockMethod
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.request import Request
from jaxloop.sampling.ladder import MIN_RUNGS
from jaxloop.sampling.layout import is_dense, lay_out

# Work is counted in updates of a lone spin. A CPU core does about 2^30 of them in a second.
WORK = 2**37
WORK_PER_TABLE_ENTRY = 16
_GATHERS_PER_UPDATE, _PRODUCTS_PER_UPDATE, _WORK_PER_MOMENT = 6, 24, 1
_BETAS_PER_BUDGET = 8
_LARGEST_SAMPLER = 2**29  # floats
_CHAINS = (32, 16, 8)
_SWEEPS_PER_DRAW = 2  # between two independent draws, if the chains mix well
_LEAST_GROWTH = 4  # a run that the budget lets grow by less than this factor takes fewer chains
_LONGEST_RUN = 256_000
_WORK_PER_MESSAGE = 16
_LEAST_SWEEPS, _SWEEPS_FOR_GBP = 50, 500
_GBP_COST = 8  # of a sweep, against LBP's


def scaled_for_betas(work: float, n_betas: int) -> float:
    """Scale a budget of work to the number of betas: beyond 8, it grows in proportion."""
    return work * max(1, n_betas / _BETAS_PER_BUDGET)


def _sweep_work(graph: Graph | GraphStack) -> float:
    """Estimate the work of one Monte Carlo sweep of one chain at one temperature.

    It is counted in updates of a lone spin. A sparse sweep pays for its padding too.
    """
    if is_dense(graph):
        across = lay_out(graph).across
        n_products = graph.n_spins**2 if across is None else 2 * across.size
        return graph.n_spins + n_products / _PRODUCTS_PER_UPDATE
    shapes = [steps.neighbour.shape[-3:] for steps in lay_out(graph).steps]
    return sum(count * size * (1 + height / _GATHERS_PER_UPDATE) for count, height, size in shapes)


def _chain_work(request: Request, sampler: Sampler) -> float:
    """Estimate the work to sweep one chain once on all its rungs, and to measure it."""
    measuring = _WORK_PER_MOMENT * np.size(request.beta) * request.graph.n_edges
    return sampler.design.rungs.total * _sweep_work(request.graph) + measuring


def sampling_work(request: Request, method: MonteCarlo) -> float:
    """Estimate the work for one sample to reach `method`'s target, if its chains mix well."""
    assert method.target is not None
    return _chain_work(request, method.build_sampler(request)) * _SWEEPS_PER_DRAW / method.target**2


def affordable_sampling(request: Request, method: MonteCarlo, work: float) -> MonteCarlo | None:
    """Give a copy of `method` whose chains and sweeps fit the memory and the budget `work`.

    Returns None if even its shortest run would not fit.
    """
    graph, dense = request.graph, is_dense(request.graph)
    work = scaled_for_betas(work, np.size(request.beta))
    if graph.n_spins * _CHAINS[-1] * MIN_RUNGS * method.sweeps > work:
        return None  # even on the shortest ladder, so the graph need not be coloured
    sampler = method.build_sampler(request)
    per_chain = _chain_work(request, sampler)
    for chains in _CHAINS:
        design = dataclasses.replace(sampler.design, n_chains=chains)
        floats = dataclasses.replace(sampler, design=design).chain_set_floats(
            graph.n_spins, graph.n_edges, dense
        )
        sweeps = int(work / (chains * per_chain)) - method.burn_in
        least = method.sweeps * (1 if chains == _CHAINS[-1] else _LEAST_GROWTH)
        if floats <= _LARGEST_SAMPLER and sweeps >= least:
            budget = None if sweeps >= _LONGEST_RUN else sweeps
            chains = method.chains if chains == method.chains else chains  # keeps a DefaultCount
            return dataclasses.replace(method, chains=chains, max_sweeps=budget)
    return None


def affordable_belief(graph: Graph | GraphStack) -> BlockMethod:
    """Choose GBP or LBP for this graph, with `max_iter` cut to the default's budget of work.

    GBP is chosen if the graph has short cycles, and the budget allows enough of its sweeps.
    """
    sweeps = WORK // (_WORK_PER_MESSAGE * (graph.n_spins + 2 * graph.n_edges))
    affords_gbp = sweeps >= _GBP_COST * _SWEEPS_FOR_GBP
    if affords_gbp and isinstance(graph, Graph) and has_short_cycles(graph):
        return GeneralizedBP(max_iter=min(sweeps // _GBP_COST // 10 * 10, GeneralizedBP.max_iter))
    return LoopyBP(max_iter=min(max(sweeps // 10 * 10, _LEAST_SWEEPS), LoopyBP.max_iter))
