"""What a GPU would wait for, counted while the CPU runs the programs that a GPU would get.

These counts say nothing about a GPU's speed.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxloop as jl
from experiments.benchmarks.timing import Row, median_times
from experiments.common import random_models, suited_to
from experiments.gpu.jobs import instances_in_a_block
from experiments.gpu.programs import as_accelerator
from jaxloop.disorder.chunks import device_limit, host_limit
from jaxloop.engine.moments import solve_problem
from jaxloop.engine.problem import build_problem
from jaxloop.methods import METHODS, as_method
from jaxloop.request import checked_request

BETAS = np.linspace(0.2, 1, 16)


def count_steps(function: Callable[..., Any], *arguments: Any) -> Counter[str]:
    """Run the function, and count the "steps" of all loops, and the "waits" of the host.

    The host waits for each test of a `while_loop` and each `cond`, but not within a `scan`.
    """
    counts: Counter[str] = Counter()

    def run(closed: Any, *inputs: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        names = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(names, [*getattr(closed, "consts", ()), *inputs], strict=True))

        def read(variables: Any) -> list[Any]:
            return [x.val if hasattr(x, "val") else known[x] for x in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def tick(name: str) -> None:
        jax.debug.callback(lambda: counts.update([name]))

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        if name == "while":
            n_test, n_step = options["cond_nconsts"], options["body_nconsts"]
            shared, start = inputs[n_test : n_test + n_step], inputs[n_test + n_step :]

            def test(state: list[Any]) -> Any:
                tick("waits")
                return run(options["cond_jaxpr"], *inputs[:n_test], *state)[0]

            def step(state: list[Any]) -> list[Any]:
                tick("steps")
                goes_on = run(options["cond_jaxpr"], *inputs[:n_test], *state)[0]
                new = run(options["body_jaxpr"], *shared, *state)
                return [_where(goes_on, x, old) for x, old in zip(new, state, strict=True)]

            return lax.while_loop(lambda state: test(state).any(), step, start)
        if name == "scan":
            body = getattr(options["jaxpr"], "jaxpr", options["jaxpr"])
            n_state = _count_unstacked(equation.outvars, body.outvars)
            n_shared = _count_unstacked(equation.invars, body.invars) - n_state

            def visit(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
                tick("steps")
                new = run(options["jaxpr"], *inputs[:n_shared], *state, *rows)
                return new[:n_state], new[n_state:]

            start, rows = inputs[n_shared : n_shared + n_state], inputs[n_shared + n_state :]
            state, stacked = lax.scan(visit, start, rows, options["length"], options["reverse"])
            return [*state, *stacked]
        if name == "cond":
            tick("waits")
            return lax.switch(
                inputs[0], [lambda x=x: run(x, *inputs[1:]) for x in options["branches"]]
            )
        if name == "custom_linear_solve":
            skipped = sum(options["const_lengths"][:2])
            own = inputs[skipped : skipped + options["const_lengths"].solve]
            return run(options["jaxprs"].solve, *own, *inputs[sum(options["const_lengths"]) :])
        for key in ("jaxpr", "call_jaxpr", "call"):
            if key in options:
                return run(options[key], *inputs)
        results = equation.primitive.bind(*inputs, **options)
        return results if equation.primitive.multiple_results else [results]

    closed = jax.make_jaxpr(function)(*arguments)
    jax.block_until_ready(jax.jit(lambda *x: run(closed, *x))(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return counts


def _count_unstacked(outer: list[Any], inner: list[Any]) -> int:
    """By their ranks, since the options of a scan differ between versions of JAX."""
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))


def _where(goes_on: Any, new: Any, old: Any) -> Any:
    """Under vmap, a loop has one test for each member."""
    return jax.numpy.where(lax.expand_dims(goes_on, range(goes_on.ndim, new.ndim)), new, old)


def _counts_of(model: jl.Ising, method: Any) -> Counter[str]:
    return count_steps(solve_problem, build_problem(model, 1.0, as_method(method)))


def waits() -> Iterator[Row]:
    model = random_models(jl.graphs.square(32), 1)[0]
    for name in sorted(METHODS.keys() - {"auto", "exact"}):
        with as_accelerator():
            own = suited_to(name, model)
            counts, room = _counts_of(own, name), instances_in_a_block(own, name)
        yield name, f"{counts['steps']:,} steps, {counts['waits']:,} waits, {room:,} in a block"
    sweeps = int(jl.solve(model, 1.0, "tree_ep").iterations)
    with as_accelerator():
        tuned = _counts_of(model, "tree_ep")["waits"] / sweeps
    plain = _counts_of(model, "tree_ep")["waits"] / sweeps
    yield "tree_ep: all its waits over its sweeps", f"{tuned:.1f}; {plain:.1f} with the CPU's loops"


def one_straggler() -> Iterator[Row]:
    """On a frustrated graph with strong couplings, BP never settles."""
    uniform = jl.ensembles.Uniform(-1, 1)
    easy = jl.Ensemble(jl.ensembles.RandomRegular(100, 4), uniform, uniform).draw(128)
    J, h = easy.J.at[0].set(3 * np.sign(easy.J[0])), easy.h.at[0].multiply(0.1)
    hard = jl.Ising.tree_unflatten(easy.graph, (J, h, easy.offset, None))
    with as_accelerator():
        failed = ~np.asarray(jl.solve(hard, BETAS, "lbp").converged).all(axis=1)
        assert np.flatnonzero(failed).tolist() == [0], np.flatnonzero(failed)
        times = median_times(*(lambda x=x: jl.solve(x, BETAS, "lbp") for x in (easy, hard)))
        device = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 40e9})
        route = jl.LoopyBP().route(checked_request(easy, BETAS))
        on_device = device_limit(easy.graph, len(BETAS), route, (device,), 1)
        limit = min(on_device, host_limit(easy.graph, 1))
    title = "128 random graphs x 16 temperatures by LBP: the cost of one that never converges"
    yield title, f"{times[1] / times[0]:.2f}x ({times[0]:.2f} to {times[1]:.2f} s)"
    yield "such graphs in one chunk of an average, with 40 GB", f"{limit:,}"
