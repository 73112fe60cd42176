"""A quadratic function as a list of terms, and the model whose energy it is."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, first_repeat, pair_keys
from jaxloop.model import Ising, merge_terms


class Terms(NamedTuple):
    """A quadratic function f of variables v, as a list of linear and quadratic terms.

    f = offset + the sum of value v_i v_j over the pairs, where (i, i) stands for value v_i. The
    pairs are indices into `labels`, which names all the variables.
    """

    pairs: Int[np.ndarray, "P 2"]
    values: Float[np.ndarray, " P"]
    labels: Sequence[Hashable]
    offset: float = 0.0

    @property
    def is_linear(self) -> np.ndarray:
        """A boolean mask of the linear terms, which are those whose pair is (i, i)."""
        return self.pairs[:, 0] == self.pairs[:, 1]


class Meaning(NamedTuple):
    """How a function f in `Terms` becomes an energy: the kind of its variables, and its sign."""

    binary: bool  # whether v is x = (1 + s) / 2, and not s
    sign: int  # the energy is sign * f


# For a file that declares nothing: spins, with the physics sign.
DEFAULT_MEANING = Meaning(binary=False, sign=-1)


def model_from_terms(terms: Terms, meaning: Meaning) -> Ising:
    """Build the Ising model whose energy is `meaning.sign` times the function in `terms`.

    If `meaning.binary`, its 0/1 variables are converted to spins by x = (1 + s) / 2.
    """
    n_spins, linear = len(terms.labels), terms.is_linear
    if not n_spins:
        raise InputError("The model has no variables.")
    edges, J = terms.pairs[~linear], terms.values[~linear]
    # An overflow needs no warning here, since `Ising` refuses values that are not finite.
    with np.errstate(over="ignore", invalid="ignore"):
        h: np.ndarray = np.bincount(terms.pairs[linear, 0], terms.values[linear], n_spins)
        offset = terms.offset
        if meaning.binary:
            offset += h.sum() / 2 + J.sum() / 4
            h, J = h / 2 + np.bincount(edges.ravel(), J.repeat(2), n_spins) / 4, J / 4
    sign = meaning.sign
    graph = Graph(n_spins, edges, terms.labels)
    return Ising(graph, 0.0 - sign * J, 0.0 - sign * h, 0.0 + sign * offset)


def binary_terms(model: Ising, graph: Graph) -> tuple[np.ndarray, np.ndarray, float]:
    """Rewrite the model's energy in the 0/1 variables x = (1 + s) / 2.

    Returns the coefficient of each variable, that of each edge, and the constant.
    """
    h, J = np.asarray(model.h, float), np.asarray(model.J, float)
    linear = 2 * np.bincount(graph.edges.ravel(), J.repeat(2), graph.n_spins) - 2 * h
    return linear, 0.0 - 4 * J, float(model.offset) + float(h.sum() - J.sum())


def settle_repeats(terms: Terms, lines: Sequence[int], repeats: str) -> Terms:
    """Give the terms with each pair listed once, where (i, j) and (j, i) are the same pair.

    `repeats` says what becomes of a repeated pair: "sum" and "mean" merge its values, "once" keeps
    one if they are equal, and otherwise it is an InputError. `lines` holds the line number of each
    term, for that message.
    """
    pairs, values = terms.pairs, terms.values
    keys = pair_keys(pairs, len(terms.labels))
    repeat = first_repeat(keys)
    if repeat is None:
        return terms
    if repeats in ("sum", "mean"):
        merged, sums = merge_terms(pairs, values, len(terms.labels))
        if repeats == "mean":
            sums /= merge_terms(pairs, np.ones(len(pairs)), len(terms.labels))[1]
        return terms._replace(pairs=merged, values=sums)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    differs = np.flatnonzero(values != values[first[group]])
    if repeats == "once" and not differs.size:
        return terms._replace(pairs=pairs[np.sort(first)], values=values[np.sort(first)])
    if repeats == "once":
        repeat = (first[group[differs[0]]], differs[0])
    a, b = (terms.labels[spin] for spin in pairs[repeat[1]])
    how = "twice" if pairs[repeat[0], 0] == pairs[repeat[1], 0] else "in both directions"
    raise InputError(
        f"Lines {lines[repeat[0]]} and {lines[repeat[1]]} list the pair ({a}, {b}) {how}. Pass "
        "repeats='sum' (--repeats sum) to add the values, repeats='once' if equal values "
        "describe one coupling, or repeats='mean' to average them."
    )


def symmetric_q_terms(terms: Terms, lines: Sequence[int], repeats: str) -> Terms:
    """Convert the listed entries of a symmetric matrix Q to the terms of x'Qx, each pair once.

    An entry (i, j) whose mirror image (j, i) is not listed stands for both, so it is doubled.
    `lines` and `repeats` are as in `settle_repeats`.
    """
    i, j = terms.pairs.T
    n_spins = len(terms.labels)
    keys = i * n_spins + j
    has_mirror = np.isin(j * n_spins + i, keys)
    if repeats == "sum" or (has_mirror.all() and first_repeat(keys) is None):
        doubled = np.where(has_mirror, 1, 2)
        with np.errstate(over="ignore"):
            return settle_repeats(terms._replace(values=doubled * terms.values), lines, "sum")
    terms = settle_repeats(terms, lines, repeats)
    with np.errstate(over="ignore"):
        return terms._replace(values=np.where(terms.is_linear, 1, 2) * terms.values)
