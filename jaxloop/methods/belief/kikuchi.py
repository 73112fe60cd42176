"""The Kikuchi free energy as the Bethe one plus a correction for each short cycle.

Each cycle adds a coupling to its edges and a field to its spins, until the Bethe marginals
of its edges equal those of the closed ring. Unlike the usual region messages, these
corrections have no gauge freedom that could drift.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.graphs.cycles import short_cycles
from jaxloop.graphs.graph import Graph, find_edges
from jaxloop.graphs.wiring import Wiring, wire
from jaxloop.methods.belief.bethe import BETHE, BetheParameters
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import decimate, log_2cosh, log_pair, message

# The edge messages, then the cycles' couplings, then their fields.
State = Float[Array, "M W"]


class Rings(NamedTuple):
    """Cycles of one length. Edge k joins spin k to spin k + 1."""

    spin: Int[Table, "length n"]
    edge: Int[Table, "length n"]
    # The flat index of the message that arrives at spin k along edge k.
    arriving: Int[Table, "length n"]


class Regions(NamedTuple):
    wiring: Wiring
    rings: tuple[Rings, ...]


class _Ring(NamedTuple):
    """The Bethe beliefs around each cycle, and the closed ring without the cycle's corrections."""

    coupling: Array
    total: Array
    near: Array  # the cavity fields of edge k on spin k
    far: Array  # and on spin k + 1
    bare_coupling: Array
    bare_field: Array


def find_regions(graph: Graph) -> Regions:
    rings = []
    for spin in short_cycles(graph):
        if spin.size:
            edge = find_edges(graph, spin, np.roll(spin, -1, axis=0))
            arriving = edge + (graph.edges[edge, 0] != spin) * (graph.n_edges + 1)
            rings.append(Rings(*(x.astype(np.int32) for x in (spin, edge, arriving))))
    return Regions(wire(graph), tuple(rings))


def count_corrections(regions: Regions) -> int:
    return 2 * sum(rings.spin.size for rings in regions.rings)


def _unpack(regions: Regions, state: State) -> tuple[Array, list[Array]]:
    lanes, ends = state.shape[-1], regions.wiring.ends
    sizes = [ends.size] + [2 * rings.spin.size for rings in regions.rings]
    u, *parts = jnp.split(state, np.cumsum(sizes)[:-1].tolist())
    pairs = zip(parts, regions.rings, strict=True)
    return u.reshape(*ends.shape, lanes), [x.reshape(2, *r.spin.shape, lanes) for x, r in pairs]


def _corrected(
    regions: Regions, parameters: BetheParameters, corrections: list[Array]
) -> BetheParameters:
    B, K = parameters
    for rings, (coupling, field) in zip(regions.rings, corrections, strict=True):
        K = K.at[rings.edge].add(coupling, mode="promise_in_bounds")
        B = B.at[rings.spin].add(field, mode="promise_in_bounds")
    return BetheParameters(B, K)


def _around(rings: Rings, K: Array, u: Array, total: Array, correction: Array) -> _Ring:
    flat = u.reshape(-1, u.shape[-1])
    here, ahead = take(flat, rings.arriving), take(flat, (rings.arriving + len(K)) % len(flat))
    coupling, field = take(K, rings.edge), take(total, rings.spin)
    bare_field = field - here - jnp.roll(ahead, 1, axis=0) - correction[1]
    far = jnp.roll(field, -1, axis=0) - ahead
    return _Ring(coupling, field, field - here, far, coupling - correction[0], bare_field)


def _match_ring(K: Array, B: Array) -> list[Array]:
    """The corrections with which the Bethe marginals are those of the ring (K, B)."""

    def ahead(x: Array, steps: int) -> Array:
        return jnp.roll(x, -steps, axis=0)

    # Sum out the rest of the ring, from spin k + 1 the long way round to spin k.
    through, on_far, on_near = decimate(ahead(K, 1), ahead(B, 2), ahead(K, 2))
    if len(K) == 4:
        through, more, on_near = decimate(through, ahead(B, 3) + on_near, ahead(K, 3))
        on_far += more
    return [through, on_near - ahead(materialize(message(K + through, B + on_near)), -1)]


def _update(regions: Regions, parameters: BetheParameters, state: State) -> State:
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    total = BETHE.expand(regions.wiring, corrected, u)[1]
    parts = [BETHE.update(regions.wiring, corrected, u)]
    for rings, correction in zip(regions.rings, corrections, strict=True):
        ring = _around(rings, corrected.K, u, total, correction)
        parts += _match_ring(materialize(ring.bare_coupling), materialize(ring.bare_field))
    return jnp.concatenate([materialize(part.reshape(-1, state.shape[-1])) for part in parts])


def _ring_gain(ring: _Ring) -> Float[Array, " W"]:
    """ln Z of the closed rings, minus their Bethe ln Z."""
    states = np.array(list(itertools.product([1, -1], repeat=len(ring.total))), ring.total.dtype)
    bonds = states * np.roll(states, -1, axis=1)
    energies = jnp.tensordot(states, ring.bare_field, 1, precision="highest")
    energies += jnp.tensordot(bonds, ring.bare_coupling, 1, precision="highest")
    bethe = log_pair(ring.coupling, ring.near, ring.far) - log_2cosh(ring.total)
    return (jax.nn.logsumexp(energies, axis=0) - bethe.sum(axis=0)).sum(axis=0)


def _expand(regions: Regions, parameters: BetheParameters, state: State) -> tuple:
    """The beliefs around the cycles count as free variables, in which ln Z is stationary too."""
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    bethe = BETHE.expand(regions.wiring, corrected, u)
    pairs = zip(regions.rings, corrections, strict=True)
    gains = [_ring_gain(_around(rings, corrected.K, u, bethe[1], own)) for rings, own in pairs]
    return bethe, corrections, sum(gains)


def _functional(regions: Regions, parameters: BetheParameters, state: tuple) -> Array:
    bethe, corrections, gain = state
    corrected = _corrected(regions, parameters, corrections)
    return BETHE.functional(regions.wiring, corrected, bethe) + gain


KIKUCHI = Equations(_update, _functional, _expand)
