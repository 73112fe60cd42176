"""Iterated tabu search on the device. Each lane walks by itself.

A step takes the best move that does not undo a recent one, even uphill. After an episode of such
steps, a lane goes back to its best state, makes some random moves, and draws a new tenure: the
number of steps for which a variable stays tabu. So there is nothing to tune.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxloop.ground.tabu.moves import Moves, at, list_moves
from jaxloop.ground.tabu.problem import Inequalities, Problem
from jaxloop.numerics.arrays import materialize, take
from jaxloop.numerics.control import counted_loop
from jaxloop.numerics.hashing import FIRST_FACTOR, scramble

_NO_MOVE = 2**31 - 1  # the rank of a move that is not allowed


class Best(NamedTuple):
    """The lowest state that each lane has met, and its energy."""

    x: Bool[Array, "L M"]
    energy: Float[Array, " L"]

    def or_else(self, is_replaced: Bool[Array, " L"], other: "Best") -> "Best":
        """Take the marked lanes from `other`."""
        x = jnp.where(is_replaced[:, None], other.x, self.x)
        return Best(x, jnp.where(is_replaced, other.energy, self.energy))


class Walkers(NamedTuple):
    """The state of L lanes within an episode."""

    x: Bool[Array, "L M"]
    fields: Float[Array, "L M"]  # linear + Q x
    sums: Float[Array, "L C"]  # of the inequalities: shift + weights.x
    energy: Float[Array, " L"]  # without the inequalities' terms
    tabu_until: Int[Array, "L M"]
    best: Best  # since the episode's random moves


def _random_bits(keys: UInt32[Array, " L"], number: Array | int) -> UInt32[Array, " L"]:
    """Give the word with this `number` from each lane's stream of random bits."""
    return scramble(keys + FIRST_FACTOR * jnp.asarray(number).astype(jnp.uint32))


def _log_uniform(bits: UInt32[Array, " L"], largest: float) -> Float[Array, " L"]:
    """Turn random bits into numbers between 1 and `largest`, uniform in their logarithm."""
    return largest ** ((bits >> 8).astype(jnp.float32) / 2**24)


def _per_lane(values: Array, like: Array) -> Array:
    """Give one value for each lane enough axes to broadcast against `like`."""
    return lax.expand_dims(values, range(1, like.ndim))


def _penalties(inequalities: Inequalities, sums: list[Array]) -> Any:
    """Add up the inequalities' terms, given the value of each one's sum."""
    nearest = (
        jnp.clip(jnp.round(value), inequalities.lowest[k], inequalities.highest[k])
        for k, value in enumerate(sums)
    )
    return sum(inequalities.penalty[k] * (sums[k] - x) ** 2 for k, x in enumerate(nearest))


def walkers_at(problem: Problem, x: Bool[Array, "L M"]) -> Walkers:
    """Start an episode at the states x."""
    values, inequalities = x.astype(problem.Q.dtype), problem.inequalities
    coupled = jnp.matmul(values, problem.Q, precision="highest")
    sums = jnp.matmul(values, inequalities.weights.T, precision="highest") + inequalities.shift
    energy = (values * (problem.linear + coupled / 2)).sum(axis=1)
    best = Best(x, energy + _penalties(inequalities, list(sums.T)))
    return Walkers(x, coupled + problem.linear, sums, energy, jnp.zeros(x.shape, jnp.int32), best)


def _energies_after(problem: Problem, walkers: Walkers, moves: Moves) -> Float[Array, "L *moves"]:
    """Compute the energy after each move."""
    change = moves.change(walkers.fields) + moves.interaction
    sums = [
        _per_lane(walkers.sums[:, k], change) + moves.change(jnp.broadcast_to(row, walkers.x.shape))
        for k, row in enumerate(problem.inequalities.weights)
    ]
    return _per_lane(walkers.energy, change) + change + _penalties(problem.inequalities, sums)


def _best_move(
    energies: Float[Array, "L *moves"], is_allowed: Array, noise: Int[Array, " L"]
) -> tuple[Int[Array, " L"], Int[Array, " L"]]:
    """Give the rank of each lane's lowest allowed move, and its flat index.

    A rank is the energy's leading bits, followed by the move's scrambled index. So one minimum
    finds the move and breaks ties at random, where an argmin would be several times as slow.
    """
    count, bits = energies[0].size, lax.bitcast_convert_type(energies.astype("f"), jnp.int32)
    mask = 2 ** (count - 1).bit_length() - 1
    indices = np.arange(count, dtype=np.int32).reshape(energies.shape[1:]) ^ _per_lane(noise, bits)
    ranks = (jnp.where(bits < 0, bits ^ _NO_MOVE, bits) & ~mask) | (indices & mask)
    rank = materialize(jnp.where(is_allowed, ranks, _NO_MOVE)).reshape(-1, count).min(axis=1)
    return rank, jnp.where(rank == _NO_MOVE, 0, (rank ^ noise) & mask)


