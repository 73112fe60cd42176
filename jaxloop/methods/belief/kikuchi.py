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
from jaxloop.graphs.incidence import Incidence, incidence_of, sum_rows
from jaxloop.graphs.wiring import Wiring, build_wiring
from jaxloop.methods.belief.bethe import BETHE, BetheParameters
from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_2cosh, log_pair, message

# The edge messages, then the cycles' couplings, then their fields.
State = Float[Array, "M W"]


class ShortCycles(NamedTuple):
    """The index tables of all cycles of one length. Edge k joins spin k to spin k + 1."""

    spin: Int[Table, "length n"]
    edge: Int[Table, "length n"]
    # The flat index of the message that arrives at spin k along edge k.
    arriving: Int[Table, "length n"]
    # The most cycles on any of its edges, and at least 2.
    max_overlap: Int[Table, " n"]
    # For sums over the cycles: at the spins, the edges, and the messages to spin k and spin k + 1.
    at_spins: Incidence
    at_edges: Incidence
    at_messages: Incidence


class CycleRegions(NamedTuple):
    """The index tables of generalized BP: those of BP, and the graph's triangles and squares."""

    wiring: Wiring
    rings: tuple[ShortCycles, ...]
    # The number of cycles on each edge.
    overlap: Int[Table, " E+1"]
    # The edges on no cycle.
    off_cycle: Int[Table, " L"]


class KikuchiParameters(NamedTuple):
    """The fields and couplings of generalized BP, and the discount of overlapping cycles."""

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
    """Find the graph's triangles and squares, and build the tables of generalized BP from them."""
    spins = [spin for spin in short_cycles(graph) if spin.size]
    edges = [find_edges(graph, spin, np.roll(spin, -1, axis=0)) for spin in spins]
    overlap = np.zeros(graph.n_edges + 1, np.int32)
    for edge in edges:
        overlap += np.bincount(edge.ravel(), minlength=len(overlap))
    rings = []
    for spin, edge in zip(spins, edges, strict=True):
        arriving = edge + (graph.edges[edge, 0] != spin) * (graph.n_edges + 1)
        max_overlap = overlap[edge].max(axis=0, initial=2)
        n_messages = 2 * len(overlap)
        both_ways = np.stack([arriving, _leaving(arriving, n_messages)])
        sums = map(incidence_of, (spin, edge, both_ways), (graph.n_spins, len(overlap), n_messages))
        tables = (x.astype(np.int32) for x in (spin, edge, arriving, max_overlap))
        rings.append(ShortCycles(*tables, *sums))  # type: ignore[arg-type, call-arg]
    off_cycle = np.flatnonzero(overlap[:-1] == 0).astype(np.int32)
    return CycleRegions(build_wiring(graph), tuple(rings), overlap, off_cycle)


def count_corrections(regions: CycleRegions) -> int:
    """Count the cycles' corrections: a coupling for each edge and a field for each spin of each."""
    return 2 * sum(rings.spin.size for rings in regions.rings)


def _unpack(regions: CycleRegions, state: State) -> tuple[Array, list[Array]]:
    """Split the flat state into the edge messages, and the corrections for each length of cycle.

    Each array of corrections holds the couplings, and then the fields, on its first axis.
    """
    lanes, ends = state.shape[-1], regions.wiring.ends
    sizes = [ends.size] + [2 * rings.spin.size for rings in regions.rings]
    u, *parts = jnp.split(state, np.cumsum(sizes)[:-1].tolist())
    pairs = zip(parts, regions.rings, strict=True)
    return u.reshape(*ends.shape, lanes), [x.reshape(2, *r.spin.shape, lanes) for x, r in pairs]


def largest_coupling(regions: CycleRegions, state: State) -> Float[Array, " W"]:
    """Give each instance's largest absolute coupling that a cycle adds to an edge."""
    sizes = [jnp.abs(coupling).max(axis=(0, 1)) for coupling, _ in _unpack(regions, state)[1]]
    return functools.reduce(jnp.maximum, sizes, jnp.zeros_like(state[0]))


def _cycle_weight(rings: ShortCycles, discount: Array) -> Float[Array, "n W"]:
    """Compute how much each cycle counts in the free energy.

    It is 1 at discount 0. At discount 1 it is 2 over the most cycles on any of its edges.
    """
    return 1 - discount * (1 - 2 / rings.max_overlap[:, None].astype(discount.dtype))


def _corrected(
    regions: CycleRegions, parameters: KikuchiParameters, corrections: list[Array]
) -> BetheParameters:
    """Give the fields and couplings with the weighted corrections of all cycles added."""
    B, K, discount = parameters
    for rings, (coupling, field) in zip(regions.rings, corrections, strict=True):
        weight = _cycle_weight(rings, discount)
        K += sum_rows(rings.at_edges, weight * coupling)
        B += sum_rows(rings.at_spins, weight * field)
    return BetheParameters(B, K)


