"""The kernel for couplings 0 and +-J in zero field: 32 samples in the bits of each word.

A bit is 1 where the spin is down. The update is Metropolis's, made lazy: in a fixed order, a
flip that costs nothing must not be certain, or chains and small lattices would not mix.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import scramble
from jaxloop.sampling.kernels.base import (
    LaneScales,
    LogWeights,
    Neighbours,
    Spins,
    Sweeper,
    stepwise_sweeper,
)
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, site_time_hash

WORD = 32
MAX_DEGREE = 12

_FREE_FLIPS = 28  # of the 32 samples, at most this many flip at once
_NIBBLES, _LOW_NIBBLES, _BYTES = (np.uint32(x) for x in (0x11111111, 0x0F0F0F0F, 0x01010101))
_ALL = np.uint32(2**32 - 1)


def pack(flags: Bool[Array, "32 *shape"]) -> UInt32[Array, "*shape"]:
    """Pack 32 boolean arrays into one array of words, with flags[k] in bit k."""
    bits = (flag.astype(jnp.uint32) << np.uint32(k) for k, flag in enumerate(flags))
    return materialize(functools.reduce(jnp.bitwise_or, bits))


def _shifted(words: Array, shifts: range) -> Array:
    """Shift the words right by each of `shifts`, and stack the results on a new first axis."""
    return words >> np.array(shifts, np.uint32).reshape(-1, *[1] * words.ndim)


def _unpack_bytes(counters: UInt32[Array, "8 *shape"]) -> Int[Array, "32 *shape"]:
    """Unpack 8 words of four one-byte counters each into one count for each of the 32 samples."""
    counts = (_shifted(counters, range(0, WORD, 8)) & 255).astype(jnp.int32)
    return counts.reshape(WORD, *counters.shape[1:])


def _in_passes(table: Table) -> Array:
    """Pad a table with zeros and reshape it to (a, b, rest), the shape that `_count_bits` takes.

    a <= 15 bits can be added up in a nibble, and b <= 17 nibbles in a byte.
    """
    first = even_split(len(table), 15)
    second = even_split(ceil_div(len(table), first), 17)
    padded = jnp.pad(table, [(0, -len(table) % (first * second))] + [(0, 0)] * (table.ndim - 1))
    return materialize(padded).reshape(first, second, -1)


def _added(terms: list[Array]) -> Array:
    """Add up a list of arrays, and materialize the sum."""
    return materialize(functools.reduce(jnp.add, terms))


def _count_bits(words_of: Callable[..., Array], *tables: Array) -> Float[Array, "32 L"]:
    """Count, for each of the 32 bits and each lane, the words in which that bit is set.

    The `tables` are shaped by `_in_passes`. words_of(*tables) has the axes (a, b, rest, ...), and
    must work on a slice of the first axis too. The sums use several small counters in each word.
    """
    if tuning().is_accelerator:  # in this form, XLA never writes the words to memory
        words = list(map(words_of, *map(jnp.unstack, tables)))
        sums = [_added([x >> k & _NIBBLES for x in words]) for k in range(4)]
        nibbles = jnp.stack(lax.optimization_barrier(sums))
    else:
        nibbles = _added([_shifted(x, range(4)) & _NIBBLES for x in materialize(words_of(*tables))])
    passes = jnp.unstack(nibbles, axis=1)
    counters = _added([_shifted(x, range(0, 8, 4)) & _LOW_NIBBLES for x in passes])
    counts = materialize(_unpack_bytes(counters.reshape(8, *nibbles.shape[2:])))
    return counts.sum(axis=1, dtype=jnp.int32).astype(jnp.float32)


def _acceptance_mask(shortfall: Any, bits: UInt32[Array, "n L"]) -> UInt32[Array, "n L"]:
    """Give a mask of the samples that accept a flip: 31 - `shortfall` adjacent bits of each word.

    The mask is rotated by a random amount, which the top five of the random `bits` give.
    """
    run, angle = np.uint32(2**31 - 1) >> shortfall, bits >> 27
    return (run << angle) | (run >> ((32 - angle) & 31))


class PackedKernel:
    """The multi-spin coded Metropolis kernel: 32 samples with couplings 0 and +-J, in zero field.

    The samples of a word share one random number for each update, which is shifted so that each
    gets a different 32nd of the unit interval. Each sample alone is then a correct chain, and their
    noise tends to cancel, where one common threshold would make it add up.
    """

    n_samples = WORD
    spin_type = jnp.uint32
    has_fields = False

    def __init__(self, layout: Layout, K: Float[Array, "32 E"], is_regular: bool) -> None:
        """Pack the signs of the couplings, and build the tables of a sweep.

        `is_regular` says that no coupling is zero, and that all degrees are equal.
        """
        self.layout, self.is_regular = layout, is_regular
        self.excess_total = jnp.float32(0)
        self.strength = jnp.abs(K).max().astype(jnp.float32)
        self.n_bonds = (K != 0).sum(axis=1, keepdims=True).astype(jnp.float32)
        self.negative, self.present = pack(K < 0), pack(K != 0)
        self.tables = [self._step_tables(steps) for steps in layout.steps]

    def _step_tables(self, steps: Any) -> tuple:
        """Build the bit masks (negative, present, filler, odd) of one degree class's bonds.

        They mark the negative couplings, the nonzero ones, every second absent bond of a spin, and
        the spins with an odd number of absent bonds. Fillers count as broken, so absent bonds
        cancel in pairs, and at most one needs a correction. A regular kernel has None for the last
        three.
        """
        negative, present = (
            take(jnp.pad(x, (0, 1)), steps.edge) for x in (self.negative, self.present)
        )
        if self.is_regular:
            return negative, None, None, None
        odd, fillers = jnp.zeros_like(present[:, 0]), []
        for exists in jnp.unstack(present, axis=1):
            fillers.append(~exists & odd)
            odd ^= ~exists
        return negative, present, jnp.stack(fillers, axis=1), odd

    def rms_local_field(self) -> Array:
        """Estimate the RMS local field at the largest beta, as |K| sqrt(bonds per spin)."""
        return self.strength * jnp.sqrt(self.n_bonds.mean() / len(self.layout.row))

    def random_spins(self, stream: Stream) -> Spins:
        """Draw a uniformly random state for each sample and lane."""
        return scramble(stream.bits(site_time_hash(self.layout.spin, jnp.uint32(0))))

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` Metropolis sweeps."""
        largest = max(steps.edge.shape[1] for steps in self.layout.steps)
        costs = 2 * self.strength * scales[0]
        # The probability of a flip in units of 2^-32, for each surplus of satisfied bonds over
        # broken ones.
        surpluses = np.arange(largest + 1, dtype=np.float32)[:, None]
        chances = _FREE_FLIPS * 2.0**27 * jnp.exp(-surpluses * costs)
        refusals = jnp.unstack(materialize(~chances.astype(jnp.uint32)))

        def update(around: Neighbours, own: Spins, hashes: Array, *tables: Any) -> Spins:
            (spins, neighbour), (negative, present, filler, odd) = around, tables
            bits, degree = stream.bits(hashes), len(neighbour)
            # at_least[n] masks the samples in which the spin has at least n broken bonds.
            at_least = [_ALL] + [np.uint32(0)] * ceil_div(degree, 2)
            for k in range(degree):
                broken = own ^ take(spins, neighbour[k]) ^ negative[k][:, None]
                if present is not None:
                    broken = (broken & present[k][:, None]) | filler[k][:, None]
                for count in range(len(at_least) - 1, 0, -1):
                    at_least[count] |= at_least[count - 1] & broken

            def accepted(surplus: int) -> Array:
                """Mask the samples that would flip a spin with this surplus of satisfied bonds."""
                if surplus <= 0:
                    return _acceptance_mask(np.uint32(31 - _FREE_FLIPS), bits)
                return _acceptance_mask((refusals[surplus] - (bits & (2**27 - 1))) >> 27, bits)

            flips = jnp.zeros_like(own)
            for count, holds in enumerate(at_least):
                accepts = accepted(degree - 2 * count)
                if odd is not None:
                    accepts |= odd[:, None] & accepted(degree - 2 * count - 1)
                flips |= holds & accepts
            return own ^ flips

        return stepwise_sweeper(self.layout, self.tables, update)

    def weights(self, spins: Spins) -> LogWeights:
        """Compute the sum of K_ij s_i s_j for each sample and lane. The fields' parts are 0."""

        def broken(first: Array, second: Array, negative: Array, present: Array) -> Array:
            differ = take(spins, first) ^ take(spins, second)
            return (differ ^ negative[..., None]) & present[..., None]

        tables = map(_in_passes, (*self.layout.ends, self.negative, self.present))
        bonds = self.strength * (self.n_bonds - 2 * _count_bits(broken, *tables))
        return LogWeights(bonds, jnp.zeros_like(bonds), jnp.zeros_like(bonds))

    def select(self, flags: Bool[Array, "32 L"], chosen: Spins, other: Spins) -> Spins:
        """Take the bits from `chosen` for the flagged samples and lanes, and else from `other`."""
        return other ^ (pack(flags) & (chosen ^ other))

    def product(self, first: Spins, second: Spins) -> Spins:
        """Multiply two packed states spin by spin, which is the XOR of their bits."""
        return first ^ second

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "32 G L"]:
        """Sum each sample's spins in each of G groups, whose rows are the columns of `rows`."""

        def down(own: Array, is_real: Array) -> Array:
            words = take(spins, own) & is_real[..., None]
            return words.reshape(*own.shape[:-1], -1, rows.shape[1] * spins.shape[1])

        counts = _count_bits(down, _in_passes(rows), _in_passes(jnp.full(rows.shape, _ALL)))
        return len(rows) - 2 * counts.reshape(WORD, rows.shape[1], -1)

    def observe(self, spins: Spins, scales: LaneScales, edges: bool) -> Any:
        """Measure whether the two spins of each edge differ, in one byte for each sample.

        Up to 255 results can be added up. Without `edges`, the result is None.
        """
        if not edges:
            return None
        differ = materialize(take(spins, self.layout.ends[0]) ^ take(spins, self.layout.ends[1]))
        return _shifted(differ, range(8)) & _BYTES

    def moments(self, observed: Any, count: Array) -> tuple[Array | None, Array | None]:
        """Turn the sum of `count` results of `observe` into (None, the mean correlations).

        The mean is over those measurements, for each sample, edge and lane. Magnetizations are not
        measured, since they are 0 in zero field. If nothing was observed, both are None.
        """
        if observed is None:
            return None, None
        return None, 1 - _unpack_bytes(observed).astype(jnp.float32) * (2 / count)
