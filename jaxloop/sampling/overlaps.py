"""The observer of order parameters: the overlaps of pairs of chains, and their magnetizations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from jaxloop.numerics.arrays import float_dtype, materialize
from jaxloop.numerics.batching import ceil_div
from jaxloop.sampling.amplitudes import Amplitudes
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
TESTED_BINS = 3  # the last bins, which the test of equilibration compares
DISTRIBUTION = "overlap_distribution"
FROM_ENERGY = "link_overlap_from_energy"
_MOST_BINS = 129
_IN_HISTORY = (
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
    """Give the end time of each of the logarithmic time bins: ..., n_sweeps / 2, n_sweeps."""
    return n_sweeps >> np.arange(N_BINS, dtype=np.int32)[::-1]


def shares_of_bins(schedule: Schedule, segment: Segment) -> Float[Array, " bins+1"]:
    """Give a segment's share of each time bin so far, and lastly of the measured sweeps."""
    bins, last = jnp.asarray(bin_ends(schedule.first_end)), schedule.first_end
    starts = jnp.append(jnp.pad(bins[:-1], (1, 0)), schedule.burn_in)
    is_inside = (starts <= segment.start) & (segment.stop <= jnp.append(bins, last))
    return jnp.where(is_inside, share_since(starts, segment), 0)


