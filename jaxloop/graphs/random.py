"""Random graphs, drawn on the host."""

from collections import Counter

import jax
import numpy as np

from jaxloop.errors import InputError, check_integer, check_number
from jaxloop.graphs.graph import Graph, pair_keys
from jaxloop.graphs.lattices import complete
from jaxloop.numerics.seeds import concrete_seed

GraphSeed = int | jax.Array | np.random.Generator

# A random pairing is simple with probability about exp((1 - degree^2) / 4).
_MAX_DEGREE_FOR_REJECTION = 4


def random_regular(n_spins: int, degree: int, seed: GraphSeed = 0) -> Graph:
    """Draw a random graph in which every spin has the same number of neighbours.

    It is uniform up to degree 4. Above that, defects of a random pairing are removed by edge swaps,
    which is close to uniform.

    Args:
        n_spins: The number of spins, N.
        degree: The number of neighbours, below N. N times the degree must be even.
        seed: An integer, a JAX key, or a NumPy generator to draw from.

    Returns:
        A graph of N x degree / 2 edges.
    """
    n_spins = check_integer("n_spins", n_spins, 1)
    degree = check_integer("degree", degree, 0, n_spins - 1)
    if n_spins * degree % 2:
        raise InputError(f"n_spins * degree must be even, got {n_spins} * {degree}.")
    rng = _generator(seed)
    if 2 * degree >= n_spins:
        absent = random_regular(n_spins, n_spins - 1 - degree, rng).edges
        pairs = complete(n_spins).edges
        return Graph(
            n_spins, pairs[~np.isin(pair_keys(pairs, n_spins), pair_keys(absent, n_spins))]
        )
    while True:
        pairs = rng.permutation(np.repeat(np.arange(n_spins), degree)).reshape(-1, 2)
        if degree > _MAX_DEGREE_FOR_REJECTION:
            pairs = _swap_out_defects(pairs, rng)
        keys = np.unique(pair_keys(pairs, n_spins))
        if len(keys) == len(pairs) and (pairs[:, 0] != pairs[:, 1]).all():
            return Graph(n_spins, np.stack(np.divmod(keys, n_spins), axis=1))


def erdos_renyi(n_spins: int, mean_degree: float, seed: GraphSeed = 0) -> Graph:
    """Draw a random graph with independent edges.

    Args:
        n_spins: The number of spins, N.
        mean_degree: The expected number of neighbours. Each pair is an edge with probability
            mean_degree / (N - 1).
        seed: An integer, a JAX key, or a NumPy generator to draw from.

    Returns:
        A graph, whose number of edges varies from draw to draw.
    """
    n_spins = check_integer("n_spins", n_spins, 1)
    mean_degree = check_number("mean_degree", mean_degree, 0, n_spins - 1)
    rng = _generator(seed)
    n_pairs = n_spins * (n_spins - 1) // 2
    n_edges = rng.binomial(n_pairs, mean_degree / max(n_spins - 1, 1))
    chosen = np.sort(rng.choice(n_pairs, n_edges, replace=False))
    row_starts = np.concatenate([[0], np.cumsum(np.arange(n_spins - 1, 0, -1))])
    first = np.searchsorted(row_starts, chosen, side="right") - 1
    return Graph(n_spins, np.stack([first, first + 1 + chosen - row_starts[first]], axis=1))


def _generator(seed: GraphSeed) -> np.random.Generator:
    """Make a NumPy generator from an integer or a JAX key. A generator is returned as it is."""
    return (
        seed
        if isinstance(seed, np.random.Generator)
        else np.random.default_rng(concrete_seed(seed))
    )


def _swap_out_defects(pairs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Remove self-loops and repeats from these pairs by random edge swaps, which keep all degrees.

    Some may remain, so the caller must check the returned pairs.
    """
    edges = [tuple(pair) for pair in np.sort(pairs, axis=1).tolist()]
    count = Counter(edges)
    for index in range(len(edges)):
        # A few small pairings cannot be repaired; the caller then draws again.
        for _ in range(1000):
            a, b = edges[index]
            if a != b and count[a, b] == 1:
                break
            other = int(rng.integers(len(edges)))
            c, d = edges[other][:: int(rng.choice([-1, 1]))]
            new = (min(a, c), max(a, c)), (min(b, d), max(b, d))
            if a != c and b != d and new[0] != new[1] and not (count[new[0]] or count[new[1]]):
                count.subtract([edges[index], edges[other]])
                count.update(new)
                edges[index], edges[other] = new
    return np.array(edges)
