"""What one round shows of the order: the overlaps of pairs of chains, and their magnetizations."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jaxloop.graphs.torus import Torus
from jaxloop.methods.sampling.kernel import Spins
from jaxloop.methods.sampling.unit import Unit
from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.batching import ceil_div

DISTRIBUTION = "overlap_distribution"
FROM_ENERGY = "link_overlap_from_energy"
_MOST_BINS = 129


class OverlapBins(NamedTuple):
    """The N + 1 values of q in bins of equal width, which lie symmetrically around 0."""

    n_spins: int
    width: int
    size: int

    @classmethod
    def for_spins(cls, n_spins: int) -> "OverlapBins":
        width = ceil_div(n_spins + 1, _MOST_BINS) | 1
        size = ceil_div(n_spins + 1, width)
        return cls(n_spins, width, size + (size + n_spins + 1) % 2)

    def bin_of(self, n_equal: Int[Array | np.ndarray, "*shape"]) -> Int[Array, "*shape"]:
        return (n_equal + (self.size * self.width - self.n_spins - 1) // 2) // self.width  # type: ignore[return-value]

    def gathered(self, per_value: Float[np.ndarray, " N+1"]) -> Float[np.ndarray, " bins"]:
        return np.bincount(self.bin_of(np.arange(self.n_spins + 1)), per_value)

    def centres(self) -> Float[np.ndarray, " bins"]:
        values = np.linspace(-1, 1, self.n_spins + 1)
        return self.gathered(values) / self.gathered(np.ones_like(values))


def without_correlations(n_spins: int) -> dict[str, Float[np.ndarray, "..."] | float]:
    """The values at beta = 0. Those that are not listed are 0."""
    log_factorials = scipy.special.gammaln(np.arange(n_spins + 1) + 1)
    chances = scipy.special.softmax(-log_factorials - log_factorials[::-1])  # the binomial
    squares = dict.fromkeys(("q2", "q2_k", "m2", "m2_k", "two_time_q2"), 1 / n_spins)
    return {
        **squares,
        **dict.fromkeys(("q4", "m4"), (3 * n_spins - 2) / n_spins**3),
        "abs_magnetization": chances @ np.abs(np.linspace(-1, 1, n_spins + 1)),
        DISTRIBUTION: OverlapBins.for_spins(n_spins).gathered(chances),
    }


class OrderMeter:
    """Each chain is paired with the next one at its temperature, and with its own earlier state."""

    def __init__(
        self, unit: Unit, torus: Torus | None, scatter: Float[Array, "S E"] | None
    ) -> None:
        """`scatter` is (J - mean) / std^2 for Gaussian couplings, and 0 where there is none."""
        self.kernel, self.torus, self.n_chains = unit.kernel, torus, unit.design.n_chains
        rows = jnp.asarray(unit.layout.row)
        self.n_spins, self.bins = len(rows), OverlapBins.for_spins(len(rows))
        self.planes = rows[:, None]
        if torus is not None:
            by_axis = (rows.reshape(-1, torus.side, x).swapaxes(1, 2) for x in torus.strides)
            self.planes = jnp.hstack([x.reshape(-1, torus.side) for x in by_axis])
        is_link = unit.K != 0
        self.n_links = is_link.sum(axis=1, keepdims=True).astype(jnp.float32)
        self.links = unit.kernel_with(is_link.astype(unit.K.dtype))
        self.scatter = None if scatter is None else unit.kernel_with(scatter)

    def _waves(self, sums: Float[Array, "S planes L"]) -> tuple[Array, Array | None]:
        """The mean over the spins, and the power of the longest waves."""
        if self.torus is None:
            return sums[:, 0] / self.n_spins, None
        side = self.torus.side
        angles = 2 * math.pi * np.arange(side) / side
        waves = np.array([np.cos(angles), np.sin(angles)], np.float32)
        by_axis = sums.reshape(len(sums), -1, 1, side, sums.shape[-1])
        amplitudes = (by_axis * waves[..., None]).sum(axis=3) / self.n_spins
        power = (amplitudes**2).sum(axis=2).mean(axis=1)
        return sums[:, :side].sum(axis=1) / self.n_spins, power

    def _histogram(self, q: Float[Array, "S L"]) -> Float[Array, "S bins L"]:
        n_equal = jnp.round((1 + q) * (self.n_spins / 2)).astype(jnp.int32)
        numbers = np.arange(self.bins.size, dtype=np.int32)[:, None]
        return (materialize(self.bins.bin_of(n_equal))[:, None] == numbers).astype(jnp.float32)

    def observe(self, spins: Spins, earlier: Spins, beta: Float[Array, " L"]) -> dict[str, Array]:
        """Each value is (S, L), or (S, bins, L)."""
        by_chain = spins.reshape(len(spins), -1, self.n_chains)
        partners = jnp.roll(by_chain, 1, axis=-1).reshape(spins.shape)
        pairs = materialize(self.kernel.product(spins, partners))
        # Side by side, the three fill the vector registers.
        together = materialize(jnp.hstack([spins, pairs, self.kernel.product(spins, earlier)]))
        means, powers = self._waves(self.kernel.sums(together, self.planes))
        m, q, two_time = jnp.split(materialize(means), 3, axis=-1)
        n_links = jnp.maximum(self.n_links, 1)
        seen = {
            "q": q,
            "q2": q**2,
            "q4": q**4,
            "link_overlap": self.links.weights(pairs).bonds / n_links,
            DISTRIBUTION: self._histogram(q),
            "abs_magnetization": jnp.abs(m),
            "m2": m**2,
            "m4": m**4,
            "two_time_q": two_time,
            "two_time_q2": two_time**2,
        }
        if powers is not None:
            seen["m2_k"], seen["q2_k"], _ = jnp.split(powers, 3, axis=-1)
        if self.scatter is not None:
            # By parts, [(J - mean) <s s>] = beta std^2 (1 - [<s s>^2]).
            seen[FROM_ENERGY] = (self.n_links - self.scatter.weights(spins).bonds / beta) / n_links
        return seen
