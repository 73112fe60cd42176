"""Search a sample for competing phases: local maxima of the mean-field bound, far from each other.

Cooling can end in a phase that is not the stable one, and then all chains agree on a wrong answer.
The search starts from the orders that the couplings alone favour. It then turns strongly coupled
regions of the best state, or replaces them, and relaxes the result. Each time that gives another
state, the two are a pair of phases. They often differ in only one part of the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import materialize, take
from jaxloop.sampling.kernels.real import matmul
from jaxloop.sampling.mean_field import Magnetizations, MeanFieldModel, MeanFieldState
from jaxloop.sampling.noise import Stream, site_time_hash, uniform_integers

N_STARTS = 64  # the states that are relaxed side by side
N_PAIRS, N_SCALES = 12, 16
_MOST_ROUNDS, _PATIENCE = 16, 3  # the search ends after so many rounds, or so many without a gain
_LEAST_GAIN = 0.5  # in ln Z
_MOST_DIFFUSION_STEPS = 24
# Tempering alone turns a group of fewer spins than this, or one that costs less to turn halfway.
_FEWEST_SPINS, _LOWEST_BARRIER = 3.0, 3.0
_SAME_PAIR = 0.9  # the squared cosine from which two pairs count as differing in the same way
_LARGEST_DIFFERENCE = 12.0  # in ln Z, between two phases that are worth a jump
_NEGLIGIBLE_FIELD = 0.5  # summed over all spins


class Phases(NamedTuple):
    """The result of the search. The first `n_pairs` pairs are those between which chains jump."""

    fields: Float[Array, "pairs 2 scales P"]  # atanh(m) of each phase, at each of the `scales`
    scales: Float[Array, " scales"]  # rising to 1
    n_pairs: Int[Array, ""]
    best: Float[Array, " P"]  # the magnetizations of the best state at the largest beta
    bound: Float[Array, " T"]  # on ln Z at each requested scale, without the excess fields' sum


class _Pairs(NamedTuple):
    """Pairs of mean-field states at the largest beta."""

    first: Magnetizations
    second: Magnetizations
    difference: Float[Array, " W"]  # of their bounds on ln Z, in size
    barrier: Float[Array, " W"]  # the log weight that the couplings lose halfway between them


class _Search(NamedTuple):
    """The state of the search between two rounds."""

    number: Int[Array, ""]  # of the next round
    last: Int[Array, ""]  # the round at which the search ends, unless it gains before
    orders: Magnetizations  # those of the couplings alone
    best: MeanFieldState  # with one lane
    value: Float[Array, ""]  # the best state's bound
    merged: Float[Array, "P 1"]  # the last round's gains, all together
    pairs: _Pairs


def _uniforms(stream: Stream, count: int, time: Array) -> Float[Array, "count W"]:
    """Draw `count` uniform numbers in (0, 1] for each lane."""
    bits = stream.bits(site_time_hash(np.arange(count, dtype=np.uint32), time.astype(jnp.uint32)))
    return uniform_integers(bits).astype(jnp.float32) * 2.0**-31


def _draw_rows(weights: Array, noise: Float[Array, "P W"]) -> Bool[Array, "P W"]:
    """Mark one row in each lane, with a probability in proportion to its weight."""
    score = materialize(weights / (1e-9 - jnp.log(noise)))
    return score == score.max(axis=0)


def _draw_regions(
    spread: Callable[[Array], Array], strength: Array, noise: Array, choices: Array
) -> Bool[Array, "P W"]:
    """Draw a strongly coupled region in each lane: where a random walk from one spin soon arrives.

    `spread` multiplies by the matrix of |K|, whose row sums are `strength`.
    """
    n_steps = _MOST_DIFFUSION_STEPS ** choices[0]

    def walk(k: Array, density: Array) -> Array:
        moved = 0.2 * density + 0.8 * spread(density) / jnp.maximum(strength, 1e-30)
        return jnp.where(k < n_steps + 1, moved, density)

    seeds = _draw_rows(jnp.sqrt(strength), noise).astype(jnp.float32)
    density = lax.fori_loop(0, _MOST_DIFFUSION_STEPS, walk, seeds)
    # The level is that of a random spin, so that regions of all sizes occur.
    is_level = _draw_rows(jnp.where(density > 0, density ** (1.5 * choices[1]), 0), noise[::-1])
    return density >= jnp.where(is_level, density, 0).max(axis=0) * (0.3 + 0.7 * choices[2])


def _distinct_pairs(pairs: _Pairs) -> _Pairs:
    """Keep `N_PAIRS` pairs that differ in different ways: the closest ties and highest barriers.

    Where there are too few, the rest have no barrier.
    """
    change = pairs.second - pairs.first
    products = matmul(change.T, change)
    squares = jnp.diagonal(products)
    is_same = products**2 >= _SAME_PAIR * squares * squares[:, None]
    # The barriers of separate parts add up, so the highest ones turn many parts at once. Only the
    # ratio favours a part on its own, which may tie at a higher temperature.
    ratio = pairs.barrier / (pairs.difference + _LARGEST_DIFFERENCE)
    scores = jnp.stack([-pairs.difference, ratio, pairs.barrier - pairs.difference])

    def choose(is_open: Array, kind: Array) -> tuple[Array, tuple[Array, Array]]:
        k = jnp.argmax(jnp.where(is_open, take(scores, kind), -jnp.inf))
        return is_open & ~is_same[k], (k, is_open[k])

    is_open = (squares > 4 * _FEWEST_SPINS) & (pairs.barrier > _LOWEST_BARRIER)
    chosen, is_found = lax.scan(choose, is_open, jnp.arange(N_PAIRS, dtype=jnp.int32) % 3)[1]
    return jax.tree.map(lambda x: jnp.where(is_found, x[..., chosen], 0), pairs)


def _search(
    model: MeanFieldModel, spread: Callable[[Array], Array], stream: Stream, hottest: Array
) -> tuple[Float[Array, " P"], _Pairs]:
    """Give the best mean-field state at the largest beta, and distinct pairs of states.

    Round 0 anneals without fields from the scale `hottest`, round 1 turns the fields on, and later
    rounds change regions of the best state.
    """
    n_rows, lane = len(model.field), np.arange(N_STARTS)
    strength = spread(jnp.ones((n_rows, 1), jnp.float32))

    def run_round(search: _Search) -> _Search:
        number, best = search.number, search.best
        choices, noise = jnp.split(_uniforms(stream, 4 + n_rows, number), [4])
        is_inside = _draw_regions(spread, strength, noise, choices)
        orders = jnp.roll(search.orders, number, axis=1) * jnp.sign(choices[3] - 0.5)
        changed = jnp.where(is_inside, jnp.where(lane % 3 == 0, orders, -best.m), best.m)
        changed = jnp.where(lane == 0, search.merged, changed)
        # Round 1 also cools in the fields, and starts with all spins up and all down.
        whole = jnp.where(lane < 3, (lane - 1).astype(np.float32), orders)
        start = jnp.where(number > 1, changed, jnp.where(number == 1, whole, (noise - 0.5) / 20))
        anneals = jnp.where(number == 0, lane % 4 > 0, (number == 1) & (lane == 1))
        first = jnp.where(anneals, hottest, 1)
        in_fields = (number > 0).astype(jnp.float32)
        states = model.relax(start, 1, 1, in_fields, first)
        values = model.terms(states).sum(axis=0)

        top = jnp.argmax(values)
        leader = jax.tree.map(lambda x: x[:, top, None], states)
        base, base_value = jax.tree.map(
            lambda a, b: jnp.where(number > 1, a, b), (best, search.value), (leader, values[top])
        )
        change, gains = states.m - base.m, values > base_value + _LEAST_GAIN
        barrier = (change * (states.coupled - base.coupled)).sum(axis=0) / 8 * in_fields
        found = _Pairs(base.m + 0 * change, states.m, jnp.abs(values - base_value), barrier)
        pairs = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), search.pairs, found)
        gained = jnp.where(gains, change, 0)
        merged = base.m + gained.max(axis=1, keepdims=True) + gained.min(axis=1, keepdims=True)
        best, value = jax.tree.map(
            lambda a, b: jnp.where(values[top] >= base_value, a, b),
            (leader, values[top]),
            (base, base_value),
        )
        last = jnp.where(gains.any(), number + 1 + _PATIENCE, search.last)
        # Where all starts lead to one state, there is one phase.
        last = jnp.where((number > 1) & ~(jnp.abs(change) > 0.1).any(), number, last)
        orders = jnp.where(number == 0, states.m, search.orders)
        return _Search(number + 1, last, orders, best, value, merged, _distinct_pairs(pairs))

    one, many, kept = (jnp.zeros((n_rows, n), jnp.float32) for n in (1, N_STARTS, N_PAIRS))
    pairs, best = _Pairs(kept, kept, kept[0], kept[0]), MeanFieldState(one, one)
    start = _Search(jnp.int32(0), jnp.int32(2 + _PATIENCE), many, best, one[0, 0], one, pairs)
    end = lax.while_loop(lambda x: x.number < jnp.minimum(x.last, _MOST_ROUNDS), run_round, start)
    return end.best.m[:, 0], end.pairs


def find_phases(
    model: MeanFieldModel,
    spread: Callable[[Array], Array],
    stream: Stream,
    requested: Float[Array, " T"],
) -> Phases:
    """Find pairs of competing phases, and follow each phase to higher temperatures.

    `spread` multiplies by the matrix of |K|, and `stream` has `N_STARTS` lanes. `requested` are the
    rising scales of the call.
    """
    strongest = spread(jnp.ones((len(model.field), 1), jnp.float32)).max()
    hottest = jnp.minimum(1 / strongest, 0.5)  # no order is stable above this temperature
    best, pairs = _search(model, spread, stream, hottest)
    # Without fields, turning most spins is the same as turning the others.
    is_symmetric = (jnp.abs(model.field) + jnp.abs(model.excess)).sum() < _NEGLIGIBLE_FIELD
    is_opposed = is_symmetric & ((pairs.first * pairs.second).sum(axis=0) < 0)
    members = jnp.stack([pairs.first, jnp.where(is_opposed, -pairs.second, pairs.second)], axis=-1)
    # A disordered phase is no local maximum at the largest beta, so it is sought from near m = 0.
    members = members.at[:, -1].set(jnp.stack([best, best / 20], axis=-1))
    scales = hottest ** jnp.linspace(1, 0, N_SCALES, dtype=jnp.float32)
    scale = jnp.tile(scales, 2 * N_PAIRS)
    start = jnp.repeat(members.reshape(len(best), -1), N_SCALES, axis=1)
    states = model.relax(start, scale, jnp.maximum(scale, requested[0]))
    tempered, excess, entropy = model.terms(states)
    bound = (requested[:, None] * (tempered + excess) + entropy).max(axis=1)

    shape = (N_PAIRS, 2, N_SCALES)
    values = (scale * tempered + jnp.maximum(scale, requested[0]) * excess + entropy).reshape(shape)
    m = states.m.T.reshape(*shape, -1)
    apart, from_mirror = (((m[:, 0] + sign * m[:, 1]) ** 2).sum(axis=-1) for sign in (-1, 1))
    is_distinct = (apart > 4 * _FEWEST_SPINS) & (from_mirror > 1)  # `FlipAll` reaches the mirror
    difference = values[:, 0] - values[:, 1]
    # The two phases tie at some temperature, or are close at one that may have been requested.
    ties = jnp.pad(difference[:, 1:] * difference[:, :-1] <= 0, ((0, 0), (1, 0)))
    is_close = (jnp.abs(difference) < _LARGEST_DIFFERENCE) & (scales >= requested[0] * scales[-2])
    is_useful = (is_distinct & (ties | is_close)).any(axis=1)
    fields = model.local_fields(states.coupled, scale, jnp.maximum(scale, requested[0]))
    fields = take(fields.T.reshape(m.shape), jnp.argsort(~is_useful, stable=True))
    return Phases(fields, scales, is_useful.sum(dtype=jnp.int32), best, bound)
