"""An ensemble, or a user's function, as one source of samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.ensembles import Ensemble, check_functions, draw_models, sample_keys
from jaxloop.errors import InputError
from jaxloop.model import Ising, single_model
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.seeds import Seed, check_draws_from_key, random_key

# (seed, sample indices) -> (models, scores). The scores are zeros that carry the derivative of each
# sample's log probability.
Source = Callable[[Seed, np.ndarray], tuple[Ising, Array]]


def as_source(ensemble: Any) -> Source:
    """Turn an `Ensemble`, or a function from a key to a model, into a `Source` of samples.

    A source maps (seed, sample indices) to the batch of those models and their scores.
    """
    if isinstance(ensemble, Ensemble):
        check_functions(ensemble)
        return functools.partial(draw_models, ensemble)
    if not callable(ensemble):
        raise InputError(
            f"Expected a jl.Ensemble, or a function from a key to a model; got {ensemble!r}."
        )

    def draw_one(key: Array) -> Ising:
        return single_model(ensemble(key), "An ensemble's function")[0]

    check_draws_from_key("ensemble's function", draw_one)
    draw = jax.jit(jax.vmap(draw_one))
    return lambda seed, indices: (draw(sample_keys(seed, indices)), jnp.zeros(len(indices)))


def user_functions_of(ensemble: Any, first: Ising) -> dict[str, Callable[[Array], Any]]:
    """Collect the user's own functions in an ensemble, each as a function of a random key alone.

    The dict's keys are what an error message calls them. `first` gives the numbers of spins and
    edges.
    """
    if not isinstance(ensemble, Ensemble):
        return {"ensemble": lambda key: ensemble(key)}
    parts = {"J": (ensemble.J, first.graph.n_edges), "h": (ensemble.h, first.graph.n_spins)}
    return {
        f"ensemble's {name}": functools.partial(_draw_values, draw, size)
        for name, (draw, size) in parts.items()
        if callable(draw)
    }


def closes_over_tracers(ensemble: Any, first: Ising) -> bool:
    """Tell whether a user's function in an ensemble uses a traced number, as under `jax.grad`.

    Its samples need not show that: a comparison with such a number gives a plain array.
    """
    functions = user_functions_of(ensemble, first).values()
    return any(is_traced(jax.make_jaxpr(f)(random_key(0)).consts) for f in functions)


def _draw_values(draw: Callable[..., Any], size: int, key: Array) -> Any:
    """Draw `size` couplings or fields by a user's function of (key, shape)."""
    return draw(key, (size,))
