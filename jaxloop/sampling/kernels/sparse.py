"""The kernel for sparse graphs, whose steps gather the neighbours of spins that share no edge."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import Table, materialize, take
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.kernels.base import (
    LaneScales,
    Neighbours,
    Spins,
    Sweeper,
    all_steps,
    stepwise_sweeper,
)
from jaxloop.sampling.kernels.real import RealKernel, column_sums, for_log2_odds, heat_bath
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import Stream, rough_exponential_noise

_UNROLLED_NEIGHBOURS = 24
_EDGES_IN_ONE_PASS = 8


class SparseKernel(RealKernel):
    """The heat-bath kernel for one sample on a sparse graph, which it sweeps colour by colour."""

    spin_type = jnp.int8
    rule = staticmethod(heat_bath)

    def __init__(
        self, layout: Layout, fields: tuple[Array, Array], K: Array, has_fields: bool
    ) -> None:
        """Gather the couplings that each step of a sweep reads."""
        super().__init__(layout, fields, K, has_fields)
        padded = jnp.pad(self.K, (0, 1))
        self.couplings = [take(padded, steps.edge) for steps in layout.steps]

    def sweeper(self, scales: LaneScales, stream: Stream) -> Sweeper:
        """Build the function (spins, time, count) -> spins that runs `count` sweeps by `rule`."""
        scales = for_log2_odds(scales)

        def update(
            around: Neighbours, own: Spins, hashes: Array, K: Array, *fields: Array
        ) -> Spins:
            field = self.local_fields(sum_over_neighbours(around, K), fields, scales)
            return self.rule(own, field, stream.bits(hashes))

        padded = [jnp.pad(x, (0, 1)) for x in (self.field, self.excess)]
        tables = [
            (K, *(take(x, steps.spin) for x in padded))
            for K, steps in zip(self.couplings, self.layout.steps, strict=True)
        ]
        return stepwise_sweeper(self.layout, tables, update)

    def neighbour_fields(self, spins: Spins) -> Float[Array, "P L"]:
        """Compute the field from the neighbours, sum_j K_ij s_j, at each row and lane."""
        by_class = []
        for K, steps in zip(self.couplings, self.layout.steps, strict=True):
            around = Neighbours(spins, all_steps(steps.neighbour))
            by_class.append(sum_over_neighbours(around, all_steps(K)))
        return by_class[0] if len(by_class) == 1 else jnp.vstack(list(map(materialize, by_class)))

    def bond_weight(self, spins: Spins) -> Float[Array, " L"]:
        """Compute the sum of K_ij s_i s_j over all edges, for each lane."""
        if tuning().is_accelerator:
            first, second = (take(spins, rows) for rows in self.layout.ends)
            return jnp.where(first == second, self.K[:, None], -self.K[:, None]).sum(axis=0)
        padding = (0, _EDGES_IN_ONE_PASS - len(self.K) % _EDGES_IN_ONE_PASS)
        K, first, second = (
            materialize(jnp.pad(x, padding)).reshape(_EDGES_IN_ONE_PASS, -1)
            for x in (self.K, *self.layout.ends)
        )
        terms = [
            k[:, None] * (take(spins, i) * take(spins, j)).astype(jnp.float32)
            for k, i, j in zip(K, first, second, strict=True)
        ]
        partial = functools.reduce(jnp.add, terms)
        return column_sums(partial) if self.layout.listed else materialize(partial).sum(axis=0)


class AnnealingKernel(SparseKernel):
    """A sparse kernel with Metropolis updates and approximate noise, for simulated annealing.

    It is faster than the heat bath, and fit only for finding low energies.
    """

    @staticmethod
    def rule(own: Spins, field: Array, bits: Array) -> Spins:
        """Flip each spin by Metropolis's rule, with approximate noise, and give the new spins.

        `field` is the log2 of the odds that the spin is up.
        """
        return jnp.where(own.astype(jnp.float32) * field < rough_exponential_noise(bits), -own, own)


def sum_over_neighbours(around: Neighbours, K: Float[Table, "D n"]) -> Float[Array, "n L"]:
    """Compute sum_j K_ij s_j for each of n spins, by gathering its D neighbours."""
    spins, neighbour = around
    if len(K) > _UNROLLED_NEIGHBOURS:
        # A sum over an axis is not vectorized together with its gather, so a few terms go first.
        padding = ((0, -len(K) % _EDGES_IN_ONE_PASS), (0, 0))
        K, rows = (
            materialize(jnp.pad(x, padding)).reshape(_EDGES_IN_ONE_PASS, -1) for x in (K, neighbour)
        )
        partial = materialize(sum_over_neighbours(Neighbours(spins, rows), K))
        return partial.reshape(-1, neighbour.shape[1], spins.shape[1]).sum(axis=0)
    terms = [
        k[:, None] * take(spins, rows).astype(jnp.float32)
        for k, rows in zip(K, neighbour, strict=True)
    ]
    # Two short sums have less latency than one long one. A stack's padding changes neither.
    return functools.reduce(jnp.add, terms[::2]) + functools.reduce(jnp.add, terms[1::2] or [0])
