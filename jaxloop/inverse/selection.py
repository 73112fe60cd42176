"""The strength of a penalty, chosen on held-out rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxloop.errors import InputError
from jaxloop.inverse import objective
from jaxloop.inverse.dataset import Dataset
from jaxloop.inverse.likelihood import log_likelihood
from jaxloop.inverse.missing import expected_data
from jaxloop.inverse.objective import Penalty
from jaxloop.inverse.routes import Route
from jaxloop.methods.exact.elimination import Exact
from jaxloop.numerics.arrays import random_stream

STRENGTHS = np.logspace(-5, 0, 11)
_HELD_OUT = 0.2


def _split(data: Dataset, seed: int) -> tuple[Dataset, Dataset]:
    assert data.spins is not None and data.weights is not None
    rng, counts = random_stream(seed, "held out"), data.weights * data.size[:, None]
    # A row with a count stands for that many observations, which are split one by one.
    if np.allclose(counts, counts.round()):
        held = rng.binomial(counts.round().astype(int), _HELD_OUT).astype(float)
        counts = counts.round()
    else:
        held = counts * (rng.random(counts.shape) < _HELD_OUT)
    parts = (counts - held, held)
    if not all(part.sum(axis=1).all() for part in parts):
        raise InputError("There are too few rows to hold some out. Give the penalty as a number.")
    first, second = (data.with_rows(data.spins, x / x.sum(axis=1, keepdims=True)) for x in parts)
    return first, second


def select_penalty(
    data: Dataset,
    held_out: Dataset | None,
    route: Route,
    penalty: Penalty,
    name: str,
    tick: Callable[..., Any],
) -> Penalty:
    """Score by the likelihood if the fit is exact, and otherwise by the pseudolikelihood."""
    if data.spins is None:
        raise InputError("Choosing a penalty needs samples, and these are moments. Give a number.")
    if held_out is None:
        data, held_out = _split(data, route.seed)
    exact = isinstance(route.method, Exact)
    trial = Route(route.method if exact else None, None, 1e-3, 300, route.seed)
    scores = []
    for strength in STRENGTHS:
        tried = penalty._replace(**{name: np.full(len(data.size), strength)})
        parameters = trial.fit_parameters(data, tried, tick).parameters
        if exact:
            scores.append(
                log_likelihood(held_out, parameters, (len(parameters),), route.method).value
            )
            continue
        assert held_out.weights is not None
        rows = dataclasses.replace(
            held_out,
            weights=np.broadcast_to(held_out.weights, (len(parameters), held_out.weights.shape[1])),
        )
        rows = expected_data(rows, parameters, route.seed)[0] if rows.incomplete else rows
        losses = [
            jax.jit(objective.pseudo_losses)(
                data.graph.edges, *objective.on_device((x, rows.rows(k)[0]))
            )
            @ rows.rows(k)[1]
            for k, x in enumerate(parameters)
        ]
        scores.append(-np.array(losses))
    return penalty._replace(**{name: STRENGTHS[np.argmax(scores, axis=0)]})
