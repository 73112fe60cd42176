"""Spin configurations drawn from a model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.dispatch import compute_and_warn
from jaxloop.engine.evaluation import batch_of, estimate_blocks
from jaxloop.engine.flags import Flags, flags_of
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import StoredProgram
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import single_graph
from jaxloop.methods import as_method
from jaxloop.methods.auto.drawing import contracted_draws, default_draws
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.mps.draws import DrawingContraction, Draws
from jaxloop.methods.route import Route, chained
from jaxloop.methods.sampling.monte_carlo import MonteCarlo
from jaxloop.model import Ising, check_model
from jaxloop.numerics.batching import ceil_div, map_in_groups
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.seeds import Seed, as_seed, random_key
from jaxloop.request import Request

_IF_CUT_SHORT = "Their states may be out of equilibrium or repeat, and are 0 if no chain began."


def sample(
    model: Ising,
    beta: ArrayLike = 1.0,
    n_samples: int = 1000,
    *,
    seed: Seed | None = None,
    method: str | MonteCarlo | BoundaryMPS | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    with_acceptance: bool = False,
) -> Any:
    """Draw spin configurations from a model.

    Monte Carlo takes them evenly spaced along its chains, and two of one chain are at least two
    sweeps apart. On an open square lattice, "mps" draws independent states row by row, and corrects
    its truncation by Metropolis's rule. Either warns if its states may be out of equilibrium.

    Args:
        model: One model, or a batch on one graph.
        beta: The inverse temperature, at least 0: a number, or an array of any shape.
        n_samples: The number of states for each instance.
        seed: The seed of the noise: an integer or a JAX key. None takes that of `method`, or 0.
        method: "mc", "mps", or a `MonteCarlo` or `BoundaryMPS` with options. None and "auto" take
            "mps" on a cold open lattice, and Monte Carlo elsewhere or where that fails.
        time_limit: The most seconds for the whole batch, without compilation, or None. If it cuts
            the run short, there is a warning: the states may be out of equilibrium, and may repeat.
            With a limit, the default is always Monte Carlo.
        progress: Whether to show a progress bar. None shows one in a terminal or a notebook, once
            the job has run a little.
        with_acceptance: Whether to return the pair (states, acceptance).

    Returns:
        States of +-1 in int8, of shape batch + beta's shape + (n_samples, N). The acceptance has
        the shape batch + beta's shape. It is the share of the draws of "mps" that Metropolis's rule
        accepts: 0 if they fail a test, and NaN where Monte Carlo ran.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(3), J=0.5)
        >>> states = jl.sample(model, beta=1.0, n_samples=100, seed=1)
        >>> states.shape, sorted(set(states.ravel().tolist()))
        ((100, 3), [-1, 1])
    """
    single_graph(check_model(model).graph, "sample")
    count = check_integer("n_samples", n_samples, 1, 2**29)
    is_default = method is None or (isinstance(method, str) and method == "auto")
    options = as_method("mc" if is_default else method)  # type: ignore[arg-type]
    if not isinstance(options, MonteCarlo | BoundaryMPS):
        raise InputError(
            f"method must be a jl.MonteCarlo(...), a jl.BoundaryMPS(...), 'mc' or 'mps', got "
            f"{method!r}."
        )
    noise = as_seed(getattr(options, "seed", 0) if seed is None else seed)

    def route_with_draws(request: Request) -> Route:
        if isinstance(options, BoundaryMPS):
            return contracted_draws(request, options, count, noise)
        sampling = dataclasses.replace(options, seed=noise)
        n_draws = ceil_div(count, sampling.chains)
        last = sampling.route_of(sampling.build_sampler(request, n_draws=n_draws))
        may_contract = is_default and time_limit is None
        first = default_draws(request, n_draws * sampling.chains, noise) if may_contract else []
        return chained([*first, last])

    (states, acceptance), _ = compute_and_warn(
        _draw_states,
        model,
        beta,
        Rerouted(options, route_with_draws),
        progress=progress,
        time_limit=time_limit,
        if_cut_short=_IF_CUT_SHORT,
    )
    return (states[..., :count, :], acceptance) if with_acceptance else states[..., :count, :]


def _draw_by_contraction(problem: Problem, kernel: DrawingContraction) -> tuple[Draws, Flags]:
    """Contract each instance's lattice to test it, and draw its states."""
    point = absorb_clamps(problem, *problem.reduced())[:2]
    estimate = estimate_blocks(problem, *point, gradient=False)
    seed = random_key(problem.constants)
    keys = jax.vmap(lambda x: jax.random.split(jax.random.fold_in(seed, x), problem.beta.size))(
        batch_of(problem, *point).numbers
    )
    draws = map_in_groups(
        lambda *instance: kernel.draw(problem.tables.of_kernel, *instance),
        tuning().block_floats // problem.footprint if tuning().is_accelerator else 1,
        *(x.reshape(keys.size, x.shape[-1]) for x in point),
        estimate.log_z.ravel(),
        keys.ravel(),
    )
    draws = jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[1:]), draws)
    estimate = estimate._replace(converged=estimate.converged & draws.is_unbiased)
    flags = flags_of(problem, estimate, *point)
    # Under jit, this is the only sign of a failure.
    acceptance = jnp.where(flags.converged & flags.physical, draws.acceptance, 0)
    return draws._replace(acceptance=acceptance), flags


@StoredProgram
def _draw_states(problem: Problem) -> tuple[tuple[Array, Array], Flags]:
    """Draw states by the problem's kernel, and give (states, acceptance) and the instances' flags.

    The states have the shape (..., n_states, N), with clamped spins fixed and vacancies 0.
    """
    problem = lax.stop_gradient(problem)
    if isinstance(problem.kernel, DrawingContraction):
        (states, acceptance, _), flags = _draw_by_contraction(problem, problem.kernel)
    else:
        _, flags, extras = solve_at(problem, *problem.reduced())
        states, acceptance = extras["samples"], jnp.full(problem.shape, jnp.nan, problem.h.dtype)
    if problem.clamped is not None:
        fixed = jnp.sign(problem.per_instance(problem.clamped))[..., None, :].astype(jnp.int8)
        states = jnp.where(fixed == 0, states, fixed)
    if problem.vacant is not None:
        states = jnp.where(problem.per_instance(problem.vacant)[..., None, :] == 0, states, 0)
    return (states, acceptance), flags
