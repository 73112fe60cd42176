"""Spin configurations drawn from a model."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int8
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn
from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import StoredProgram
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import single_graph
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising, check_model
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.seeds import Seed
from jaxloop.request import Request

_IF_CUT_SHORT = "Their states may be out of equilibrium or repeat, and are 0 if no chain began."


def sample(
    model: Ising,
    beta: ArrayLike = 1.0,
    n_samples: int = 1000,
    *,
    seed: Seed | None = None,
    method: MonteCarlo | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Int8[Array, "*shape n_samples N"]:
    """Draw spin configurations from a model by Monte Carlo.

    The states are evenly spaced along the chains, and two of one chain are at least two sweeps
    apart. Chains that fail the equilibration check cause a warning.

    Args:
        model: One model, or a batch on one graph.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        n_samples: The number of states for each instance.
        seed: The seed of the chains: an integer or a JAX key. None takes that of `method`.
        method: A `MonteCarlo` with the sampler's options. None is `MonteCarlo()`.
        time_limit: The most seconds for the whole batch, without compilation, or None. If it cuts
            the run short, there is a warning: the states may be out of equilibrium, and may repeat.
        progress: Whether to show a progress bar. None shows one in a terminal or a notebook, once
            the job has run a little.

    Returns:
        States of +-1 in int8, of shape batch + beta's shape + (n_samples, N).

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(3), J=0.5)
        >>> states = jl.sample(model, beta=1.0, n_samples=100, seed=1)
        >>> states.shape, sorted(set(states.ravel().tolist()))
        ((100, 3), [-1, 1])
    """
    single_graph(check_model(model).graph, "sample")
    if method is not None and not isinstance(method, MonteCarlo):
        raise InputError(f"method must be a jl.MonteCarlo(...), got {method!r}.")
    options = method or MonteCarlo()
    options = options if seed is None else dataclasses.replace(options, seed=seed)
    count = check_integer("n_samples", n_samples, 1, 2**29)

    def route_with_draws(request: Request) -> Route:
        n_draws = ceil_div(count, options.chains)
        return options.route_of(options.build_sampler(request, n_draws=n_draws))

    states, _ = compute_and_warn(
        _draw_states,
        model,
        beta,
        Rerouted(options, route_with_draws),
        progress=progress,
        time_limit=time_limit,
        if_cut_short=_IF_CUT_SHORT,
    )
    return states[..., :count, :]


@StoredProgram
def _draw_states(problem: Problem) -> tuple[Array, Flags]:
    """Run the Markov chains, and return the states that they drew and the instances' flags.

    The states have the shape (..., n_states, N), and clamped spins have their fixed values.
    """
    problem = lax.stop_gradient(problem)
    _, flags, extras = solve_at(problem, *problem.reduced())
    states = extras["samples"]
    if problem.clamped is not None:
        fixed = jnp.sign(problem.per_instance(problem.clamped))[..., None, :].astype(jnp.int8)
        states = jnp.where(fixed == 0, states, fixed)
    return states, flags
