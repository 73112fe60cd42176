"""The entry points: solve a batch of models at a batch of temperatures."""

import dataclasses

from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn, compute_for_model
from jaxloop.engine.moments import log_z_problem, solve_problem
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import as_method
from jaxloop.methods.auto import Auto
from jaxloop.methods.auto.by_graph import method_for_graph, route_for_graph
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.iterative import Iterative
from jaxloop.model import Ising, check_model
from jaxloop.monitor import Monitor
from jaxloop.solution import Solution


def solve(
    model: Ising,
    beta: ArrayLike = 1.0,
    method: str | Method = "auto",
    *,
    stability: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Compute ln Z, thermodynamics and moments of every sample of a model at every beta.

    Instances that fail are flagged in the result, and outside jit they also cause one warning.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "planar", "mc", "mf" or "trw". "auto" meets
            a target error.
        stability: Whether to add `leading_eigenvalue` and `stable`, for methods that have a fixed
            point. Where the default samples, they are those of belief propagation.
        time_limit: The most seconds for the whole batch, without compilation, or None. What it cuts
            short is not `converged`. Monte Carlo can stop at any time, and the other methods only
            between the samples of a large batch.
        progress: Whether to show a progress bar. None shows one in a terminal or a notebook, once
            the job has run a little.

    Returns:
        A `Solution`. Its totals and flags have the shape batch + beta's shape. `magnetization` has
        a further axis of length N, and `correlation` one of length E.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.square(2), J=1.0, h=0.1)
        >>> solution = jl.solve(model, beta=[0.2, 0.5, 1.0])
        >>> solution.method.name, solution.magnetization.shape
        ('exact', (3, 4))
        >>> print(f"{solution.log_z[1]:.3f} {solution.magnetization[1, 0]:.3f}")
        3.310 0.123
    """
    is_default = isinstance(as_method(method), Auto)
    extras = ("leading_eigenvalue",) if stability and not is_default else ()
    solution, _ = compute_and_warn(
        solve_problem, model, beta, method, *extras, progress=progress, time_limit=time_limit
    )
    if stability and is_default:
        return dataclasses.replace(solution, leading_eigenvalue=_belief_eigenvalue(model, beta))
    return solution


def _belief_eigenvalue(model: Ising, beta: ArrayLike) -> Float[Array, "*shape"] | None:
    """Compute the `leading_eigenvalue` that the default reports for `stability=True`.

    The default has no fixed point of its own, so this is that of the method which suits the graph.
    It is None if that method, or that of any member of a stack, does not iterate.
    """
    graph = model.graph
    chosen = set(map(method_for_graph, graph.members if isinstance(graph, GraphStack) else [graph]))
    if not all(isinstance(x, Iterative) for x in chosen):
        return None
    method = chosen.pop() if len(chosen) == 1 else Rerouted(Auto(), route_for_graph)
    solution, _ = compute_for_model(solve_problem, model, beta, method, "leading_eigenvalue")
    return solution.leading_eigenvalue


def solve_quietly(
    model: Ising, beta: ArrayLike, method: str | Method, monitor: Monitor | None = None
) -> Solution:
    """Solve a model as `solve` does, but with no warning, for callers that report the flags."""
    model, method = check_model(model), as_method(method)
    return compute_for_model(solve_problem, model, beta, method, monitor=monitor)[0]


def log_z(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto"
) -> Float[Array, "*shape"]:
    """Compute the log partition function.

    This is the function to put under `jax.grad`, `jax.hessian`, `jit` and `vmap`, with respect to
    the model or to beta. Outside jit, instances that fail cause one warning.

    Args:
        model: One model, or a batch of them.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        method: A `Method` object with options, or a name: "exact", "tree", "il", "is", "cl", "mfl",
            "tree_ep", "clusters", "lbp", "gbp", "mps", "planar", "mc", "mf" or "trw". "auto" meets
            a target error.

    Returns:
        ln Z, of shape batch + beta's shape.

    Examples:
        >>> import jax
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(2), J=1.0)
        >>> print(f"{jl.log_z(model, 0.5, 'exact'):.4f}")  # ln(4 cosh 0.5)
        1.5064
        >>> gradient = jax.grad(jl.log_z)(model, 0.5, "exact")
        >>> print(f"{gradient.J[0]:.4f}")  # beta <s_0 s_1> = 0.5 tanh 0.5
        0.2311
    """
    return compute_and_warn(log_z_problem, model, beta, method)[0]
