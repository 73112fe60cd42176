"""Loops that suit the device.

On an accelerator the host waits for each test of a `while_loop`, and a vmapped one keeps all its
members running for the slowest. These loops avoid both by taking some steps too many, so a step
must do no harm once the test has failed. On a CPU they are plain `while_loop`s.
A burst is the steps between two tests, and a member is one entry of a batched loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.devices import tuning

State = TypeVar("State")
Test = Callable[[State], Bool[Array, ""]]
Step = Callable[[State], State]

BURST = 16  # the steps of `counted_loop` between two tests
_NARROWING = 8  # each stage is this much narrower than the one before
_NARROW_STAGES = 2  # each compiles the step again


def _repeat_step(step: Step, count: int, state: State) -> State:
    """Apply `step` to the state `count` times, and give the last state."""
    return step(state) if count == 1 else lax.fori_loop(0, count, lambda _, x: step(x), state)


def counted_loop(
    count: Any, step: Callable[[Any, State], State], state: State, burst: int = BURST
) -> State:
    """Run state = step(k, state) for k from 0 to `count` - 1, and give the last state.

    If `count` is traced, an accelerator tests for the end only once every `burst` steps.
    """
    if isinstance(count, int):
        return step(0, state) if count == 1 else lax.fori_loop(0, count, step, state)
    if not tuning().is_accelerator:
        return lax.fori_loop(0 * count, count, step, state)

    def run_burst(number: Array, state: State) -> State:
        return counted_loop(burst, lambda k, x: step(burst * number + k, x), state)

    state = lax.fori_loop(0 * count, count // burst, run_burst, state)
    return lax.fori_loop(count // burst * burst, count, step, state)


def bounded_while(goes_on: Test, step: Step, state: State, most: int) -> State:
    """Run a while loop that is known to need at most `most` steps, and give the last state.

    An accelerator takes all `most` steps, and never tests `goes_on`.
    """
    if tuning().is_accelerator:
        return _repeat_step(step, most, state)
    return lax.while_loop(goes_on, step, state)


def expected_while(goes_on: Test, step: Step, state: State, usual: int) -> State:
    """Run a while loop that seldom needs over `usual` steps, and give the last state.

    An accelerator takes those steps before it first tests `goes_on`.
    """
    if tuning().is_accelerator:
        state = _repeat_step(step, usual, state)
    return lax.while_loop(goes_on, step, state)


def burst_while(goes_on: Test, step: Step, state: State, burst: int) -> State:
    """Run a while loop whose condition an accelerator tests only every `burst` steps."""
    count = burst if tuning().is_accelerator else 1
    return lax.while_loop(goes_on, lambda x: _repeat_step(step, count, x), state)


def narrower_widths(width: int, least: int) -> list[int]:
    """List the shrinking batch sizes into which an accelerator gathers a loop's unfinished members.

    All are below `width` and at least `least`. On a CPU the list is empty.
    """
    stages = range(1, 1 + _NARROW_STAGES * tuning().is_accelerator)
    widths = [ceil_div(width, _NARROWING**stage) for stage in stages]
    return [each for each in widths if each >= least]


def finish_in_smaller_arrays(
    busy: Callable[[Any, State], Bool[Array, " n"]],
    advance: Callable[[Any, State, int], State],
    own: Any,
    state: State,
    widths: list[int],
    axis: int,
) -> State:
    """Finish a batched loop by gathering its unfinished members into ever smaller arrays.

    At most widths[0] members may be `busy` at the start. advance(own, state, n) runs until at most
    n are. `own` holds the members' constants, and the members lie along `axis` in each leaf of
    `own` and `state`. The result is the final state of all members.
    """
    if not widths:
        return state
    width, *later = widths
    chosen = jnp.argsort(~busy(own, state), stable=True)[:width]
    index = (chosen,) if axis == 0 else (..., chosen)
    own, part = jax.tree.map(lambda x: x[index], (own, state))
    part = finish_in_smaller_arrays(
        busy, advance, own, advance(own, part, max(later, default=0)), later, axis
    )
    return jax.tree.map(lambda x, new: x.at[index].set(new, unique_indices=True), state, part)


def _closure_as_argument(function: Callable[[State], Any], state: State) -> tuple[Callable, list]:
    """Make the arrays that `function` closes over an argument; give (new function, those arrays).

    new(arrays, state) equals function(state).
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shape)

    def converted(arrays: list, state: State) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(state))
        )

    return converted, list(traced.consts)


def retiring_while(goes_on: Test, step: Step, state: State, burst: int) -> State:
    """Run a while loop that, under vmap on an accelerator, drops finished members from its arrays.

    An accelerator tests `goes_on` every `burst` steps. On a CPU this is a plain `while_loop`.
    """
    if not tuning().is_accelerator:
        return lax.while_loop(goes_on, step, state)
    (test, test_arrays), (move, move_arrays) = (
        _closure_as_argument(f, state) for f in (goes_on, step)
    )

    @jax.custom_batching.custom_vmap
    def loop(arrays: Any, state: State) -> State:
        return burst_while(lambda x: test(arrays[0], x), lambda x: move(arrays[1], x), state, burst)

    @loop.def_vmap
    def batched_loop(size: int, is_batched: Any, arrays: Any, state: State) -> tuple[State, Any]:
        """Run the vmapped loop, and gather the members still busy into ever smaller arrays."""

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
        state = finish_in_smaller_arrays(busy, advance, own, state, widths, axis=0)
        return state, jax.tree.map(lambda _: True, state)

    return loop((test_arrays, move_arrays), state)