def _leaving(arriving: Int[Table, "length n"], n_messages: int) -> Int[Table, "length n"]:
    """Give the flat index of the message that arrives at a cycle's spin k + 1 along its edge k."""
    return (arriving + n_messages // 2) % n_messages


def _ring_beliefs(rings: ShortCycles, K: Array, u: Array, total: Array, correction: Array) -> _Ring:
    """Gather the Bethe beliefs around each cycle, and its ring without its own correction.

    `u` are the edge messages, and `total` the total fields.
    """
    flat = u.reshape(-1, u.shape[-1])
    here, ahead = take(flat, rings.arriving), take(flat, _leaving(rings.arriving, len(flat)))
    coupling, field = take(K, rings.edge), take(total, rings.spin)
    bare_field = field - here - jnp.roll(ahead, 1, axis=0) - correction[1]
    far = jnp.roll(field, -1, axis=0) - ahead
    return _Ring(coupling, field, field - here, far, coupling - correction[0], bare_field)


@bounded_jit
def _decimate(left: Array, field: Array, right: Array) -> tuple[Array, Array, Array]:
    """Sum out a spin between two others: their new coupling, and the field that each gains."""
    up, down = materialize(message(right, field + left)), materialize(message(right, field - left))
    through = (up - down) / 2
    return through, materialize(message(left, field + right) - through), (up + down) / 2


def _match_ring(K: Array, B: Array) -> tuple[Array, Array, Array, Array]:
    """Compute the corrections and messages that give BP the exact marginals of the ring (K, B).

    Returns the corrections of the couplings and of the fields, and the messages of edge k to spin k
    and to spin k + 1.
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
    """Compute the new edge messages and cycle corrections in one sweep of generalized BP."""
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    total = BETHE.expand(regions.wiring, corrected, u)[1]
    lanes, overlap = state.shape[-1], regions.overlap[:, None].astype(state.dtype)
    sums, off_cycle = jnp.zeros_like(u), regions.off_cycle
    if off_cycle.size:
        cavity = take(total, regions.wiring.ends[:, off_cycle]) - u[:, off_cycle]
        sums = sums.at[:, off_cycle].set(message(take(corrected.K, off_cycle), cavity[::-1]))
    sums, parts = sums.reshape(-1, lanes), []
    for rings, correction in zip(regions.rings, corrections, strict=True):
        ring = _ring_beliefs(rings, corrected.K, u, total, correction)
        *matched, to_near, to_far = _match_ring(
            materialize(ring.bare_coupling), materialize(ring.bare_field)
        )
        sums += sum_rows(rings.at_messages, jnp.stack([to_near, to_far]))
        parts += matched
    parts.insert(0, sums.reshape(u.shape) / jnp.maximum(overlap, 1))
    return jnp.concatenate([materialize(part.reshape(-1, lanes)) for part in parts])


def _ring_gain(ring: _Ring) -> Float[Array, "n W"]:
    """Compute the exact ln Z of each closed ring, minus its Bethe ln Z."""
    states = np.array(list(itertools.product([1, -1], repeat=len(ring.total))), ring.total.dtype)
    bonds = states * np.roll(states, -1, axis=1)
    energies = jnp.tensordot(states, ring.bare_field, 1, precision="highest")
    energies += jnp.tensordot(bonds, ring.bare_coupling, 1, precision="highest")
    bethe = log_pair(ring.coupling, ring.near, ring.far) - log_2cosh(ring.total)
    return jax.nn.logsumexp(energies, axis=0) - bethe.sum(axis=0)


def _expand(regions: CycleRegions, parameters: KikuchiParameters, state: State) -> tuple:
    """Extend the state by the beliefs around the cycles, in which ln Z is stationary too.

    Returns BP's messages and total fields, the corrections, and what all cycles add to ln Z.
    """
    u, corrections = _unpack(regions, state)
    corrected = _corrected(regions, parameters, corrections)
    bethe = BETHE.expand(regions.wiring, corrected, u)
    gain = jnp.zeros_like(state[0])
    for rings, own in zip(regions.rings, corrections, strict=True):
        ring = _ring_beliefs(rings, corrected.K, u, bethe[1], own)
        gain += (_cycle_weight(rings, parameters.discount) * _ring_gain(ring)).sum(axis=0)
    return bethe, corrections, gain


def _functional(regions: CycleRegions, parameters: KikuchiParameters, state: tuple) -> Array:
    """Compute the Kikuchi ln Z: Bethe's for the corrected model, plus what the cycles add."""
    bethe, corrections, gain = state
    corrected = _corrected(regions, parameters, corrections)
    return BETHE.functional(regions.wiring, corrected, bethe) + gain


KIKUCHI = Equations(_update, _functional, _expand)
