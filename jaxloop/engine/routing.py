"""Take one model along its method's routes: the first, and then each fallback for what fails."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxloop.engine.by_parts import solve_by_parts
from jaxloop.engine.fallback import Compute, Result, in_float64, retry
from jaxloop.engine.moments import log_z_problem, solve_problem
from jaxloop.engine.padding import in_size_class, without_padding
from jaxloop.engine.problem import Problem, effort_of, problem_of
from jaxloop.engine.runs import in_runs
from jaxloop.engine.stepping import stepped
from jaxloop.graphs.reduction import reduction_of
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.kernel import SUSCEPTIBILITY
from jaxloop.methods.route import Route
from jaxloop.model import Ising
from jaxloop.monitor import Monitor
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.threads import with_one_blas_thread
from jaxloop.request import Request, checked_request


@dataclasses.dataclass(frozen=True)
class Router:
    """Runs `compute` on models by one method, and lists the methods whose results it has kept."""

    compute: Compute
    method: BuiltIn
    extras: tuple[str, ...]
    monitor: Monitor | None
    ran: list[Method] = dataclasses.field(default_factory=list)

    def run(self, model: Ising, beta: ArrayLike, index: Any, member: int | None = None) -> Result:
        """Solve a model or batch. `index` is as for `problem_of`, and `member` for `Request`."""
        request = checked_request(model, beta, member)
        request = request._replace(wants_susceptibility=SUSCEPTIBILITY in self.extras)
        # The engine can cut and join only these two kinds of results.
        is_plain = self.compute in (solve_problem, log_z_problem)
        if is_plain and (around := self.method.route_around_parts(request)):
            return self._by_parts(model, request, in_size_class(around, request))
        routes = self.method.route(request).with_fallbacks()
        if is_plain and self.method.shares_programs:
            routes = [x if x.in_float64 else in_size_class(x, request) for x in routes]
        return self._along(routes, model, request, index)

    def _compute_on(self, route: Route) -> Compute:
        """Wrap `compute` in what the route needs: steps from the host, a precision, one thread."""
        compute = self.compute if self.monitor is None else stepped(self.compute, self.monitor)
        compute = with_one_blas_thread(compute) if route.kernel.calls_lapack else compute
        return in_float64(compute) if route.in_float64 else compute

    def _along(self, routes: list[Route], model: Ising, request: Request, index: Any) -> Result:
        """Run the first route, and retry the instances that fail by each of the others."""
        (first, *later), monitor = routes, self.monitor
        problem, own = problem_of(model, request, first, self.extras, index), [first.method]
        effort = effort_of(model.graph, first)
        result = in_runs(self._compute_on(first), problem, first.n_runs, effort, monitor)
        result = without_padding(result, request, first)
        for route in later:
            flags = result[1] if monitor is None else monitor.wait(result[1])
            failed = ~(flags.physical if route.is_last_resort else flags.converged & flags.physical)
            if not is_traced(failed) and (not np.any(failed) or (monitor and monitor.must_stop())):
                break
            if route.in_float64 and is_traced(failed):  # as when an average only needs the shapes
                continue

            def compute(problem: Problem, route: Route = route) -> Result:
                return without_padding(self._compute_on(route)(problem), request, route)

            problem = problem_of(model, request, route, self.extras, index)
            result = retry(compute, problem, result, failed, monitor or Monitor())
            replaces_all = not is_traced(failed) and np.all(failed)
            own = [route.method] if replaces_all else [*own, route.method]
        self.ran.extend(own)
        return result

    def _by_parts(self, model: Ising, request: Request, route: Route) -> Result:
        """Solve the parts that remain without leaves and chains, and complete their results."""
        reduction, problem = (
            reduction_of(request.single_graph),
            problem_of(model, request, route, ()),
        )
        assert reduction is not None
        result = solve_by_parts(lambda part: self.run(part, 1.0, None), problem, reduction.parts)
        return without_padding(result, request, route)
