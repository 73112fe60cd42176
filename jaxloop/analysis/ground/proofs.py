"""Give each sample that allows it to elimination or to the minimum cut."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxloop.analysis.ground.cut import minimum_cut
from jaxloop.analysis.ground.elimination import (
    AFFORDABLE,
    CHEAP,
    POSSIBLE,
    Limit,
    eliminate,
    orders_within,
)
from jaxloop.analysis.ground.findings import Findings
from jaxloop.errors import InputError
from jaxloop.graphs.elimination import MOST_TRIES
from jaxloop.graphs.frustration import satisfying_state
from jaxloop.graphs.graph import Graph, GraphStack

_QUICKLY_ORDERED = 1000  # spins; beyond, a cut takes less time than the search for an order


class _Group(NamedTuple):
    """Samples on one graph, less the edges that none of them uses."""

    samples: Int[np.ndarray, " n"]
    graph: Graph
    is_used: Bool[np.ndarray, " E"]
    tries: int  # for an order; few where each sample needs its own


def _group_of(findings: Findings, samples: np.ndarray) -> _Group:
    landscapes = findings.landscapes
    graph, is_used = landscapes[samples[0]].graph, landscapes.J[samples].any(axis=0)
    if not is_used[: graph.n_edges].all():
        graph = Graph(graph.n_spins, graph.edges[is_used[: graph.n_edges]])
    return _Group(samples, graph, is_used, MOST_TRIES if len(samples) == len(landscapes) else 1)


def _eliminate(findings: Findings, group: _Group, limit: Limit, may_use_device: bool) -> None:
    samples, landscapes, graph = findings.pending(group.samples), findings.landscapes, group.graph
    tries = 0 if limit == CHEAP and graph.n_spins > _QUICKLY_ORDERED else group.tries
    if samples.size and (orders := orders_within(graph, limit, tries)):
        J, h = landscapes.J[samples][:, group.is_used], landscapes.h[samples, : graph.n_spins]
        found = eliminate(graph, orders, J, h, landscapes.resolution.tie[samples], may_use_device)
        findings.record(samples, "exact", found.spins, count=found.number, entropy=found.entropy)


def _cut(findings: Findings, samples: np.ndarray) -> None:
    for k in findings.pending(samples):
        landscape = findings.landscapes[k]
        if (gauge := satisfying_state(landscape.matrix())) is not None:
            spins, gap = minimum_cut(landscape, gauge, findings.landscapes.resolution.rounding[k])
            findings.record(k, "cut", spins, gap=gap)


def _prove_group(findings: Findings, group: _Group, method: str, may_use_device: bool) -> None:
    if method == "auto":
        _eliminate(findings, group, CHEAP, may_use_device)
        _cut(findings, group.samples)
    _eliminate(findings, group, AFFORDABLE if method == "auto" else POSSIBLE, may_use_device)
    for k in findings.pending(group.samples):
        # Clamps or dilution may leave this sample a narrower graph than the others.
        if np.count_nonzero(findings.landscapes.J[k]) < group.graph.n_edges:
            _prove_group(findings, _group_of(findings, np.array([k])), method, may_use_device)


def prove(findings: Findings, method: str, may_use_device: bool = True) -> None:
    samples = findings.pending()
    if method == "cut":
        _cut(findings, samples)
    elif method in ("auto", "exact"):
        is_stack = isinstance(findings.landscapes.graph, GraphStack)
        for group in samples[:, None] if is_stack else [samples]:
            _prove_group(findings, _group_of(findings, group), method, may_use_device)
    if method in ("exact", "cut") and (left := findings.pending()).size:
        which = f"Sample {left[0]}" if len(samples) > 1 else "This model"
        cause = {
            "exact": f"too wide for 'exact', whose limits are a width of {POSSIBLE.width} and "
            f"{POSSIBLE.entries:.0e} table entries",
            "cut": "frustrated, and 'cut' needs couplings that one state can all satisfy",
        }
        raise InputError(f"{which} is {cause[method]}. Use method='auto' or 'search'.")


def is_always_exact(graph: Graph | GraphStack, method: str) -> bool:
    """Whether the graph alone shows that no search will be needed."""
    return method == "auto" and isinstance(graph, Graph) and bool(orders_within(graph, CHEAP, 0))
