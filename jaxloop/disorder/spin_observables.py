"""The user's functions of a sample and two replicas' states: their checks, and what they see."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.engine.dispatch import pad_to
from jaxloop.engine.problem import Problem
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype

SpinObservable = Callable[[Ising, Array, Array], Any]

_PROBED_PAIRS = 16


class Sample(NamedTuple):
    """The arrays of one sample, or of several along a first axis."""

    leaves: tuple[Any, ...]  # of its `Ising`
    edges: Int[Array, "E 2"] | None  # if each sample has a graph of its own


@dataclasses.dataclass(frozen=True, eq=False)
class _RandomGraph:
    """What a function sees of a sample's own random graph, whose edges are traced."""

    n_spins: int
    n_edges: int
    edges: Int[Array, "E 2"]
    labels = positions = periods = None


def _leaves_of(models: Ising | Problem) -> tuple[Any, ...]:
    """List the leaves of these samples as an `Ising` has them."""
    return models.J, models.h, models.offset, models.clamped, models.vacant


def samples_of(problem: Problem) -> Sample:
    """Collect the arrays of a problem's samples."""
    is_stack = problem.tables.edge_mask is not None
    return Sample(_leaves_of(problem), problem.tables.edges if is_stack else None)


@dataclasses.dataclass(frozen=True, eq=False)
class SpinObservables:
    """The user's functions as one function of (a `Sample`, two states).

    It equals only itself, so each average compiles the functions anew: they may close over values
    that have changed.
    """

    functions: Mapping[str, SpinObservable]
    graph: Graph | None  # None if each sample has its own
    has_beta_zero: bool

    def __call__(self, sample: Sample, s: Array, t: Array) -> dict[str, Array]:
        """Apply each function to one sample and two states."""
        graph: Any = self.graph
        if sample.edges is not None:
            graph = _RandomGraph(len(s), len(sample.edges), sample.edges)
        model = Ising.tree_unflatten(graph, sample.leaves)
        return {name: _as_floats(name, f(model, s, t)) for name, f in self.functions.items()}


def _as_floats(name: str, value: Any) -> Float[Array, "..."]:
    """Convert what a function gave to floats, or raise an InputError if it is no real array."""
    try:
        if not jnp.iscomplexobj(array := jnp.asarray(value)):
            return array.astype(float_dtype())
    except (TypeError, ValueError):
        pass
    raise InputError(f"The spin observable {name!r} must give one real number or array.")


def first_sample(models: Ising, is_padded: bool = True) -> Sample:
    """Give the arrays of the first of these models, with or without a stack's padding."""
    J, *others = jax.tree.map(lambda x: x[0], _leaves_of(models))
    if not isinstance(models.graph, GraphStack):
        return Sample((J, *others), None)
    count = len(J) if is_padded else models.graph.members[0].n_edges
    return Sample((J[:count], *others), jnp.asarray(models.graph.edges[0, :count]))


def probed_values(observables: SpinObservables, sample: Sample) -> dict[str, Array]:
    """Apply the functions to fixed pairs of states, from nearly all down to nearly all up."""
    draws = np.random.default_rng(0).random((2, _PROBED_PAIRS, len(sample.leaves[1])))
    is_up = draws < np.linspace(0.02, 0.98, _PROBED_PAIRS)[:, None]
    s, t = np.where(is_up, 1, -1).astype(float_dtype())
    shuffled = t[np.arange(len(t)) * 5 % len(t)]
    try:
        return jax.jit(jax.vmap(observables, (None, 0, 0)))(sample, s, shuffled)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "spin_observables run on the device, so write them with jax.numpy, and without `if` on "
            f"their values. For any other function, use jl.average_of. JAX says: {error}"
        ) from error


def check_spin_observables(observables: SpinObservables, first: Ising) -> None:
    """Raise an InputError if a function cannot be traced, or if a graph's padding changes it."""
    padded = probed_values(observables, first_sample(first))
    if not isinstance(first.graph, GraphStack) or first.graph.edge_mask[0].all():
        return
    if not first.graph.edge_mask[0].any():
        return
    for name, own in probed_values(observables, first_sample(first, is_padded=False)).items():
        plain, scale = pad_to(own, list(padded[name].shape)), np.nan_to_num(np.abs(own)).max()
        if not np.allclose(plain, padded[name], rtol=1e-4, atol=1e-5 * scale, equal_nan=True):
            raise InputError(
                f"The spin observable {name!r} counts the edges that pad these random graphs to "
                "one size. Those have J = 0: weight each edge by `model.J != 0`."
            )
