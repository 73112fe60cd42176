"""Solve a model through the parts that remain without its leaves and chains, each by its own route.

Arrays that are not traced are cut and joined on the host, since JAX would compile that anew for
each graph.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.fallback import Result
from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_problem
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import StoredProgram
from jaxloop.graphs.reduction import Part
from jaxloop.methods.exact.reduced import AroundParts
from jaxloop.methods.kernel import Estimate
from jaxloop.model import Ising
from jaxloop.numerics.arrays import is_traced
from jaxloop.solution import is_solution


@StoredProgram
def _core_terms(problem: Problem) -> tuple[Array, Array, Array]:
    """Give the B and K of all parts, and the rest of ln Z, with the instances on the first axis."""
    B, K, constant = absorb_clamps(problem, *problem.reduced())
    constant -= problem.beta * problem.per_instance(problem.offset)
    point = (B.reshape(-1, B.shape[-1]), K.reshape(-1, K.shape[-1]))
    core, summed = AroundParts().core_terms(problem.tables.of_kernel, point)
    return *core, constant.ravel() + summed


def _on_host_unless_traced(arrays: Any) -> tuple[Any, Any]:
    """Give (NumPy, these arrays on the host), or (JAX's NumPy, the arrays) if any is traced."""
    return (jnp, arrays) if is_traced(arrays) else (np, jax.device_get(arrays))


def _part_models(parts: list[Part], B: Any, K: Any) -> list[Ising]:
    """Cut the parts' B and K into one model for each part, whose batch is its copies' instances."""
    models, stops = [], np.cumsum([(x.spins.size, x.edges.size) for x in parts], axis=0)
    for part, (spins_stop, edges_stop) in zip(parts, stops, strict=True):
        count = len(B) * len(part.spins)
        batch = () if count == 1 else (count,)  # only a lone model shares its programs
        h = B[:, spins_stop - part.spins.size : spins_stop].reshape(*batch, part.graph.n_spins)
        J = K[:, edges_stop - part.edges.size : edges_stop].reshape(*batch, part.graph.n_edges)
        leaves = jax.device_put((J, h, np.zeros(batch, h.dtype), None))
        models.append(Ising.tree_unflatten(part.graph, leaves))
    return models


def solve_by_parts(solve: Callable[[Ising], Result], problem: Problem, parts: list[Part]) -> Result:
    """Solve a problem of the kernel `AroundParts`, given solve(a part's model at beta = 1).

    The result is a `Solution` or ln Z, like those of `solve`.
    """
    B, K, constant = _on_host_unless_traced(_core_terms(problem))[1]
    results = [solve(model) for model in _part_models(parts, B, K)]
    backend, (results, constant) = _on_host_unless_traced((results, constant))
    n_instances = math.prod(problem.shape)

    def joined(values: Any, size: int = 0) -> Any:
        """Put the values of all parts and copies side by side, padded to at least `size`."""
        rows = backend.concatenate([x.reshape(n_instances, -1) for x in values], axis=1)
        return backend.pad(rows, ((0, 0), (0, max(0, size - rows.shape[1]))))

    converged, physical, trapped = (joined(x) for x in zip(*(x[1] for x in results), strict=True))
    flags = Flags(converged.all(axis=1), physical.all(axis=1), trapped.any(axis=1))
    if not is_solution(results[0][0]):
        log_z = constant + joined(x[0] for x in results).sum(axis=1)
        result = (log_z, flags.requiring(backend.isfinite(log_z)))
        return jax.tree.map(lambda x: jax.device_put(x.reshape(problem.shape)), result)

    def field(name: str, size: int = 0) -> Any:
        return joined((getattr(x[0], name) for x in results), size)

    on_spins, on_edges = (functools.partial(field, size=x.shape[1]) for x in (B, K))
    errors = {name: field(name).sum(axis=1) for name in ("log_z_error", "energy_error")}
    errors["magnetization_error"] = on_spins("magnetization_error")
    errors["correlation_error"] = on_edges("correlation_error")
    finished = Estimate(
        field("log_z").sum(axis=1),
        flags.converged & flags.physical,
        field("iterations").max(axis=1),
        field("residual").max(axis=1),
        errors,
        (on_spins("magnetization"), on_edges("correlation")),
    )
    return solve_problem(dataclasses.replace(problem, finished=finished))
