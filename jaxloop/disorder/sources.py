"""An ensemble, or a user's function, as one source of samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxloop.ensembles import Ensemble, draw_models, sample_keys
from jaxloop.errors import InputError
from jaxloop.model import Ising, single_model
from jaxloop.numerics.seeds import Seed

# (seed, sample indices) -> the models, and zeros that carry the derivative of their log probability
Source = Callable[[Seed, np.ndarray], tuple[Ising, Array]]


def as_source(ensemble: Any) -> Source:
    if isinstance(ensemble, Ensemble):
        return functools.partial(draw_models, ensemble)
    if not callable(ensemble):
        raise InputError(
            f"Expected a jl.Ensemble, or a function from a key to a model; got {ensemble!r}."
        )
    draw = jax.jit(jax.vmap(lambda key: single_model(ensemble(key), "An ensemble's function")[0]))
    return lambda seed, indices: (draw(sample_keys(seed, indices)), jnp.zeros(len(indices)))


def functions_of(ensemble: Any, first: Ising) -> dict[str, Callable[[Array], Any]]:
    """The user's own code in an ensemble, as functions of a key, by what a message calls them."""
    if not isinstance(ensemble, Ensemble):
        return {"ensemble": lambda key: ensemble(key)}
    parts = {"J": (ensemble.J, first.graph.n_edges), "h": (ensemble.h, first.graph.n_spins)}
    return {
        f"ensemble's {name}": functools.partial(_drawn, draw, size)
        for name, (draw, size) in parts.items()
        if callable(draw)
    }


def _drawn(draw: Callable[..., Any], size: int, key: Array) -> Any:
    return draw(key, (size,))
