"""Random bits as a hash of (seed, sample, lane, site, time).

JAX's own generator would cost several times the rest of an update. A hash has no state, so a
sample's noise does not depend on what else is in the batch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.hashing import FIRST_FACTOR, SECOND_FACTOR, scramble

_SALTS = np.array([0x9E3779B9, 0x7F4A7C15, 0xF39CC060], np.uint32)
# A least-squares fit of log2(1 + m) - m on [0, 1] by m, ..., m^7. It is off by under 4e-7.
_LOG = (0.442664042, -0.720515411, 0.473112609, -0.324613986, 0.192381132, -0.07815507, 0.01512694)
# The Chebyshev interpolant of 2^x on [-1/2, 1/2]. Its relative error is under 2e-7.
_EXP = (1.00000008, 0.693147188, 0.240221075, 0.0555035711, 0.00967603192, 0.00133908634)
_LARGEST_POWER = 40.0  # beyond the resolution of a uniform number


def site_time_hash(sites: Any, time: Array) -> UInt32[Array, "*sites"]:
    """Hash each site with the time, to a number from which every lane derives its random bits."""
    return materialize(scramble(scramble(sites) ^ scramble(time ^ _SALTS[2])))


class Stream(NamedTuple):
    """A stateless source of random numbers, which consists of two keys for each lane."""

    first: UInt32[Array, " L"]
    second: UInt32[Array, " L"]

    def bits(self, hashes: UInt32[Array, "*sites"]) -> UInt32[Array, "*sites L"]:
        """Turn each `site_time_hash` into 32 random bits for each lane.

        In each lane the map is one to one. Between lanes, the high bits are better mixed than the
        low ones.
        """
        x = (hashes[..., None] ^ self.first) * FIRST_FACTOR
        return ((x ^ (x >> 15)) + self.second) * SECOND_FACTOR

    def decisions(self, count: int, time: Array) -> Float[Array, "count L"]:
        """Draw `count` random odds u / (1 - u) in each lane, with u uniform in (0, 1).

        They serve to accept or reject moves.
        """
        return _odds(self.bits(site_time_hash(np.arange(count, dtype=np.uint32), time)))

    def split(self, count: int) -> list["Stream"]:
        """Derive `count` streams that are independent of this one and of each other."""
        salts = _SALTS[0] * np.arange(1, count + 1, dtype=np.uint32)[:, None]
        keys = materialize(scramble(scramble(jnp.stack(self)[:, None]) + salts))
        return [Stream(*keys[:, k]) for k in range(count)]


def open_stream(seed: Array, index: Array, n_lanes: int) -> Stream:
    """Create the random stream of `n_lanes` lanes for a seed and the `index` of a sample."""
    lanes = np.arange(n_lanes, dtype=np.uint32)
    samples = (scramble(scramble(seed + salt) + index.astype(jnp.uint32)) for salt in _SALTS[:2])
    return Stream(*(scramble(scramble(lanes + sample) + sample) for sample in samples))


def uniform_integers(bits: UInt32[Array, "*shape"]) -> Int32[Array, "*shape"]:
    """Turn random bits into uniform odd integers below 2^31, so that none is zero."""
    return ((bits >> 1) | 1).astype(jnp.int32)


def _odds(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn random bits into u / (1 - u) for a uniform u, accurately even for u near 0 or 1."""
    u = uniform_integers(bits)
    return u.astype(jnp.float32) / (u ^ (2**31 - 2)).astype(jnp.float32)


def log2_odds(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn random bits into logistic noise, which is below x with probability 1 / (1 + 2^-x).

    A CPU waits on long chains of dependent steps. Hence two short passes, and a polynomial in place
    of XLA's logarithm.
    """
    pattern = lax.bitcast_convert_type(materialize(_odds(bits)).ravel(), jnp.int32) - (127 << 23)
    m = (pattern & (2**23 - 1)).astype(jnp.float32) * 2.0**-23
    square = m * m
    low = _LOG[0] * m + square * (_LOG[1] + _LOG[2] * m)
    high = (_LOG[3] + _LOG[4] * m) + square * (_LOG[5] + _LOG[6] * m)
    logs = (pattern.astype(jnp.float32) * 2.0**-23 + low) + (square * square) * high
    return materialize(logs).reshape(bits.shape)


def is_up(
    log2_of_odds: Float[Array, "*shape"], bits: UInt32[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    """Draw from random bits whether each spin is up, with probability 1 / (1 + 2^-log2_of_odds).

    The random number is compared with the probability of the less likely outcome, which thus keeps
    its digits. A polynomial stands in for XLA's exponential, which would take most of a sweep's
    time.
    """
    size = jnp.abs(log2_of_odds)
    size = jnp.where(size < _LARGEST_POWER, size, _LARGEST_POWER)
    whole = lax.round(size, lax.RoundingMethod.TO_NEAREST_EVEN)
    x = size - whole
    square = x * x
    power = (_EXP[0] + _EXP[1] * x) + square * (
        (_EXP[2] + _EXP[3] * x) + square * (_EXP[4] + _EXP[5] * x)
    )
    # Adding 2^23 leaves an integer in the low bits of a float, from which it moves to the exponent.
    exponent = lax.bitcast_convert_type(whole + 2.0**23, jnp.int32) << 23
    odds = lax.bitcast_convert_type(
        lax.bitcast_convert_type(power, jnp.int32) + exponent, jnp.float32
    )
    u = uniform_integers(bits).astype(jnp.float32)
    return (u * odds + u < 2.0**31) != (log2_of_odds > 0)


def rough_exponential_noise(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn random bits into -log2(u) for a uniform u, to within 0.09.

    The logarithm is read from the bit pattern of a float.
    """
    size = uniform_integers(bits).astype(jnp.float32)
    return ((158 << 23) - lax.bitcast_convert_type(size, jnp.int32)).astype(jnp.float32) * 2.0**-23
