"""The kernels for any couplings and fields: heat-bath updates of one sample."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.sampling.kernel import (
    Neighbours,
    Scales,
    Spins,
    Sweeper,
    Weights,
    all_steps,
    overwrite_rows,
    repeat_sweeps,
    stepwise_sweeper,
)
from jaxloop.methods.sampling.layout import DENSE_BLOCK, Layout
from jaxloop.methods.sampling.noise import Stream, log2_odds, rough_log2_rarity, tickets
from jaxloop.numerics.arrays import Table, materialize, take

_UNROLLED_NEIGHBOURS = 24
_EDGES_IN_ONE_PASS = 8
_LARGEST_FIELD = 1e30  # keeps a float64 field finite in float32; no spin opposes it
_LARGEST_EXPONENT = 40.0  # only a state far from equilibrium exceeds it

_matmul = functools.partial(jnp.matmul, precision="highest")


def split_fields(layout: Layout, B: Float[Array, " N"], K: Array) -> tuple[Array, Array]:
    """The part of each field that its couplings can outweigh, and the excess."""
    reach = jnp.zeros(len(layout.spin), B.dtype).at[layout.ends].add(jnp.abs(K)[None])
    tempered = jnp.clip(B, -take(reach, layout.row), take(reach, layout.row))
    return tempered, B - tempered


class RealKernel:
    """What the sparse and the dense form share."""

    n_samples = 1
    spin_type: Any

    def __init__(self, layout: Layout, B: Array, K: Array, has_fields: bool) -> None:
        self.layout, self.K, self.has_fields = layout, K.astype(jnp.float32), has_fields
        tempered, excess = split_fields(layout, B, K)
        excess = jnp.clip(excess, -_LARGEST_FIELD, _LARGEST_FIELD)
        # Sums run in the order of the spins, where a stack's padding cannot change their rounding.
        self.field, self.excess = tempered.astype(jnp.float32), excess.astype(jnp.float32)
        self.row_fields = [take(jnp.pad(x, (0, 1)), layout.spin) for x in (self.field, self.excess)]
        self.excess_total = jnp.abs(self.excess).sum()

    def sweeper(self, scales: Scales, stream: Stream) -> Sweeper:
        raise NotImplementedError

    def annealer(self, scales: Scales, stream: Stream) -> Sweeper:
        """Sweeps that only have to find low energies."""
        return self.sweeper(scales, stream)

    def pulls(self, spins: Spins) -> Float[Array, "P L"]:
        """sum_j K_ij s_j at each row."""
        raise NotImplementedError

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        raise NotImplementedError

    def typical_pull(self) -> Array:
        return jnp.sqrt(((self.K**2).sum() + (self.field**2).sum()) / len(self.layout.row))

    def random_spins(self, stream: Stream) -> Spins:
        is_up = stream.bits(tickets(self.layout.spin, jnp.uint32(0))) >> 31 == 1
        return jnp.where(is_up, 1, -1).astype(self.spin_type)

    def local_fields(self, pull: Array, fields: Sequence[Array], scales: Scales) -> Array:
        field, excess = fields
        if not self.has_fields:
            return scales[0] * pull
        return scales[0] * pull + (scales[0] * field[:, None] + scales[1] * excess[:, None])

    def weights(self, spins: Spins) -> Weights:
        bonds = self.bond_weight(spins)[None]
        if not self.has_fields:
            return Weights(bonds, jnp.zeros_like(bonds), jnp.zeros_like(bonds))
        values = take(spins, self.layout.row).astype(jnp.float32)
        # Counting only the opposed spins keeps a huge field from swallowing the rest.
        opposed = jnp.maximum(-jnp.sign(self.excess)[:, None] * values, 0)
        excess = _matmul(-2 * jnp.abs(self.excess), opposed)
        return Weights(bonds, _matmul(self.field, values)[None], excess[None])

    def select(self, flags: Bool[Array, "1 L"], chosen: Spins, other: Spins) -> Spins:
        return jnp.where(flags, chosen, other)

    def product(self, first: Spins, second: Spins) -> Spins:
        return first * second

    def sums(self, spins: Spins, rows: Int[Table, "n G"]) -> Float[Array, "1 G L"]:
        return materialize(take(spins, rows).astype(jnp.float32)).sum(axis=0)[None]

    def observe(self, spins: Spins, scales: Scales, edges: bool) -> Any:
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


class SparseKernel(RealKernel):
    """Each step gathers the neighbours of spins that share no edge."""

    spin_type = jnp.int8

    def __init__(self, layout: Layout, B: Array, K: Array, has_fields: bool) -> None:
        super().__init__(layout, B, K, has_fields)
        padded = jnp.pad(self.K, (0, 1))
        self.couplings = [take(padded, steps.edge) for steps in layout.steps]

    def sweeper(self, scales: Scales, stream: Stream) -> Sweeper:
        return self._sweep_by(_heat_bath, scales, stream)

    def annealer(self, scales: Scales, stream: Stream) -> Sweeper:
        return self._sweep_by(_rough_metropolis, scales, stream)

    def _sweep_by(self, rule: Callable[..., Spins], scales: Scales, stream: Stream) -> Sweeper:
        scales = _for_log2_odds(scales)

        def update(
            around: Neighbours, own: Spins, ticket: Array, K: Array, *fields: Array
        ) -> Spins:
            field = self.local_fields(_gather_pulls(around, K), fields, scales)
            return rule(own, field, stream.bits(ticket))

        padded = [jnp.pad(x, (0, 1)) for x in (self.field, self.excess)]
        tables = [
            (K, *(take(x, steps.spin) for x in padded))
            for K, steps in zip(self.couplings, self.layout.steps, strict=True)
        ]
        return stepwise_sweeper(self.layout, tables, update)

    def pulls(self, spins: Spins) -> Float[Array, "P L"]:
        by_class = []
        for K, steps in zip(self.couplings, self.layout.steps, strict=True):
            around = Neighbours(spins, all_steps(steps.neighbour))
            by_class.append(_gather_pulls(around, all_steps(K)))
        return by_class[0] if len(by_class) == 1 else jnp.vstack(list(map(materialize, by_class)))

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        padding = (0, _EDGES_IN_ONE_PASS - len(self.K) % _EDGES_IN_ONE_PASS)
        K, first, second = (
            materialize(jnp.pad(x, padding)).reshape(_EDGES_IN_ONE_PASS, -1)
            for x in (self.K, *self.layout.ends)
        )
        terms = [
            k[:, None] * (take(spins, i) * take(spins, j)).astype(jnp.float32)
            for k, i, j in zip(K, first, second, strict=True)
        ]
        return materialize(functools.reduce(jnp.add, terms)).sum(axis=0)


def _heat_bath(own: Spins, field: Array, bits: Array) -> Spins:
    return jnp.where(log2_odds(bits) < field, np.int8(1), np.int8(-1))


def _rough_metropolis(own: Spins, field: Array, bits: Array) -> Spins:
    """Faster, but not fit for averages."""
    return jnp.where(own.astype(jnp.float32) * field < rough_log2_rarity(bits), -own, own)


def _for_log2_odds(scales: Scales) -> Scales:
    """A spin is up with the odds exp(2 field), and the noise is in powers of two."""
    return 2 / math.log(2) * scales[0], 2 / math.log(2) * scales[1]


def _gather_pulls(around: Neighbours, K: Float[Table, "D n"]) -> Float[Array, "n L"]:
    spins, neighbour = around
    if len(K) > _UNROLLED_NEIGHBOURS:
        # A sum over an axis is not vectorized together with its gather, so a few terms go first.
        padding = ((0, -len(K) % _EDGES_IN_ONE_PASS), (0, 0))
        K, rows = (
            materialize(jnp.pad(x, padding)).reshape(_EDGES_IN_ONE_PASS, -1) for x in (K, neighbour)
        )
        partial = materialize(_gather_pulls(Neighbours(spins, rows), K))
        return partial.reshape(-1, neighbour.shape[1], spins.shape[1]).sum(axis=0)
    terms = [
        k[:, None] * take(spins, rows).astype(jnp.float32)
        for k, rows in zip(K, neighbour, strict=True)
    ]
    # Two short sums wait less than one long one. Padding a stack leaves each as it is.
    return functools.reduce(jnp.add, terms[::2]) + functools.reduce(jnp.add, terms[1::2] or [0])


class DenseKernel(RealKernel):
    """One matrix product gives the fields of a block of spins, which then update in turn."""

    spin_type = jnp.float32

    def __init__(self, layout: Layout, B: Array, K: Array, has_fields: bool) -> None:
        super().__init__(layout, B, K, has_fields)
        size = len(layout.spin)
        upper = jnp.zeros((size, size), jnp.float32).at[tuple(layout.ends)].add(self.K)
        self.matrix = upper + upper.T

    def sweeper(self, scales: Scales, stream: Stream) -> Sweeper:
        scales, size = _for_log2_odds(scales), len(self.matrix)
        rows = np.arange(size, dtype=np.int32).reshape(-1, DENSE_BLOCK)
        # A spin meets the earlier ones of its block only when they have their new values.
        inside = self.matrix[rows[:, :, None], rows[:, None]]
        outside = self.matrix.at[rows[:, :, None], rows[:, None]].set(jnp.triu(inside))

        def update_spin(margins: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            spin = jnp.where(margins[inputs[0]] > 0, np.float32(1), np.float32(-1))
            return margins + inputs[1][:, None] * (scales[0] * spin), spin

        def update_block(spins: Spins, inputs: tuple) -> tuple[Spins, None]:
            start, far, near, noise, *own = inputs
            fields = self.local_fields(_matmul(far, spins), own, scales)
            margins = fields - noise
            new = lax.scan(update_spin, margins, (rows[0], near))[1]
            return overwrite_rows(spins, new, start), None

        def sweep(spins: Spins, time: Array) -> Spins:
            per_row = (log2_odds(stream.bits(tickets(self.layout.spin, time))), *self.row_fields)
            blocks = (rows[:, 0], outside.reshape(*rows.shape, size), inside)
            inputs = (*blocks, *(x.reshape(*rows.shape, *x.shape[1:]) for x in per_row))
            return lax.scan(update_block, spins, inputs)[0]

        return functools.partial(repeat_sweeps, sweep)

    def pulls(self, spins: Spins) -> Float[Array, "P L"]:
        return _matmul(self.matrix, spins)

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        return materialize(spins * self.pulls(spins)).sum(axis=0) / 2


def real_kernel(layout: Layout, B: Array, K: Array, has_fields: bool = True) -> RealKernel:
    return (SparseKernel if layout.steps else DenseKernel)(layout, B, K, has_fields)
