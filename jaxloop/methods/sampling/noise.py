"""Random bits as a hash of (seed, sample, lane, site, time).

JAX's own generator would cost several times the rest of an update. A hash has no state, so a
sample's noise does not depend on what else is in the batch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.hashing import FIRST_FACTOR, SECOND_FACTOR, scramble

_SALTS = np.array([0x9E3779B9, 0x7F4A7C15, 0xF39CC060], np.uint32)
# Sites from here up are no spins: they number the decisions about whole states.
_FIRST_DECISION = 2**30
# A least-squares fit of log2(1 + m) - m on [0, 1] by m, ..., m^7. It is off by under 4e-7.
_LOG = (0.442664042, -0.720515411, 0.473112609, -0.324613986, 0.192381132, -0.07815507, 0.01512694)


def tickets(sites: Any, time: Array) -> UInt32[Array, "*sites"]:
    """One random number for each site at this time, from which every lane derives its own."""
    return materialize(scramble(scramble(sites) ^ scramble(time ^ _SALTS[2])))


class Stream(NamedTuple):
    """Two keys for each lane, which turn a ticket into that lane's bits, one to one."""

    first: UInt32[Array, " L"]
    second: UInt32[Array, " L"]

    def bits(self, tickets: UInt32[Array, "*sites"]) -> UInt32[Array, "*sites L"]:
        """Between lanes, the high bits are better mixed than the low ones."""
        x = (tickets[..., None] ^ self.first) * FIRST_FACTOR
        return ((x ^ (x >> 15)) + self.second) * SECOND_FACTOR

    def decisions(self, count: int, time: Array) -> Float[Array, "count L"]:
        """u / (1 - u) for `count` decisions in each lane, apart from the noise of any spin."""
        sites = _FIRST_DECISION + np.arange(count, dtype=np.uint32)
        return _odds(self.bits(tickets(sites, time)))


def open_stream(seed: Array, index: Array, n_lanes: int) -> Stream:
    lanes = np.arange(n_lanes, dtype=np.uint32)
    samples = (scramble(scramble(seed + salt) + index.astype(jnp.uint32)) for salt in _SALTS[:2])
    return Stream(*(scramble(scramble(lanes + sample) + sample) for sample in samples))


def uniform_integers(bits: UInt32[Array, "*shape"]) -> Int32[Array, "*shape"]:
    """Odd numbers below 2^31, so that none is zero."""
    return ((bits >> 1) | 1).astype(jnp.int32)


def _odds(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """u / (1 - u) of the uniform number u, with all its digits at both ends."""
    u = uniform_integers(bits)
    return u.astype(jnp.float32) / (u ^ (2**31 - 2)).astype(jnp.float32)


def log2_odds(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logistic noise: it is below x with probability 1 / (1 + 2^-x).

    A CPU waits on long chains of dependent steps. Hence two short passes, and a polynomial in
    place of XLA's logarithm.
    """
    pattern = lax.bitcast_convert_type(materialize(_odds(bits)).ravel(), jnp.int32) - (127 << 23)
    m = (pattern & (2**23 - 1)).astype(jnp.float32) * 2.0**-23
    square = m * m
    low = _LOG[0] * m + square * (_LOG[1] + _LOG[2] * m)
    high = (_LOG[3] + _LOG[4] * m) + square * (_LOG[5] + _LOG[6] * m)
    logs = (pattern.astype(jnp.float32) * 2.0**-23 + low) + (square * square) * high
    return materialize(logs).reshape(bits.shape)


def rough_log2_rarity(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """-log2 of a uniform number to within 0.09, read from the bits of a float."""
    size = uniform_integers(bits).astype(jnp.float32)
    return ((158 << 23) - lax.bitcast_convert_type(size, jnp.int32)).astype(jnp.float32) * 2.0**-23
