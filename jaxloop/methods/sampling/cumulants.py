"""Second and third derivatives of ln Z, as sampled cumulants."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxloop.methods.sampling.chain_set import ChainSet
from jaxloop.numerics.arrays import take
from jaxloop.sampling import statistics
from jaxloop.sampling.driver import ChainState
from jaxloop.sampling.kernels.base import Spins
from jaxloop.sampling.kernels.real import RealKernel, matmul
from jaxloop.sampling.observers import by_chain


class Cumulant(NamedTuple):
    """The sampled derivative of the moments, on the spins and then the edges, with its errors."""

    value: Float[Array, "S T N+E"]
    error: Float[Array, "S T N+E"]
    along: Float[Array, "S T"]  # its product with the last direction
    along_error: Float[Array, "S T"]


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
        the directions, and "both" the product of the two. Each is averaged over the state and its
        mirror image, which adds much to a covariance even where it is too rare to be visited.
        """
        kernel, n_chains = cast(RealKernel, self.kernel), self.design.n_chains
        own = take(spins, self.layout.row).astype(jnp.float32)
        bonds = take(spins, self.layout.ends[0]) * take(spins, self.layout.ends[1])
        log_odds = by_chain(2 * scale * matmul(kernel.field + kernel.excess, own), n_chains)

        def terms(sign: int) -> dict[str, Array]:
            seen = jnp.concatenate([sign * own, bonds.astype(jnp.float32)])
            seen, share = by_chain(seen, n_chains) - self.centre, jax.nn.sigmoid(sign * log_odds)
            projections = [(seen * x).sum(axis=0) for x in self.along]
            projected = share * functools.reduce(jnp.multiply, projections)
            return {"seen": share * seen, "along": projected[None], "both": seen * projected}

        sums = jax.tree.map(jnp.add, terms(1), terms(-1))
        return sums, super().probe(spins, scale) if self.design.has_target else None

    def average(self, sums: Any, count: Array) -> dict[str, Array]:
        """Turn the sum of `count` results of `probe` into each chain's means, by their names."""
        means = {name: total[None] / count for name, total in sums[0].items()}
        return means | super().average(sums[1], count)

    def summarize(self, state: ChainState) -> tuple[Cumulant, Bool[Array, " 1"]]:
        """Compute the derivative of the moments, and tell whether the run has met its target."""
        run = self.independent_chains(state)
        means = statistics.pooled(run, [half.probed for half in run.halves])
        seen, along, both = (means[name] for name in ("seen", "along", "both"))
        value = both.mean(axis=-1) - statistics.product_of_means(seen, along)
        # Each chain's effect on the value, to first order.
        effects = both - seen * along.mean(-1, keepdims=True) - along * seen.mean(-1, keepdims=True)
        error = statistics.moment(run, effects, 2 * self.rare_effect).error
        sizes, direction = self.sizes.prod(axis=0), self.extra[-1]
        value, error = (sizes * x.swapaxes(1, 2) for x in (value, error))
        effects = sizes * (direction.swapaxes(1, 2)[..., None] * effects).sum(axis=1)
        along_error = statistics.weight_error(run, effects, power=2)
        # beta = 0 is not sampled. The covariance is known there, and the third cumulant is not.
        free = direction if len(self.along) == 1 else jnp.where(self.largest.all(0), jnp.nan, 0)
        value = self.where_beta_is_zero(free, value)
        error, along_error = (self.where_beta_is_zero(0, x) for x in (error, along_error))
        is_done = super().summarize(state)[1] if self.design.has_target else jnp.zeros(1, bool)
        return Cumulant(value, error, (direction * value).sum(axis=-1), along_error), is_done
