"""The kernel for sparse graphs, whose steps gather the neighbours of spins that share no edge."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.sampling.kernels.base import (
    LaneScales,
    Neighbours,
    Spins,
    Sweeper,
    all_steps,
    stepwise_sweeper,
)
from jaxloop.sampling.kernels.real import RealKernel, for_log2_odds, heat_bath
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, rough_log2_rarity

_UNROLLED_NEIGHBOURS = 24
_EDGES_IN_ONE_PASS = 8


class SparseKernel(RealKernel):
    spin_type = jnp.int8
    rule = staticmethod(heat_bath)

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        super().__init__(layout, fields, K, has_fields)
        padded = jnp.pad(self.K, (0, 1))
        self.couplings = [take(padded, steps.edge) for steps in layout.steps]

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        scales = for_log2_odds(scales)

        def update(
            around: Neighbours, own: Spins, ticket: Array, K: Array, *fields: Array
        ) -> Spins:
            field = self.local_fields(_gather_pulls(around, K), fields, scales)
            return self.rule(own, field, stream.bits(ticket))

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


class AnnealingKernel(SparseKernel):
    """Metropolis's rule with rough noise: faster, and fit only for finding low energies."""

    @staticmethod
    def rule(own: Spins, field: Array, bits: Array) -> Spins:
        return jnp.where(own.astype(jnp.float32) * field < rough_log2_rarity(bits), -own, own)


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
