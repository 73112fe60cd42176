"""Second and third derivatives of ln Z, as sampled cumulants."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxloop.methods.sampling.chain_set import ChainSet
from jaxloop.numerics.arrays import take
from jaxloop.sampling import statistics
from jaxloop.sampling.driver import ChainState
from jaxloop.sampling.kernels.base import Spins
from jaxloop.sampling.observers import by_chain


class CumulantChainSet(ChainSet):
    """A chain set that samples the derivative of the moments along one direction or two.

    These derivatives are covariances and third cumulants. `extra` holds the moments and then the
    directions, each of shape (1, T, N + E).
    """

    def __init__(self, *arguments: Any) -> None:
        """Build the chain set, and scale each direction in `extra` to a largest entry of 1."""
        super().__init__(*arguments)
        directions = jnp.stack(self.extra[1:])
        self.largest = jnp.abs(directions).max(axis=-1, keepdims=True)
        self.sizes = jnp.where(self.largest > 0, self.largest, 1)  # so that all fit float32
        self.centre, *self.along = (
            x[0].T[..., None].astype(jnp.float32)
            for x in (self.extra[0], *(directions / self.sizes))
        )

    def probe(self, spins: Spins, scale: Float[Array, " lanes"]) -> Any:
        """Measure the terms of the cumulant once, and the plain moments if there is a target.

        "seen" holds s_i and s_i s_j minus their means, "along" the product of their projections on
        the directions, and "both" the product of the two.
        """
        bonds = take(spins, self.layout.ends[0]) * take(spins, self.layout.ends[1])
        seen = jnp.concatenate([take(spins, self.layout.row), bonds]).astype(jnp.float32)
        seen = by_chain(seen, self.design.n_chains) - self.centre
        projected = functools.reduce(jnp.multiply, [(seen * x).sum(axis=0) for x in self.along])
        sums = {"seen": seen, "along": projected[None], "both": seen * projected}
        return sums, super().probe(spins, scale) if self.design.has_target else None

    def average(self, sums: Any, count: Array) -> dict[str, Array]:
        """Turn the sum of `count` results of `probe` into each chain's means, by their names."""
        means = {name: total[None] / count for name, total in sums[0].items()}
        return means | super().average(sums[1], count)

    def summarize(self, state: ChainState) -> tuple[Float[Array, "1 T N+E"], Bool[Array, " 1"]]:
        """Compute the derivative of the moments, and tell whether the run has met its target."""
        run = state.records["halves"]
        means = statistics.pooled(run, [half.probed for half in run.halves])
        sampled = means["both"].mean(axis=-1) - statistics.product_of_means(
            means["seen"], means["along"]
        )
        sampled = self.sizes.prod(axis=0) * sampled.swapaxes(1, 2)
        # beta = 0 is not sampled. The covariance is known there, and the third cumulant is not.
        free = (
            self.extra[1]
            if len(self.along) == 1
            else jnp.where(self.largest.all(axis=0), jnp.nan, 0)
        )
        is_done = super().summarize(state)[1] if self.design.has_target else jnp.zeros(1, bool)
        return self.where_beta_is_zero(free, sampled), is_done
