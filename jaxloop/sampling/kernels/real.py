"""What the kernels for any couplings and fields share. Each updates one sample by heat bath."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.sampling.kernels.base import LaneScales, LogWeights, Spins, Sweeper
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, is_up, site_time_hash

LARGEST_FIELD = 1e30  # keeps a float64 field finite in float32; no spin opposes it
_LARGEST_EXPONENT = 40.0  # only a state far from equilibrium exceeds it

matmul = functools.partial(jnp.matmul, precision="highest")


def split_fields(layout: Layout, B: Float[Array, " N"], K: Array) -> tuple[Array, Array]:
    """The part of each field that its couplings can outweigh, and the excess."""
    reach = jnp.zeros(len(layout.spin), B.dtype).at[layout.ends].add(jnp.abs(K)[None])
    tempered = jnp.clip(B, -take(reach, layout.row), take(reach, layout.row))
    return tempered, B - tempered


def heat_bath(own: Spins, field: Array, bits: Array) -> Spins:
    """Up with the odds 2^field, whatever the spin was."""
    return jnp.where(is_up(field, bits), own.dtype.type(1), own.dtype.type(-1))


def for_log2_odds(scales: LaneScales) -> LaneScales:
    """A spin is up with the odds exp(2 field), and the noise is in powers of two."""
    return 2 / math.log(2) * scales[0], 2 / math.log(2) * scales[1]


class RealKernel:
    n_samples = 1
    spin_type: Any

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """`fields` are the two parts that the ladder's two scales multiply."""
        self.layout, self.K, self.has_fields = layout, K.astype(jnp.float32), has_fields
        # Sums run in the order of the spins, where a stack's padding cannot change their rounding.
        self.field, self.excess = (
            jnp.clip(x, -LARGEST_FIELD, LARGEST_FIELD).astype(jnp.float32) for x in fields
        )
        self.row_fields = [take(jnp.pad(x, (0, 1)), layout.spin) for x in (self.field, self.excess)]
        self.excess_total = jnp.abs(self.excess).sum()

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        raise NotImplementedError

    def pulls(self, spins: Spins) -> Float[Array, "P L"]:
        """sum_j K_ij s_j at each row."""
        raise NotImplementedError

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        return materialize(spins * self.pulls(spins)).sum(axis=0) / 2

    def typical_pull(self) -> Array:
        return jnp.sqrt(((self.K**2).sum() + (self.field**2).sum()) / len(self.layout.row))

    def random_spins(self, stream: Stream) -> Spins:
        bits = stream.bits(site_time_hash(self.layout.spin, jnp.uint32(0)))
        return jnp.where(bits >> 31 == 1, 1, -1).astype(self.spin_type)

    def local_fields(self, pull: Array, fields: Sequence[Array], scales: LaneScales) -> Array:
        field, excess = fields
        if not self.has_fields:
            return scales[0] * pull
        return scales[0] * (pull + field[:, None]) + scales[1] * excess[:, None]

    def weights(self, spins: Spins) -> LogWeights:
        bonds = self.bond_weight(spins)[None]
        if not self.has_fields:
            return LogWeights(bonds, jnp.zeros_like(bonds), jnp.zeros_like(bonds))
        values = take(spins, self.layout.row).astype(jnp.float32)
        # Counting only the opposed spins keeps a huge field from swallowing the rest.
        opposed = jnp.maximum(-jnp.sign(self.excess)[:, None] * values, 0)
        excess = matmul(-2 * jnp.abs(self.excess), opposed)
        return LogWeights(bonds, matmul(self.field, values)[None], excess[None])

    def select(self, flags: Bool[Array, "1 L"], chosen: Spins, other: Spins) -> Spins:
        return jnp.where(flags, chosen, other)

    def product(self, first: Spins, second: Spins) -> Spins:
        return first * second

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "1 G L"]:
        return materialize(take(spins, rows).astype(jnp.float32)).sum(axis=0)[None]

    def observe(self, spins: Spins, scales: LaneScales, edges: bool) -> Any:
        """The moments of each spin and each edge given all other spins: less noisy than s."""
        fields = materialize(self.local_fields(self.pulls(spins), self.row_fields, scales))
        if not edges:
            return jnp.tanh(fields), None

        def weight(gain: Array) -> Array:
            return jnp.exp(jnp.minimum(gain, _LARGEST_EXPONENT))

        gains = materialize(-2 * spins.astype(jnp.float32) * fields)  # in log weight, by a flip
        alone, (i, j) = materialize(weight(gains)), self.layout.ends
        bond = (take(spins, i) * take(spins, j)).astype(jnp.float32)
        both = weight(take(gains, i) + take(gains, j) + 4 * self.K[:, None] * scales[0] * bond)
        changed = take(alone, i) + take(alone, j)
        return jnp.tanh(fields), bond * ((1 + both) - changed) / ((1 + both) + changed)

    def moments(self, observed: Any, count: Array) -> tuple[Array, Any]:
        m, c = observed
        return take(m, self.layout.row)[None] / count, None if c is None else c[None] / count