class OverlapBins(NamedTuple):
    """The bins of the histogram of the overlap q, which lie symmetrically around 0.

    There are `size` bins, each of which is `width` of the N + 1 values of q wide.
    """

    n_spins: int
    width: int
    size: int

    @classmethod
    def for_spins(cls, n_spins: int) -> "OverlapBins":
        """Choose the histogram bins for N spins: one for each value of q, up to about 129 bins."""
        width = ceil_div(n_spins + 1, _MOST_BINS) | 1
        size = ceil_div(n_spins + 1, width)
        return cls(n_spins, width, size + (size + n_spins + 1) % 2)

    def bin_of(self, n_equal: Int[Array | np.ndarray, "*shape"]) -> Int[Array, "*shape"]:
        """Give the histogram bin of two states that agree in `n_equal` spins."""
        return (n_equal + (self.size * self.width - self.n_spins - 1) // 2) // self.width  # type: ignore[return-value]

    def one_hot(self, q: Float[Array, "S L"]) -> Float[Array, "S bins L"]:
        """Encode each overlap q as a one-hot vector over the bins."""
        n_equal = jnp.round((1 + q) * (self.n_spins / 2)).astype(jnp.int32)
        numbers = np.arange(self.size, dtype=np.int32)[:, None]
        return (materialize(self.bin_of(n_equal))[:, None] == numbers).astype(jnp.float32)

    def sum_in_bins(self, per_value: Float[np.ndarray, " N+1"]) -> Float[np.ndarray, " bins"]:
        """Sum an array over the N + 1 values of q within each bin."""
        return np.bincount(self.bin_of(np.arange(self.n_spins + 1)), per_value)

    def centres(self) -> Float[np.ndarray, " bins"]:
        """Give the mean of the values of q in each bin."""
        values = np.linspace(-1, 1, self.n_spins + 1)
        return self.sum_in_bins(values) / self.sum_in_bins(np.ones_like(values))


def _binomial(n_spins: Array, most: int) -> Float[Array, " most+1"]:
    """Give the probability that k of `n_spins` independent spins are up, for k = 0 .. `most`."""
    k = jnp.arange(most + 1, dtype=n_spins.dtype)
    steps = jnp.log(jnp.maximum(n_spins - k + 1, 1) / jnp.maximum(k, 1))  # ln P(k) - ln P(k - 1)
    # Summed outward from the middle, they keep their digits where the probability is large.
    above, below = (jnp.where(x, steps, 0) for x in (k > n_spins // 2, k <= n_spins // 2))
    logs = jnp.cumsum(above) - (lax.cumsum(below, reverse=True) - below)
    return jax.nn.softmax(logs, where=k <= n_spins)


def order_at_beta_zero(n_sites: int, n_spins: Int[Array, ""]) -> dict[str, Array]:
    """Give the exact order parameters of independent spins, as at beta = 0, by their names.

    There are `n_spins` of them on `n_sites` sites. The order parameters that are not listed are 0.
    """
    n, bins = n_spins.astype(float_dtype()), OverlapBins.for_spins(n_sites)
    chances, q = _binomial(n, n_sites), (2 * jnp.arange(n_sites + 1, dtype=n.dtype) - n) / n
    histogram = (bins.one_hot(q[None])[0] * chances).sum(axis=1)
    return {
        **dict.fromkeys(("q2", "q2_k", "m2", "m2_k", "two_time_q2"), 1 / n),
        **dict.fromkeys(("q4", "m4"), (3 * n - 2) / n**3),
        "abs_magnetization": (chances * jnp.abs(q)).sum(),
        DISTRIBUTION: (histogram + histogram[::-1]) / 2,
    }


class OrderRecord(NamedTuple):
    """What the `Overlaps` observer keeps: earlier states, and means of the order parameters."""

    # The states at the requested temperatures, from the starts of the previous and present bins.
    memories: Shaped[Array, "2 N T*C"]
    order: dict[str, Float[Array, "S ... T"]]  # the means over the measured sweeps
    history: dict[str, Float[Array, "bins+1 S T"]]  # in each bin, and over the measured sweeps


class Overlaps:
    """The observer that measures overlaps, link overlaps and magnetizations during a run.

    Each chain is paired with its neighbour at the same temperature, and with its own earlier state.
    """

    def __init__(
        self,
        links: SweepKernel,
        n_links: Float[Array, "S 1"],
        deviations: SweepKernel | None,
        beta: Float[Array, " T"],
        amplitudes: Amplitudes,
        schedule: Schedule,
    ) -> None:
        """Store the inputs.

        `links` is a kernel with a 1 for each nonzero coupling. `deviations` is one with (J - mean)
        / std^2 for Gaussian couplings, and None for others.
        """
        self.links, self.n_links, self.deviations = links, n_links, deviations
        self.beta, self.amplitudes, self.schedule = beta.astype(jnp.float32), amplitudes, schedule
        self.bins = OverlapBins.for_spins(len(links.layout.row))

    def _observe(self, spins: Spins, earlier: Spins) -> dict[str, Array]:
        """Measure all order parameters once, and give them by their names.

        The two-time overlaps compare `spins` with `earlier`. Each value has the shape (S, L), or
        (S, bins, L) for the histogram.
        """
        kernel, beta = self.links, per_lane(self.beta, spins.shape[1])
        partners = jnp.roll(spins.reshape(len(spins), len(self.beta), -1), 1, axis=-1)
        pairs = materialize(kernel.product(spins, partners.reshape(spins.shape)))
        # Side by side, the three fill the vector registers.
        together = materialize(jnp.hstack([spins, pairs, kernel.product(spins, earlier)]))
        means, powers = self.amplitudes.mean_and_power(together)
        m, q, two_time = jnp.split(materialize(means), 3, axis=-1)
        n_links = jnp.maximum(self.n_links, 1)
        seen = {
            "q": q,
            "q2": q**2,
            "q4": q**4,
            "link_overlap": self.links.weights(pairs).bonds / n_links,
            DISTRIBUTION: self.bins.one_hot(q),
            "abs_magnetization": jnp.abs(m),
            "m2": m**2,
            "m4": m**4,
            "two_time_q": two_time,
            "two_time_q2": two_time**2,
        }
        if powers is not None:
            seen["m2_k"], seen["q2_k"], _ = jnp.split(powers, 3, axis=-1)
        if self.deviations is not None:
            # By parts, [(J - mean) <s s>] = beta std^2 (1 - [<s s>^2]).
            seen[FROM_ENERGY] = (
                self.n_links - self.deviations.weights(spins).bonds / beta
            ) / n_links
        return seen

    def start(self, lanes: Lanes, spins: Spins) -> OrderRecord:
        """Create the record of a new run, with means of 0 and `spins` as the earlier states."""
        first = OrderRecord(
            jnp.stack([in_spin_order(self.links, lanes.at_requested(spins))] * 2), {}, {}
        )
        sums = self.begin(lanes, first, spins)
        order = zeros_like_result(lambda x: self._means(lanes, x, 1), sums, dtype=float_dtype())
        history = {x: jnp.stack([order[x]] * (N_BINS + 1)) for x in _IN_HISTORY if x in order}
        return first._replace(order=order, history=history)

    def begin(self, lanes: Lanes, record: OrderRecord, spins: Spins) -> tuple[dict, Array, Spins]:
        """Give a segment's first carry: zero sums, a zero mean log weight, the earlier states."""
        earlier = in_row_order(self.links, record.memories[0])
        sums = zeros_like_result(self._observe, earlier, earlier)
        return sums, sums["q"], earlier

    def add(
        self, lanes: Lanes, segment: Segment, record: OrderRecord, carry: tuple, seen: Round
    ) -> tuple:
        """Measure the states after one round, and add the results to the segment's carry."""
        sums, log_weight, earlier = carry
        sums = jax.tree.map(jnp.add, sums, self._observe(lanes.at_requested(seen.spins), earlier))
        # A running mean, since a sum of large and nearly equal numbers would lose their changes.
        count = segment.rounds_between(segment.start, seen.time.astype(jnp.int32))
        log_weight += (log_weights(lanes, seen) - log_weight) / count.astype(jnp.float32)
        return sums, log_weight, earlier

    def _means(self, lanes: Lanes, carry: tuple, count: Any) -> dict[str, Array]:
        """Turn the sums of `count` rounds into means over those rounds and over the chains."""
        means = {name: x / count for name, x in carry[0].items()} | {"log_weight": carry[1]}
        return jax.tree.map(lambda x: x.mean(axis=-1), by_chain(means, lanes.n_chains))

    def end(
        self, lanes: Lanes, segment: Segment, record: OrderRecord, carry: tuple, spins: Spins
    ) -> OrderRecord:
        """Merge a finished segment's means into the record's overall means and its time bins.

        At the end of a time bin, the present states are also remembered for two-time overlaps.
        """
        means = self._means(lanes, carry, segment.rounds_between(segment.start, segment.stop))
        bins, shares = bin_ends(self.schedule.first_end), shares_of_bins(self.schedule, segment)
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