def _choose_flips(
    problem: Problem, walkers: Walkers, time: Array, bits: UInt32[Array, " L"], is_random: Array
) -> Int[Array, "L k"]:
    """Choose each lane's move, and list the variables that it flips.

    The last variable, which has no terms, fills up the list.
    """
    choices = []
    for moves in list_moves(problem, walkers.x, bits[0]):
        energies = _energies_after(problem, walkers, moves)
        excess = energies - _per_lane(walkers.best.energy, energies)
        # A move to a new best state is never tabu.
        is_allowed = moves.is_valid & ((excess < 0) | ~moves.is_barred(walkers.tabu_until > time))
        excess = jnp.where(_per_lane(is_random, excess), 0, excess)
        rank, move = _best_move(excess, is_allowed, (bits >> 8).astype(jnp.int32))
        choices.append((rank, moves.flips(move)))
    width, none = max(len(x) for _, x in choices), np.int32(len(problem.Q) - 1)
    flips, lowest = jnp.full((len(bits), width), none), jnp.full(len(bits), _NO_MOVE, jnp.int32)
    for rank, own in choices:
        padded = jnp.pad(jnp.stack(own, 1), ((0, 0), (0, width - len(own))), constant_values=none)
        flips = jnp.where((rank < lowest)[:, None], padded, flips)
        lowest = jnp.minimum(rank, lowest)
    return materialize(flips)


def _flip(
    problem: Problem, walkers: Walkers, flips: Int[Array, "L k"], until: Array, is_random: Array
) -> Walkers:
    """Flip some variables in each lane, and make them tabu `until` a later step."""
    signs = materialize(jnp.where(at(walkers.x, flips), -1, 1).astype(problem.Q.dtype))
    among = take(problem.Q.ravel(), flips[:, :, None] * len(problem.Q) + flips[:, None])
    changes = signs * (at(walkers.fields, flips) + (among * signs[:, None]).sum(axis=2) / 2)
    energy = walkers.energy + changes.sum(axis=1)
    sums = walkers.sums + (signs[..., None] * take(problem.inequalities.weights.T, flips)).sum(1)
    total = materialize(energy + _penalties(problem.inequalities, list(sums.T)))
    fields, is_flipped = walkers.fields, jnp.zeros_like(walkers.x)
    for k in range(flips.shape[1]):
        fields += signs[:, k, None] * take(problem.Q, flips[:, k])
        is_flipped |= jnp.arange(len(problem.Q), dtype=jnp.int32) == flips[:, k, None]
    x, tabu_until = (
        walkers.x ^ is_flipped,
        jnp.where(is_flipped, until[:, None], walkers.tabu_until),
    )
    best = walkers.best.or_else(is_random | (total <= walkers.best.energy), Best(x, total))
    return Walkers(x, fields, sums, energy, tabu_until, best)


def advance(
    problem: Problem, kept: Best, walkers: Walkers, keys: UInt32[Array, " L"], steps: Array
) -> tuple[Best, Walkers]:
    """Take the steps from steps[0] up to steps[1] of the episode that has these random `keys`.

    An episode starts at `kept`, the best states of all episodes, which is returned updated.
    """
    size = problem.shape.n_choices
    tenure = 2 + _log_uniform(_random_bits(keys, 0), size / 2)
    n_random = 2 * _log_uniform(_random_bits(keys, 1), size / 4)

    def step(time: Array, walkers: Walkers) -> Walkers:
        bits, is_random = materialize(_random_bits(keys, 2 + time)), time < n_random
        until = time + 1 + (tenure * (0.5 + (bits & 255).astype("f") / 256)).astype(jnp.int32)
        flips = _choose_flips(problem, walkers, time, bits, is_random)
        return _flip(problem, walkers, flips, materialize(until), is_random)

    walkers = lax.cond(steps[0] == 0, lambda: walkers_at(problem, kept.x), lambda: walkers)
    walkers = counted_loop(steps[1] - steps[0], lambda k, x: step(steps[0] + k, x), walkers)
    return kept.or_else(walkers.best.energy <= kept.energy, walkers.best), walkers
