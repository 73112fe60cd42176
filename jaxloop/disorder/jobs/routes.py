"""The routes of an average, chosen once for its first samples, so that all chunks share them."""

from typing import cast

import numpy as np
from jaxtyping import Array

from jaxloop.disorder.job import Study
from jaxloop.disorder.jobs.samplers import sampling_route
from jaxloop.disorder.wanted import Wanted
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, warn
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.auto.by_graph import method_for_graph, route_for_graph
from jaxloop.methods.auto.costs import needs_sampling
from jaxloop.methods.auto.default import Auto, choose_route
from jaxloop.methods.base import Method, as_reported
from jaxloop.methods.belief.loopy_bp import LoopyBP
from jaxloop.methods.built_in import BuiltIn, Rerouted
from jaxloop.methods.checks import RoundingErrors
from jaxloop.methods.planar.planar import Planar
from jaxloop.methods.route import Goal, chained
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.methods.tree.tree_ep import TreeEP
from jaxloop.methods.user import UserMethod
from jaxloop.request import checked_request


def method_for_average(study: Study, asked: BuiltIn, wanted: Wanted) -> tuple[BuiltIn, Method]:
    """Resolve the user's method into (the one that solves each chunk, the one to record).

    The default and Monte Carlo get a fixed route from the first samples, so that all chunks share
    it. Only small random graphs each choose their own.
    """
    request = checked_request(study.first, study.beta)
    request = request._replace(wants_susceptibility=wanted.needs_susceptibility)
    if isinstance(asked, MonteCarlo):
        route = sampling_route(study, wanted, asked, target_for_totals=False)
        return Rerouted(asked, lambda _: route, takes_stacks=True), route.method
    if not isinstance(asked, Auto):
        return asked, as_reported(asked.original if isinstance(asked, UserMethod) else asked)
    graph, goal = request.graph, Goal(asked.target, asked.seed, "average")
    if isinstance(graph, GraphStack) and not needs_sampling(graph.members[0]):
        # The route of a small random graph must not depend on the other graphs in its chunk.
        each_member = Rerouted(asked, lambda member: choose_route(member, goal))
        return _keep_old_default(study, each_member, asked)
    if _is_in_zero_field(study.ensemble):  # even where the samples are traced
        request = request._replace(h=cast(Array, np.zeros(request.h.shape, request.h.dtype)))
    routes = [
        sampling_route(study, wanted, x.method, True) if isinstance(x.method, MonteCarlo) else x
        for x in choose_route(request, goal).with_fallbacks()
        if not isinstance(x.method, Planar) or _may_continue_by_planar(study)
    ]
    route = chained(routes)
    # An exact route is recorded by its method, so that it can extend a checkpoint of that method.
    # Any other is recorded as the default, with its target.
    recorded = route.method if isinstance(route.check, RoundingErrors) else asked
    return _keep_old_default(study, Rerouted(asked, lambda _: route, takes_stacks=True), recorded)


def _is_in_zero_field(ensemble: object) -> bool:
    """Tell whether the ensemble's h is a constant 0, by which nothing is differentiated."""
    return isinstance(ensemble, Ensemble) and isinstance(ensemble.h, float) and ensemble.h == 0


def _may_continue_by_planar(study: Study) -> bool:
    """Tell whether there is no checkpoint, or one from a default that had the route "planar".

    Any other checkpoint goes on by the route with which it began.
    """
    record = study.stored and study.stored.record
    return not record or (record["settings"]["method"]["type"] == "Auto" and "planar" in record)


def _keep_old_default(study: Study, method: Rerouted, recorded: Method) -> tuple[BuiltIn, Method]:
    """Return (method, recorded), unless the checkpoint was begun by the first releases' default.

    In that case, warn and return that old default's choice in their place. It had no options, and
    chose by the graph alone. Its files record the method that it chose, and lack the entry
    "sees_padding".
    """
    if study.stored is None or "sees_padding" in study.stored.record:
        return method, recorded
    graph = study.first.graph
    former = method_for_graph(graph if isinstance(graph, Graph) else graph.members[0])
    # On random graphs, it used the first graph's method for all, unless that suited only one graph.
    is_one_method = isinstance(graph, Graph) or isinstance(former, TreeEP | LoopyBP)
    stored_type = study.stored.record["settings"]["method"]["type"]
    if stored_type != (type(former).__name__ if is_one_method else "Auto") or former == recorded:
        return method, recorded
    title = repr(former.name) if is_one_method else "each graph's own method"
    if method.original != Auto():
        raise InputError(
            f"This checkpoint was made by {title}, which knows no {method.original!r}. It is "
            "untouched. Extend it with method='auto', or choose another path."
        )
    warn(
        f"This checkpoint was made by {title}, and goes on with it. Unlike the default, that does "
        "not check its own accuracy. For checked results, start a new checkpoint."
    )
    return (former, former) if is_one_method else (Rerouted(Auto(), route_for_graph), Auto())
