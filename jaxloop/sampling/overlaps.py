"""The observer of order: the overlaps of pairs of chains, and their magnetizations."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int, Shaped

from jaxloop.graphs.torus import Torus
from jaxloop.numerics.arrays import float_dtype, materialize
from jaxloop.numerics.batching import ceil_div
from jaxloop.sampling.kernels.base import Spins, SweepKernel, in_row_order, in_spin_order, per_lane
from jaxloop.sampling.moves import Lanes, Round
from jaxloop.sampling.observers import (
    by_chain,
    log_weights,
    merge_means,
    select,
    share_since,
    zeros_like_result,
)
from jaxloop.sampling.schedules import Schedule, Segment

N_BINS = 8  # in time, each as long as all before it together
TESTED_BINS = 3
DISTRIBUTION = "overlap_distribution"
FROM_ENERGY = "link_overlap_from_energy"
_MOST_BINS = 129
_FOLLOWED = (
    "q",
    "q2",
    "q4",
    "link_overlap",
    "m2",
    "two_time_q",
    "two_time_q2",
    FROM_ENERGY,
    "log_weight",
)


def bin_ends(n_sweeps: Any) -> Int[np.ndarray, " bins"]:
    return n_sweeps >> np.arange(N_BINS, dtype=np.int32)[::-1]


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


class OrderRecord(NamedTuple):
    # The states at the requested temperatures, from the start of the last bin and of this one.
    memories: Shaped[Array, "2 N T*C"]
    order: dict[str, Float[Array, "S ... T"]]  # the means over the measured sweeps
    history: dict[str, Float[Array, "bins+1 S T"]]  # in each bin, and over the measured sweeps


class Overlaps:
    """Each chain is paired with the next one at its temperature, and with its own earlier state."""

    def __init__(
        self,
        links: SweepKernel,
        n_links: Float[Array, "S 1"],
        scatter: SweepKernel | None,
        beta: Float[Array, " T"],
        torus: Torus | None,
        schedule: Schedule,
    ) -> None:
        """`links` has a 1 for each coupling, and `scatter` (J - mean) / std^2 for Gaussian ones."""
        self.links, self.n_links, self.scatter = links, n_links, scatter
        self.beta, self.torus, self.schedule = beta.astype(jnp.float32), torus, schedule
        rows = jnp.asarray(links.layout.row)
        self.n_spins, self.bins = len(rows), OverlapBins.for_spins(len(rows))
        self.planes = rows[:, None]
        if torus is not None:
            by_axis = (rows.reshape(-1, torus.side, x).swapaxes(1, 2) for x in torus.strides)
            self.planes = jnp.hstack([x.reshape(-1, torus.side) for x in by_axis])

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

    def _observe(self, spins: Spins, earlier: Spins) -> dict[str, Array]:
        """Each value is (S, L), or (S, bins, L)."""
        kernel, beta = self.links, per_lane(self.beta, spins.shape[1])
        partners = jnp.roll(spins.reshape(len(spins), len(self.beta), -1), 1, axis=-1)
        pairs = materialize(kernel.product(spins, partners.reshape(spins.shape)))
        # Side by side, the three fill the vector registers.
        together = materialize(jnp.hstack([spins, pairs, kernel.product(spins, earlier)]))
        means, powers = self._waves(kernel.sums(together, self.planes))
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

    def start(self, lanes: Lanes, spins: Spins) -> OrderRecord:
        first = OrderRecord(
            jnp.stack([in_spin_order(self.links, lanes.at_requested(spins))] * 2), {}, {}
        )
        sums = self.begin(lanes, first, spins)
        order = zeros_like_result(lambda x: self._means(lanes, x, 1), sums, dtype=float_dtype())
        history = {x: jnp.stack([order[x]] * (N_BINS + 1)) for x in _FOLLOWED if x in order}
        return first._replace(order=order, history=history)

    def begin(self, lanes: Lanes, record: OrderRecord, spins: Spins) -> tuple[dict, Array, Spins]:
        """The sums, the mean log weight, and the earlier states."""
        earlier = in_row_order(self.links, record.memories[0])
        sums = zeros_like_result(self._observe, earlier, earlier)
        return sums, sums["q"], earlier

    def add(
        self, lanes: Lanes, segment: Segment, record: OrderRecord, carry: tuple, seen: Round
    ) -> tuple:
        sums, log_weight, earlier = carry
        sums = jax.tree.map(jnp.add, sums, self._observe(lanes.at_requested(seen.spins), earlier))
        # A running mean, since a sum of large and nearly equal numbers would lose their changes.
        count = segment.rounds_between(segment.start, seen.time.astype(jnp.int32))
        log_weight += (log_weights(lanes, seen) - log_weight) / count.astype(jnp.float32)
        return sums, log_weight, earlier

    def _means(self, lanes: Lanes, carry: tuple, count: Any) -> dict[str, Array]:
        means = {name: x / count for name, x in carry[0].items()} | {"log_weight": carry[1]}
        return jax.tree.map(lambda x: x.mean(axis=-1), by_chain(means, lanes.n_chains))

    def end(
        self, lanes: Lanes, segment: Segment, record: OrderRecord, carry: tuple, spins: Spins
    ) -> OrderRecord:
        means = self._means(lanes, carry, segment.rounds_between(segment.start, segment.stop))
        bins, last = jnp.asarray(bin_ends(self.schedule.first_end)), self.schedule.first_end
        starts = jnp.append(jnp.pad(bins[:-1], (1, 0)), self.schedule.burn_in)
        is_inside = (starts <= segment.start) & (segment.stop <= jnp.append(bins, last))
        shares = jnp.where(is_inside, share_since(starts, segment), 0)
        latest = in_spin_order(self.links, lanes.at_requested(spins))
        return OrderRecord(
            select(
                (bins == segment.stop).any(),
                jnp.stack([record.memories[1], latest]),
                record.memories,
            ),
            merge_means(record.order, means, shares[-1]),
            merge_means(record.history, {name: means[name] for name in record.history}, shares),
        )
