"""The Kikuchi free energy as the Bethe one plus a correction for each short cycle.

Each cycle adds a coupling to its edges and a field to its spins, until the Bethe marginals
of its edges equal those of the closed ring. Unlike the usual region messages, these
corrections have no gauge freedom that could drift.

An edge on a cycle takes its messages from the rings, not from BP. The fixed points are the
same, but BP hardly forgets what circles a cold cycle, so it overshoots or stalls there.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.graphs.cycles import short_cycles
from jaxloop.graphs.graph import Graph, find_edges, per_graph
from jaxloop.graphs.wiring import Wiring, wire
from jaxloop.methods.belief.bethe import BETHE, BetheParameters
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_2cosh, log_pair, message

# The edge messages, then the cycles' couplings, then their fields.
State = Float[Array, "M W"]


class ShortCycles(NamedTuple):
    """Cycles of one length. Edge k joins spin k to spin k + 1."""

    spin: Int[Table, "length n"]
    edge: Int[Table, "length n"]
    # The flat index of the message that arrives at spin k along edge k.
    arriving: Int[Table, "length n"]
    # The most cycles on any of its edges, and at least 2.
    crowd: Int[Table, " n"]


class CycleRegions(NamedTuple):
    wiring: Wiring
    rings: tuple[ShortCycles, ...]
    # The number of cycles on each edge.
    overlap: Int[Table, " E+1"]
    # The edges on no cycle.
    lone: Int[Table, " L"]


class KikuchiParameters(NamedTuple):
    B: Float[Array, "N W"]
    K: Float[Array, "E+1 W"]
    # From 0, the Kikuchi free energy, to 1, where no edge carries more than two cycles' weight.
    discount: Float[Array, " W"]


class _Ring(NamedTuple):
    """The Bethe beliefs around each cycle, and the closed ring without the cycle's corrections."""

    coupling: Array
    total: Array
    near: Array  # the cavity fields of edge k on spin k
    far: Array  # and on spin k + 1
    bare_coupling: Array
    bare_field: Array


@per_graph
def find_regions(graph: Graph) -> CycleRegions:
    spins = [spin for spin in short_cycles(graph) if spin.size]
    edges = [find_edges(graph, spin, np.roll(spin, -1, axis=0)) for spin in spins]
    overlap = np.zeros(graph.n_edges + 1, np.int32)
    for edge in edges:
        overlap += np.bincount(edge.ravel(), minlength=len(overlap))
    rings = []
    for spin, edge in zip(spins, edges, strict=True):
        arriving = edge + (graph.edges[edge, 0] != spin) * (graph.n_edges + 1)
        crowd = overlap[edge].max(axis=0, initial=2)
        rings.append(ShortCycles(*(x.astype(np.int32) for x in (spin, edge, arriving, crowd))))
    lone = np.flatnonzero(overlap[:-1] == 0).astype(np.int32)
    return CycleRegions(wire(graph), tuple(rings), overlap, lone)


def count_corrections(regions: CycleRegions) -> int:
    return 2 * sum(rings.spin.size for rings in regions.rings)


def _unpack(regions: CycleRegions, state: State) -> tuple[Array, list[Array]]:
    lanes, ends = state.shape[-1], regions.wiring.ends
    sizes = [ends.size] + [2 * rings.spin.size for rings in regions.rings]
    u, *parts = jnp.split(state, np.cumsum(sizes)[:-1].tolist())
    pairs = zip(parts, regions.rings, strict=True)
    return u.reshape(*ends.shape, lanes), [x.reshape(2, *r.spin.shape, lanes) for x, r in pairs]


def largest_coupling(regions: CycleRegions, state: State) -> Float[Array, " W"]:
    """The largest coupling that a cycle adds to an edge."""
    sizes = [jnp.abs(coupling).max(axis=(0, 1)) for coupling, _ in _unpack(regions, state)[1]]
    return functools.reduce(jnp.maximum, sizes, jnp.zeros_like(state[0]))


def _weight(rings: ShortCycles, discount: Array) -> Float[Array, "n W"]:
    """How much each cycle counts in the free energy."""
    return 1 - discount * (1 - 2 / rings.crowd[:, None].astype(discount.dtype))


def _corrected(
    regions: CycleRegions, parameters: KikuchiParameters, corrections: list[Array]
) -> BetheParameters:
    B, K, discount = parameters
    for rings, (coupling, field) in zip(regions.rings, corrections, strict=True):
        weight = _weight(rings, discount)
        K = K.at[rings.edge].add(weight * coupling, mode="promise_in_bounds")
        B = B.at[rings.spin].add(weight * field, mode="promise_in_bounds")
    return BetheParameters(B, K)


