"""Moves that flip whole clusters of a sparse graph, for where single spins are too slow."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt, UInt8

from jaxloop.methods.sampling.design import ClusterMove
from jaxloop.methods.sampling.kernel import Scales, Spins, all_steps
from jaxloop.methods.sampling.ladder import Ladder
from jaxloop.methods.sampling.layout import Layout
from jaxloop.methods.sampling.noise import Stream, tickets, uniform_integers
from jaxloop.methods.sampling.real import RealKernel
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.hashing import scramble

# Sites from these up number the draws of the labels, of the fields' ties, and of the bonds.
_LABELS, _TIES, _BONDS = (np.uint32(2**31 + k * 2**29) for k in range(3))
_TIED = np.uint8(254)  # above all other labels, and even, so that its cluster stays
_STEPS_PER_CHECK = 4
_UNROLLED_NEIGHBOURS = 12
_HOUDAYER_SHARE = 0.3  # of the rungs; on the hotter ones it costs more than it gains


def _random_labels(layout: Layout, stream: Stream, time: Array) -> UInt8[Array, "P L"]:
    """Eight for each halving of the chance, so that the largest in any cluster is odd or even."""
    bits = stream.bits(tickets(_LABELS + layout.spin.astype(np.uint32), time))
    size = uniform_integers(bits).astype(jnp.float32)
    return ((158 << 3) - (lax.bitcast_convert_type(size, jnp.int32) >> 20)).astype(jnp.uint8)


def largest_in_clusters(
    layout: Layout,
    labels: UInt[Array, "P L"],
    joined: Bool[Array, "E L"],
    shortcut: Callable[[Array, Array], Array] | None = None,
) -> UInt[Array, "P L"]:
    """The largest label of each row's cluster. shortcut(before, after) may follow some steps."""
    nothing = labels.dtype.type(0)
    masks = jnp.where(joined, ~nothing, nothing)
    masks = materialize(jnp.concatenate([materialize(masks), jnp.zeros_like(labels[:1])]))
    tables = [(all_steps(steps.neighbour), all_steps(steps.edge)) for steps in layout.steps]

    def largest_around(labels: Array, rows: Array, edges: Array) -> Array:
        if len(rows) > _UNROLLED_NEIGHBOURS:
            return materialize(take(labels, rows) & take(masks, edges)).max(axis=0)
        heard = [take(labels, j) & take(masks, e) for j, e in zip(rows, edges, strict=True)]
        return functools.reduce(jnp.maximum, heard)

    def spread(_: Array, labels: Array) -> Array:
        parts = [largest_around(labels, *pair) for pair in tables]
        heard = parts[0] if len(parts) == 1 else jnp.concatenate(list(map(materialize, parts)))
        return jnp.maximum(labels, heard)

    def spread_further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = lax.fori_loop(0, _STEPS_PER_CHECK, spread, state[0])
        labels = shortcut(state[0], labels) if shortcut else labels
        return labels, (labels != state[0]).any()

    return lax.while_loop(lambda state: state[1], spread_further, (labels, jnp.array(True)))[0]


def _odd_clusters(layout: Layout, labels: Array, joined: Bool[Array, "E L"]) -> Bool[Array, "P L"]:
    return largest_in_clusters(layout, labels, joined) & 1 == 1


def _binds(stream: Stream, sites: Table, time: Array, gain: Float[Array, "n L"]) -> Array:
    """True with the chance 1 - exp(-2 gain), where that is positive."""
    u = uniform_integers(stream.bits(tickets(sites, time))).astype(jnp.float32)
    return u > 2.0**31 * jnp.exp(-2 * gain)


def _swendsen_wang(
    kernel: RealKernel, spins: Spins, scales: Scales, stream: Stream, time: Array
) -> Spins:
    """Satisfied bonds join spins at random, and so do fields, which tie a cluster down."""
    layout, (i, j) = kernel.layout, kernel.layout.ends
    bonds = (take(spins, i) * take(spins, j)).astype(jnp.float32)
    edges = _BONDS + np.arange(len(i), dtype=np.uint32)
    joined = _binds(stream, edges, time, kernel.K[:, None] * scales[0] * bonds)
    labels = _random_labels(layout, stream, time)
    if kernel.has_fields:
        gain = kernel.local_fields(jnp.float32(0), kernel.row_fields, scales) * spins.astype(
            jnp.float32
        )
        is_tied = _binds(stream, _TIES + layout.spin.astype(np.uint32), time, gain)
        labels = jnp.where(is_tied, _TIED, labels)
    return jnp.where(_odd_clusters(layout, labels, joined), -spins, spins)


def _houdayer(
    kernel: RealKernel, spins: Spins, n_chains: int, stream: Stream, time: Array
) -> Spins:
    """Two chains of a rung exchange clusters in which they differ, which keeps their total energy.

    Chain c is paired with chain c + C / 2.
    """
    layout, (i, j) = kernel.layout, kernel.layout.ends
    pairs = spins.reshape(len(spins), -1, 2, n_chains // 2)
    differ = materialize((pairs[:, :, 0] ^ pairs[:, :, 1]).reshape(len(spins), -1)) != 0
    own = Stream(*(x.reshape(pairs.shape[1:])[:, 0].ravel() for x in stream))
    odd = _odd_clusters(
        layout, _random_labels(layout, own, time), take(differ, i) & take(differ, j)
    )
    flips = materialize((odd & differ).astype(jnp.int8)).reshape(pairs[:, :, :1].shape)
    return jnp.where(flips > 0, -pairs, pairs).reshape(spins.shape)


def cluster_mover(
    move: ClusterMove, kernel: RealKernel, ladder: Ladder, scales: Scales, stream: Stream
) -> Callable[[Spins, Array], Spins]:
    """The function from the spins and the time to the spins after one move.

    A move costs about ten sweeps, so it is made on few rungs: Swendsen and Wang's on one of the
    requested ones, taken at random, and Houdayer's on the coldest.
    """
    n_rungs = len(ladder.scale)
    n_chains = len(stream.first) // n_rungs
    count = 1 if move == "swendsen-wang" else math.ceil(_HOUDAYER_SHARE * n_rungs)

    def apply(spins: Spins, time: Array) -> Spins:
        rung: Any = n_rungs - count
        if move == "swendsen-wang":
            rung = take(
                ladder.position, (scramble(time) >> 1).astype(jnp.int32) % len(ladder.position)
            )
        part, own_scales, own_stream = jax.tree.map(
            lambda x: materialize(
                lax.dynamic_slice_in_dim(x, rung * n_chains, count * n_chains, -1)
            ),
            (spins, scales, stream),
        )
        if move == "swendsen-wang":
            part = _swendsen_wang(kernel, part, own_scales, own_stream, time)
        else:
            part = _houdayer(kernel, part, n_chains, own_stream, time)
        return lax.dynamic_update_slice_in_dim(spins, materialize(part), rung * n_chains, 1)

    return apply
