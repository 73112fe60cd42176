"""What the kernels for any couplings and fields share. Each updates one sample by heat bath."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import Table, add_rows, materialize, take, weighted_sum
from jaxloop.sampling.kernels.base import LaneScales, LogWeights, Spins, Sweeper
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, is_up, site_time_hash

LARGEST_FIELD = 1e30  # keeps a float64 field finite in float32; no spin opposes it
_LARGEST_EXPONENT = 40.0  # only a state far from equilibrium exceeds it

matmul = functools.partial(jnp.matmul, precision="highest")


def column_sums(values: Float[Array, "n L"]) -> Float[Array, " L"]:
    """Sum over the rows by `weighted_sum`. XLA's own sum would wait for a CPU's other threads."""
    return weighted_sum(jnp.ones(len(values), values.dtype), materialize(values))


def split_fields(layout: Layout, B: Float[Array, " N"], K: Array) -> tuple[Array, Array]:
    """Split each field B into the part that its spin's couplings can outweigh, and the excess.

    The first part is B clipped to sum_j |K_ij| in size.
    """
    coupling_sum = add_rows(jnp.zeros(len(layout.spin), B.dtype), layout.ends, jnp.abs(K)[None])
    tempered = jnp.clip(B, -take(coupling_sum, layout.row), take(coupling_sum, layout.row))
    return tempered, B - tempered


def heat_bath(own: Spins, field: Array, bits: Array) -> Spins:
    """Draw new spins that are up with the odds 2^field. `own`, the old spins, gives the dtype."""
    return jnp.where(is_up(field, bits), own.dtype.type(1), own.dtype.type(-1))


def for_log2_odds(scales: LaneScales) -> LaneScales:
    """Multiply the scales by 2 / ln 2, so that a scaled local field is the log2 odds of spin up.

    A spin is up with the odds exp(2 field), and the noise is in powers of two.
    """
    return 2 / math.log(2) * scales[0], 2 / math.log(2) * scales[1]


class RealKernel:
    """The base class of the heat-bath kernels, for one sample with any couplings and fields."""

    n_samples = 1
    spin_type: Any

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """Store the couplings and fields in float32.

        `fields` holds the two parts that the ladder's `scale` and `excess_scale` multiply.
        """
        self.layout, self.K, self.has_fields = layout, K.astype(jnp.float32), has_fields
        # Sums run in the order of the spins, where a stack's padding cannot change their rounding.
        self.field, self.excess = (
            jnp.clip(x, -LARGEST_FIELD, LARGEST_FIELD).astype(jnp.float32) for x in fields
        )
        self.row_fields = [take(jnp.pad(x, (0, 1)), layout.spin) for x in (self.field, self.excess)]
        self.excess_total = jnp.abs(self.excess).sum()

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` sweeps."""
        raise NotImplementedError

    def neighbour_fields(self, spins: Spins) -> Float[Array, "P L"]:
        """Compute the field from the neighbours, sum_j K_ij s_j, at each row and lane."""
        raise NotImplementedError

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        """Compute the sum of K_ij s_i s_j over all edges, for each lane."""
        return materialize(spins * self.neighbour_fields(spins)).sum(axis=0) / 2

    def rms_local_field(self) -> Array:
        """Estimate the RMS local field at the largest beta, without the excess fields."""
        return jnp.sqrt(((self.K**2).sum() + (self.field**2).sum()) / len(self.layout.row))

    def random_spins(self, stream: Stream) -> Spins:
        """Draw a uniformly random state for each lane."""
        bits = stream.bits(site_time_hash(self.layout.spin, jnp.uint32(0)))
        return jnp.where(bits >> 31 == 1, 1, -1).astype(self.spin_type)

    def local_fields(
        self, from_neighbours: Array, fields: Sequence[Array], scales: LaneScales
    ) -> Array:
        """Compute the total local field of each spin, at the temperature of each lane.

        `from_neighbours` is sum_j K_ij s_j, and `fields` holds the two parts of the external field,
        as `split_fields` gives them.
        """
        field, excess = fields
        if not self.has_fields:
            return scales[0] * from_neighbours
        return scales[0] * (from_neighbours + field[:, None]) + scales[1] * excess[:, None]

    def weights(self, spins: Spins) -> LogWeights:
        """Compute the parts of each lane's log Boltzmann weight: bonds, fields, excess fields."""
        bonds = self.bond_weight(spins)[None]
        if not self.has_fields:
            return LogWeights(bonds, jnp.zeros_like(bonds), jnp.zeros_like(bonds))
        values = take(spins, self.layout.row).astype(jnp.float32)
        # Counting only the opposed spins keeps a huge field from rounding away the rest.
        opposed = jnp.maximum(-jnp.sign(self.excess)[:, None] * values, 0)
        excess = weighted_sum(-2 * jnp.abs(self.excess), opposed)
        return LogWeights(bonds, weighted_sum(self.field, values)[None], excess[None])

    def select(self, flags: Bool[Array, "1 L"], chosen: Spins, other: Spins) -> Spins:
        """Take the state from `chosen` in the flagged lanes, and from `other` in the rest."""
        return jnp.where(flags, chosen, other)

    def product(self, first: Spins, second: Spins) -> Spins:
        """Multiply two states spin by spin."""
        return first * second

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "1 G L"]:
        """Sum the spins in each of G groups, whose rows are the columns of `rows`."""
        return materialize(take(spins, rows).astype(jnp.float32)).sum(axis=0)[None]

    def observe(self, spins: Spins, scales: LaneScales, edges: bool) -> Any:
        """Measure the mean of each spin, and of each edge's s_i s_j, given all other spins.

        These conditional means are less noisy than the spins themselves. The first is in the order
        of the rows, and the second is None without `edges`.
        """
        fields = materialize(
            self.local_fields(self.neighbour_fields(spins), self.row_fields, scales)
        )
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
        """Turn the sum of `count` results of `observe` into magnetizations and correlations.

        Their shapes are (1, N, L) and (1, E, L). The second is None if it was not measured.
        """
        m, c = observed
        return take(m, self.layout.row)[None] / count, None if c is None else c[None] / count
