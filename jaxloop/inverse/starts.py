"""Where a fit starts, if the user does not say."""

import numpy as np
from jaxtyping import Float

from jaxloop.graphs.graph import coupling_matrix, degrees
from jaxloop.inverse import phases
from jaxloop.inverse.datasets.dataset import Dataset, drawn_rows, smoothed_means

Start = Float[np.ndarray, "D N+E"]

_SHRINKAGE, _MOST_SHRINKINGS = 0.8, 20


def independent_start(data: Dataset) -> Start:
    """Give the fields of independent spins with the data's rates, and no couplings."""
    return np.pad(np.arctanh(smoothed_means(data)), ((0, 0), (0, data.graph.n_edges)))


def random_start(data: Dataset, strength: float, rng: np.random.Generator) -> Start:
    """Give random couplings at the hidden spins, and fields that keep the data's rates.

    Without couplings, no gradient would ever move the hidden spins. `strength` is about the
    deviation of the field that they get.
    """
    graph, start, means = data.graph, independent_start(data), smoothed_means(data)
    typical = strength / np.sqrt(np.maximum(degrees(graph), 1)[graph.edges].max(axis=1))
    for x, m in zip(start, means, strict=True):
        J = typical * rng.normal(size=graph.n_edges) * ~data.is_visible[graph.n_spins :]
        x += np.concatenate([-(coupling_matrix(graph, J) @ m), J])
    return start


def within_data_phase(data: Dataset, start: Start, rng: np.random.Generator) -> Start:
    """Move each start towards independent spins, until no phase far from the data is too heavy."""
    if not phases.can_have_far_phases(data):
        return start
    safe, found = independent_start(data), None
    for _ in range(_MOST_SHRINKINGS):
        seeds = np.nan_to_num(drawn_rows(data, phases.N_SEEDS, rng))
        found, near = phases.find_far_phases(data, start, seeds, found)
        is_light = found.least_log_z[:, :1] <= near[:, None]
        if is_light.all():
            return start
        start = np.where(is_light, start, safe + _SHRINKAGE * (start - safe))
    return np.where(is_light, start, safe)
