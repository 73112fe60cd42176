"""Sums at repeated indices that the host knows, by gathers over padded tables."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.graphs.wiring import UNROLLED_ROWS, degree_classes, padded_slots
from jaxloop.numerics.arrays import Table, materialize, take, with_transpose


class Incidence(NamedTuple):
    """An array of indices below n, with the tables that list where each of those occurs in it."""

    targets: Int[Table, "*k"]
    # For each class of targets that occur about equally often, their places in the flat `targets`.
    # Padding points past its end.
    slots: tuple[Int[Table, "D n"], ...]
    # Where each target stands among the concatenated classes. None for a single class.
    position: Int[Table, " n"] | None


def incidence_of(index: Int[np.ndarray, "*k"], size: int) -> Incidence:
    """Build the tables by which rows at `index` are summed into `size` targets."""
    counts = np.bincount(index.ravel(), minlength=size)
    classes = [(targets, max(1, counts[targets].max())) for targets in degree_classes(counts)]
    places = np.append(np.argsort(index.ravel(), kind="stable"), index.size)
    return Incidence(index.astype(np.int32), *padded_slots(places, counts, classes))


def sum_slots(rows: Float[Array, "k ..."], slots: Int[Table, "D n"]) -> Float[Array, "n ..."]:
    """Sum the rows that each column of `slots` lists."""
    if len(slots) > UNROLLED_ROWS:
        return take(rows, slots).sum(axis=0)
    return functools.reduce(jnp.add, [take(rows, each) for each in slots])


def sum_rows(incidence: Incidence, rows: Float[Array, "*k W"]) -> Float[Array, "n W"]:
    """Give zeros(n).at[incidence.targets].add(rows). Both it and its gradient are only gathers."""
    index, slots, position = incidence

    def add(rows: Array) -> Array:
        padded = materialize(jnp.pad(rows.reshape(-1, rows.shape[-1]), ((0, 1), (0, 0))))
        sums = [materialize(sum_slots(padded, each)) for each in slots]
        return sums[0] if position is None else take(materialize(jnp.concatenate(sums)), position)

    shape = (sum(each.shape[1] for each in slots), rows.shape[-1])
    return with_transpose(add, lambda sums: take(sums, index), rows, shape)
