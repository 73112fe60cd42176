"""Loops that suit the device.

On an accelerator the host waits for each test of a `while_loop`, and a vmapped one keeps all its
members running for the slowest. These loops avoid both by taking some steps too many, so a step
must do no harm once the test has failed. On a CPU they are plain `while_loop`s.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxloop.numerics.batching import ceil_div, tuning

State = TypeVar("State")
Test = Callable[[State], Bool[Array, ""]]
Step = Callable[[State], State]

BURST = 8  # the steps of `counted_loop` between two tests
_NARROWING = 8  # each stage is this much narrower than the one before
_NARROW_STAGES = 2  # each compiles the step again


def _repeated(step: Step, count: int, state: State) -> State:
    return step(state) if count == 1 else lax.fori_loop(0, count, lambda _, x: step(x), state)


def counted_loop(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """step(k, state) for k < `count`. If that is traced, an accelerator tests once in a burst."""
    if isinstance(count, int):
        return step(0, state) if count == 1 else lax.fori_loop(0, count, step, state)
    if not tuning().is_accelerator:
        return lax.fori_loop(0 * count, count, step, state)

    def burst(number: Array, state: State) -> State:
        return counted_loop(BURST, lambda k, x: step(BURST * number + k, x), state)

    state = lax.fori_loop(0 * count, count // BURST, burst, state)
    return lax.fori_loop(count // BURST * BURST, count, step, state)


def bounded_while(goes_on: Test, step: Step, state: State, most: int) -> State:
    """A loop of at most `most` steps. An accelerator takes them all, and tests nothing."""
    if tuning().is_accelerator:
        return _repeated(step, most, state)
    return lax.while_loop(goes_on, step, state)


def expected_while(goes_on: Test, step: Step, state: State, usual: int) -> State:
    """A loop that seldom needs over `usual` steps. An accelerator tests only after those."""
    if tuning().is_accelerator:
        state = _repeated(step, usual, state)
    return lax.while_loop(goes_on, step, state)


def burst_while(goes_on: Test, step: Step, state: State, burst: int) -> State:
    """A loop that an accelerator tests after every `burst` steps."""
    count = burst if tuning().is_accelerator else 1
    return lax.while_loop(goes_on, lambda x: _repeated(step, count, x), state)


def narrower_widths(width: int, least: int) -> list[int]:
    """The widths to which an accelerator gathers the members of a loop that are still busy."""
    stages = range(1, 1 + _NARROW_STAGES * tuning().is_accelerator)
    widths = [ceil_div(width, _NARROWING**stage) for stage in stages]
    return [each for each in widths if each >= least]


def narrow_down(
    busy: Callable[[Any, State], Bool[Array, " n"]],
    advance: Callable[[Any, State, int], State],
    own: Any,
    state: State,
    widths: list[int],
    axis: int,
) -> State:
    """Finish a loop of which at most widths[0] members are busy, in ever narrower arrays.

    advance(own, state, n) runs until at most n are busy. The members lie along `axis` in each leaf
    of `own` and `state`.
    """
    if not widths:
        return state
    width, *later = widths
    chosen = jnp.argsort(~busy(own, state), stable=True)[:width]
    index = (chosen,) if axis == 0 else (..., chosen)
    own, part = jax.tree.map(lambda x: x[index], (own, state))
    part = narrow_down(busy, advance, own, advance(own, part, max(later, default=0)), later, axis)
    return jax.tree.map(lambda x, new: x.at[index].set(new, unique_indices=True), state, part)


def _without_closure(function: Callable[[State], Any], state: State) -> tuple[Callable, list]:
    """function(state) as a function of (the arrays that it closes over, state), and those."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shape)

    def converted(arrays: list, state: State) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(state))
        )

    return converted, list(traced.consts)


def retiring_while(goes_on: Test, step: Step, state: State, burst: int) -> State:
    """`burst_while`, whose members under vmap leave the arrays as they finish."""
    if not tuning().is_accelerator:
        return lax.while_loop(goes_on, step, state)
    (test, test_arrays), (move, move_arrays) = (_without_closure(f, state) for f in (goes_on, step))

    @jax.custom_batching.custom_vmap
    def loop(arrays: Any, state: State) -> State:
        return burst_while(lambda x: test(arrays[0], x), lambda x: move(arrays[1], x), state, burst)

    @loop.def_vmap
    def batched_loop(size: int, is_batched: Any, arrays: Any, state: State) -> tuple[State, Any]:
        def whole(own: Any) -> Any:
            return jax.tree.map(lambda shared, x: shared if x is None else x, arrays, own)

        def busy(own: Any, state: State) -> Array:
            return jax.vmap(lambda own, x: test(whole(own)[0], x))(own, state)

        def advance(own: Any, state: State, until: int) -> State:
            move_all = jax.vmap(lambda own, x: move(whole(own)[1], x))
            return burst_while(
                lambda x: busy(own, x).sum() > until, lambda x: move_all(own, x), state, burst
            )

        def spread(x: Array, is_own: bool) -> Array:
            return x if is_own else jnp.broadcast_to(x, (size, *x.shape))

        own = jax.tree.map(lambda x, is_own: x if is_own else None, arrays, is_batched[0])
        state, widths = jax.tree.map(spread, state, is_batched[1]), narrower_widths(size, least=2)
        state = advance(own, state, max(widths, default=0))
        state = narrow_down(busy, advance, own, state, widths, axis=0)
        return state, jax.tree.map(lambda _: True, state)

    return loop((test_arrays, move_arrays), state)
