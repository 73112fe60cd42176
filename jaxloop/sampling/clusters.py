"""Moves that flip whole clusters of a sparse graph, for where single spins are too slow."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt, UInt8

from jaxloop.numerics.arrays import materialize, take, with_window
from jaxloop.numerics.hashing import scramble
from jaxloop.sampling.kernels.base import Spins, all_steps
from jaxloop.sampling.kernels.real import RealKernel
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.moves import Lanes, Round, lanes_from
from jaxloop.sampling.noise import Stream, site_time_hash, uniform_integers

_PINNED = np.uint8(254)  # above all other labels, and even, so that its cluster never flips
_STEPS_PER_CHECK = 4
_UNROLLED_NEIGHBOURS = 12
_HOUDAYER_SHARE = 0.3  # of the rungs; on the hotter ones it costs more than it gains


def _random_labels(layout: Layout, stream: Stream, time: Array) -> UInt8[Array, "P L"]:
    """Draw a random one-byte label for each row and lane, from about -8 log2 of a uniform number.

    Large labels are exponentially rare, so the largest in a cluster of any size is random too. Its
    parity decides whether the cluster flips.
    """
    bits = stream.bits(site_time_hash(layout.spin, time))
    size = uniform_integers(bits).astype(jnp.float32)
    return ((158 << 3) - (lax.bitcast_convert_type(size, jnp.int32) >> 20)).astype(jnp.uint8)


def largest_in_clusters(
    layout: Layout,
    labels: UInt[Array, "P L"],
    joined: Bool[Array, "E L"],
    shortcut: Callable[[Array, Array], Array] | None = None,
) -> UInt[Array, "P L"]:
    """Give each row the largest label in its cluster, the rows connected by `joined` edges.

    Labels spread between neighbours until none changes. If given, shortcut(labels before, labels
    after) is applied every few steps to speed that up.
    """
    nothing = labels.dtype.type(0)
    masks = jnp.where(joined, ~nothing, nothing)
    masks = materialize(jnp.concatenate([materialize(masks), jnp.zeros_like(labels[:1])]))
    tables = [(all_steps(steps.neighbour), all_steps(steps.edge)) for steps in layout.steps]

    def largest_around(labels: Array, rows: Array, edges: Array) -> Array:
        if len(rows) > _UNROLLED_NEIGHBOURS:
            return materialize(take(labels, rows) & take(masks, edges)).max(axis=0)
        nearby = [take(labels, j) & take(masks, e) for j, e in zip(rows, edges, strict=True)]
        return functools.reduce(jnp.maximum, nearby)

    def spread(_: Array, labels: Array) -> Array:
        parts = [largest_around(labels, *pair) for pair in tables]
        nearby = parts[0] if len(parts) == 1 else jnp.concatenate(list(map(materialize, parts)))
        return jnp.maximum(labels, nearby)

    def spread_further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = lax.fori_loop(0, _STEPS_PER_CHECK, spread, state[0])
        labels = shortcut(state[0], labels) if shortcut else labels
        return labels, (labels != state[0]).any()

    return lax.while_loop(lambda state: state[1], spread_further, (labels, jnp.array(True)))[0]


def _odd_clusters(layout: Layout, labels: Array, joined: Bool[Array, "E L"]) -> Bool[Array, "P L"]:
    """Tell for each row whether the largest label in its cluster is odd."""
    return largest_in_clusters(layout, labels, joined) & 1 == 1


def _binds(stream: Stream, time: Array, gain: Float[Array, "n L"]) -> Bool[Array, "n L"]:
    """Draw which bonds become active: each with the probability max(0, 1 - exp(-2 gain))."""
    bits = stream.bits(site_time_hash(jnp.arange(len(gain), dtype=jnp.uint32), time))
    return uniform_integers(bits).astype(jnp.float32) > 2.0**31 * jnp.exp(-2 * gain)


def _with_lanes(state: Round, first: Any, part: Spins) -> Round:
    """Write the spins `part` into the lanes from `first` on, and drop the outdated log weights."""
    spins = with_window(state.spins, materialize(part), first, 1)
    return state._replace(spins=spins, weights=None)


@dataclasses.dataclass(frozen=True)
class SwendsenWang:
    """The Swendsen-Wang cluster move, with fields.

    Satisfied bonds join spins at random, and satisfied fields pin their clusters at random. It
    costs about ten sweeps, so it is made on only one of the requested rungs.
    """

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Make a Swendsen-Wang update of all chains on one requested rung, chosen at random."""
        kernel, time, position = cast(RealKernel, lanes.kernel), state.time, lanes.ladder.position
        layout, (i, j) = kernel.layout, kernel.layout.ends
        rung = take(position, (scramble(time) >> 1).astype(jnp.int32) % lanes.ladder.n_requested)
        first = rung * lanes.n_chains
        spins, scales, own = lanes_from(first, lanes.n_chains, (state.spins, lanes.scales, stream))
        for_bonds, for_fields = own.split(2)
        bonds = (take(spins, i) * take(spins, j)).astype(jnp.float32)
        joined = _binds(for_bonds, time, kernel.K[:, None] * scales[0] * bonds)
        labels = _random_labels(layout, own, time)
        if kernel.has_fields:
            gain = kernel.local_fields(jnp.float32(0), kernel.row_fields, scales)
            gain *= spins.astype(jnp.float32)
            labels = jnp.where(_binds(for_fields, time, gain), _PINNED, labels)
        return _with_lanes(
            state, first, jnp.where(_odd_clusters(layout, labels, joined), -spins, spins)
        )


@dataclasses.dataclass(frozen=True)
class Houdayer:
    """Houdayer's cluster move, in which two chains of a rung exchange clusters where they differ.

    That keeps their total energy.
    """

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Exchange random clusters of differing spins between paired chains on the coldest rungs.

        Chain c is paired with chain c + C / 2.
        """
        layout, (i, j) = lanes.kernel.layout, lanes.kernel.layout.ends
        count = math.ceil(_HOUDAYER_SHARE * len(lanes.ladder.scale)) * lanes.n_chains
        first = state.spins.shape[1] - count
        spins, own = lanes_from(first, count, (state.spins, stream))
        pairs = spins.reshape(len(spins), -1, 2, lanes.n_chains // 2)
        differ = materialize((pairs[:, :, 0] ^ pairs[:, :, 1]).reshape(len(spins), -1)) != 0
        own = Stream(*(x.reshape(pairs.shape[1:])[:, 0].ravel() for x in own))
        labels = _random_labels(layout, own, state.time)
        odd = _odd_clusters(layout, labels, take(differ, i) & take(differ, j))
        flips = materialize((odd & differ).astype(jnp.int8)).reshape(pairs[:, :, :1].shape)
        return _with_lanes(state, first, jnp.where(flips > 0, -pairs, pairs).reshape(spins.shape))


CLUSTER_MOVES = (None, SwendsenWang(), Houdayer())


class ChosenMove(NamedTuple):
    """The cluster move with a given index in `CLUSTER_MOVES`, which may be traced."""

    number: Array

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Make the chosen move, if any. It must be the first of its round."""
        moves = [functools.partial(x.apply, lanes, stream) for x in CLUSTER_MOVES if x]
        return lax.switch(self.number, [lambda x: x, *moves], state)
