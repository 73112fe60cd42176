"""The user's own observables, which see each solution without a stack's padding."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.engine.dispatch import pad_to
from jaxloop.errors import InputError, warn
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.numerics.arrays import is_traced
from jaxloop.solution import Solution

Observable = Callable[[Any], Any]  # of a Solution, or of a GroundState
Functions = tuple[tuple[str, Observable], ...]


def check_name(name: object, taken: Collection[str]) -> None:
    """Raise an InputError if `name` is no text, is `taken`, or ends in "_error" or "_samples"."""
    if not isinstance(name, str) or name in taken or name.endswith(("_error", "_samples")):
        raise InputError(
            f"{name!r} cannot name an observable. A name is a text. Those that end in _error or "
            f"_samples are reserved, and so are: {', '.join(sorted(taken))}."
        )


def checked_observables(observables: Mapping[str, Any], taken: set[str]) -> Functions:
    """Check the user's dict of observables, and return it as (name, function) pairs."""
    if not isinstance(observables, Mapping) or not all(map(callable, observables.values())):
        raise InputError("observables and spin_observables must be dicts from names to functions.")
    for name in observables:
        check_name(name, taken)
    return tuple(observables.items())


def observe(function: Observable, solution: Solution) -> Array:
    """Apply a user's observable to each instance of a batched solution, by vmap."""
    for _ in solution.log_z.shape:
        function = jax.vmap(function)
    return jnp.asarray(function(solution), solution.log_z.dtype)


def _without_padding(solution: Solution, member: Graph) -> Solution:
    """Cut a solution's padded moments and their errors to the spins and edges of `member`."""
    sizes = {"magnetization": member.n_spins, "correlation": member.n_edges}
    return dataclasses.replace(
        solution,
        **{
            name: values[..., :size]
            for kind, size in sizes.items()
            for name in (kind, f"{kind}_error")
            if (values := getattr(solution, name)) is not None
        },
    )


def member_observer(name: str, function: Observable) -> Callable[[Solution, Any], Any]:
    """Wrap a user's observable as a function (solution, stack) -> its values on all members.

    The observable sees each member's solution without the padding. If that fails, it gets the
    padded one, with a warning. Results with an entry for each edge are padded to one shape.
    """
    compiled = jax.jit(lambda solution: observe(function, solution))

    has_warned = False

    def observe_member(padded: Solution, member: Graph) -> Array:
        nonlocal has_warned
        try:
            return compiled(_without_padding(padded, member))
        except (TypeError, ValueError, IndexError):
            value = compiled(padded)
        if not has_warned:
            has_warned = True
            warn(
                f"The observable {name!r} fails on a graph of {member.n_edges} edges. On such "
                "graphs it gets the edges padded with zeros, which may bias its mean."
            )
        return value

    def observe_members(solution: Solution, stack: GraphStack) -> Any:
        solution = solution if is_traced(solution) else jax.device_get(solution)
        padded = [jax.tree.map(lambda x, k=k: x[k], solution) for k in range(len(stack.members))]
        shape = list(compiled.eval_shape(padded[0]).shape)
        rows = list(map(observe_member, padded, stack.members))
        backend: Any = jnp if is_traced(rows) else np
        return backend.stack([x if list(x.shape) == shape else pad_to(x, shape) for x in rows])

    return observe_members