def _leaving(rings: ShortCycles, n_messages: int) -> Int[Table, "length n"]:
    """The flat index of the message that arrives at spin k + 1 along edge k."""
    return (rings.arriving + n_messages // 2) % n_messages


def _around(rings: ShortCycles, K: Array, u: Array, total: Array, correction: Array) -> _Ring:
    flat = u.reshape(-1, u.shape[-1])
    here, ahead = take(flat, rings.arriving), take(flat, _leaving(rings, len(flat)))
    coupling, field = take(K, rings.edge), take(total, rings.spin)
    bare_field = field - here - jnp.roll(ahead, 1, axis=0) - correction[1]
    far = jnp.roll(field, -1, axis=0) - ahead
    return _Ring(coupling, field, field - here, far, coupling - correction[0], bare_field)


@jax.jit
def _decimate(left: Array, field: Array, right: Array) -> tuple[Array, Array, Array]:
    """Sum out a spin between two others: their new coupling, and the field that each gains."""
    up, down = materialize(message(right, field + left)), materialize(message(right, field - left))
    through = (up - down) / 2
    return through, materialize(message(left, field + right) - through), (up + down) / 2


def _match_ring(K: Array, B: Array) -> tuple[Array, Array, Array, Array]:
    """What makes the Bethe marginals those of the ring (K, B).

    These are the two corrections, and the messages of edge k to spin k and to spin k + 1.
    """

    def ahead(x: Array, steps: int) -> Array:
        return jnp.roll(x, -steps, axis=0)

    # Sum out the rest of the ring, from spin k + 1 the long way round to spin k.
    through, on_far, on_near = _decimate(ahead(K, 1), ahead(B, 2), ahead(K, 2))
    if len(K) == 4:
        through, more, on_near = _decimate(through, ahead(B, 3) + on_near, ahead(K, 3))
        on_far += more
    to_far = materialize(message(K + through, B + on_near))
    # Both edges at a spin give it the same total field, which saves the other message.
    field = on_near - ahead(to_far, -1)
    return through, field, ahead(on_far, -1) - field, to_far


def _update(regions: CycleRegions, parameters: KikuchiParameters, state: State) -> State:
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    total = BETHE.expand(regions.wiring, corrected, u)[1]
    lanes, overlap = state.shape[-1], regions.overlap[:, None].astype(state.dtype)
    sums, lone = jnp.zeros_like(u), regions.lone
    if lone.size:
        cavity = take(total, regions.wiring.ends[:, lone]) - u[:, lone]
        sums = sums.at[:, lone].set(message(take(corrected.K, lone), cavity[::-1]))
    sums, parts = sums.reshape(-1, lanes), []
    for rings, correction in zip(regions.rings, corrections, strict=True):
        ring = _around(rings, corrected.K, u, total, correction)
        *matched, to_near, to_far = _match_ring(
            materialize(ring.bare_coupling), materialize(ring.bare_field)
        )
        sums = sums.at[rings.arriving].add(to_near, mode="promise_in_bounds")
        sums = sums.at[_leaving(rings, len(sums))].add(to_far, mode="promise_in_bounds")
        parts += matched
    parts.insert(0, sums.reshape(u.shape) / jnp.maximum(overlap, 1))
    return jnp.concatenate([materialize(part.reshape(-1, lanes)) for part in parts])


def _ring_gain(ring: _Ring) -> Float[Array, "n W"]:
    """ln Z of the closed rings, minus their Bethe ln Z."""
    states = np.array(list(itertools.product([1, -1], repeat=len(ring.total))), ring.total.dtype)
    bonds = states * np.roll(states, -1, axis=1)
    energies = jnp.tensordot(states, ring.bare_field, 1, precision="highest")
    energies += jnp.tensordot(bonds, ring.bare_coupling, 1, precision="highest")
    bethe = log_pair(ring.coupling, ring.near, ring.far) - log_2cosh(ring.total)
    return jax.nn.logsumexp(energies, axis=0) - bethe.sum(axis=0)


def _expand(regions: CycleRegions, parameters: KikuchiParameters, state: State) -> tuple:
    """The beliefs around the cycles count as free variables, in which ln Z is stationary too."""
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    bethe = BETHE.expand(regions.wiring, corrected, u)
    gain = jnp.zeros_like(state[0])
    for rings, own in zip(regions.rings, corrections, strict=True):
        ring = _around(rings, corrected.K, u, bethe[1], own)
        gain += (_weight(rings, parameters.discount) * _ring_gain(ring)).sum(axis=0)
    return bethe, corrections, gain


def _functional(regions: CycleRegions, parameters: KikuchiParameters, state: tuple) -> Array:
    bethe, corrections, gain = state
    corrected = _corrected(regions, parameters, corrections)
    return BETHE.functional(regions.wiring, corrected, bethe) + gain


KIKUCHI = Equations(_update, _functional, _expand)
