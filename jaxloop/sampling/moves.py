"""Moves of whole states, which follow the sweeps of a round: a flip of all spins, and swaps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxloop.numerics.arrays import materialize, window
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.kernels.base import LaneScales, LogWeights, Spins, SweepKernel
from jaxloop.sampling.ladder import Ladder
from jaxloop.sampling.noise import Stream

LARGEST_GAIN = 1e5  # beyond it, float32 rounds the odds of a swap by more than 1%


class Lanes(NamedTuple):
    """A kernel together with its ladder and the temperature of each of its lanes."""

    kernel: SweepKernel
    ladder: Ladder
    scales: LaneScales

    @property
    def n_chains(self) -> int:
        """The number of chains on each rung."""
        return len(self.scales[0]) // len(self.ladder.scale)

    def at_requested(self, values: Array) -> Array:
        """Keep only the lanes at the requested temperatures: from (..., L) to (..., T C)."""
        by_rung = values.reshape(*values.shape[:-1], len(self.ladder.scale), self.n_chains)
        chosen = by_rung.at[..., self.ladder.position, :].get(mode="promise_in_bounds")
        size = len(self.ladder.position) * self.n_chains
        return materialize(chosen.reshape(*values.shape[:-1], size))


def lanes_from(first: Any, count: int, arrays: Any) -> Any:
    """Slice `count` lanes, starting at lane `first`, out of each array of a pytree."""
    return jax.tree.map(lambda x: materialize(window(x, first, count, -1)), arrays)


class JumpRecord(NamedTuple):
    """How much the jumps between each pair of phases have achieved so far."""

    benefit: Float[Array, "pairs R"]  # summed over the attempts, on each rung
    attempts: Float[Array, " pairs"]


class Round(NamedTuple):
    """The spins after a round's sweeps, and what its moves have computed about them so far."""

    spins: Spins
    time: UInt32[Array, ""]  # the sweeps so far
    weights: LogWeights | None = None
    # What the log weight gains from each rung to the next colder one: first for the state on the
    # lower (hotter) rung, then for that on the upper.
    gains: Float[Array, "2 S L-C"] | None = None
    jumps: JumpRecord | None = None

    @property
    def acceptance(self) -> Float[Array, "S L-C"]:
        """The probability that each lane's swap with the next colder rung is accepted."""
        assert self.gains is not None
        return jnp.minimum(_swap_odds(self.gains[0], self.gains[1]), 1)


def _swap_odds(lower: Array, upper: Array) -> Array:
    """Compute the Metropolis ratio exp(lower - upper) of a swap between neighbouring rungs.

    The arguments are what each state's log weight gains from the lower rung to the upper. The ratio
    is 0 where they are too large for float32: not to swap is always correct, and the swap rate
    shows the problem.
    """
    is_resolved = jnp.maximum(jnp.abs(lower), jnp.abs(upper)) <= LARGEST_GAIN
    return jnp.where(is_resolved, jnp.exp(lower - upper), 0)


class Move(Protocol):
    """A Monte Carlo update that follows the sweeps of each round."""

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Change the states in a way that keeps their distribution. `stream` is the move's own."""


@dataclasses.dataclass(frozen=True)
class FlipAll:
    """The move that tries to flip all spins at once.

    It carries an ordered state to its mirror image in a weak field.
    """

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Flip all spins of each lane with the heat-bath probability, and update its weights."""
        kernel, (scale, excess_scale) = lanes.kernel, lanes.scales
        weights = state.weights or kernel.weights(state.spins)
        mirror = LogWeights(
            weights.bonds, -weights.fields, -weights.excess - 2 * kernel.excess_total
        )
        gain = scale * (mirror.fields - weights.fields)
        gain += excess_scale * (mirror.excess - weights.excess)
        flips = stream.decisions(kernel.n_samples, state.time) < jnp.exp(gain)
        weights = jax.tree.map(lambda a, b: jnp.where(flips, a, b), mirror, weights)
        return state._replace(
            spins=kernel.select(flips, -state.spins, state.spins), weights=weights
        )


@dataclasses.dataclass(frozen=True)
class Swap:
    """The replica exchange move of parallel tempering."""

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Try to swap the states of neighbouring rungs: the even pairs, and then the odd ones.

        The result also holds the new log weights, and the `gains` from before the swaps.
        """
        kernel, n_chains, spins = lanes.kernel, lanes.n_chains, state.spins
        weights = state.weights or kernel.weights(spins)
        noise = stream.decisions(kernel.n_samples, state.time)
        step, excess_step = (x[n_chains:] - x[:-n_chains] for x in lanes.scales)
        rungs = jnp.arange(spins.shape[1], dtype=jnp.int32) // n_chains

        def gains_of(weights: LogWeights) -> list[Array]:
            tempered = weights.bonds + weights.fields
            sides = (slice(None, -n_chains), slice(n_chains, None))
            return [step * tempered[:, x] + excess_step * weights.excess[:, x] for x in sides]

        def weights_in(carried: Array) -> LogWeights:
            return LogWeights(*carried[:-1], *weights[len(carried) - 1 :])

        def swap(carried: Array, parity: Array) -> tuple[Array, None]:
            lower, upper = gains_of(weights_in(carried))
            # Metropolis's rule; 1 / (1 + noise) is uniform.
            odds = jnp.where(rungs[:-n_chains] & 1 == parity, _swap_odds(lower, upper), 0)
            # Otherwise XLA would compute this again for each entry that it moves.
            swaps = materialize((1 + noise[:, n_chains:]) * odds) > 1
            ups, downs = (jnp.pad(swaps, ((0, 0), ends)) for ends in ((0, n_chains), (n_chains, 0)))
            stayed = jnp.where(downs, jnp.roll(carried, n_chains, axis=-1), carried)
            return jnp.where(ups, jnp.roll(carried, -n_chains, axis=-1), stayed), None

        # Only the weights and the numbers of the rungs are swapped. The spins follow in one pass.
        rungs = materialize(rungs)
        own = jnp.broadcast_to(rungs.astype(jnp.float32), weights.bonds.shape)
        carried = jnp.stack([*(weights if kernel.has_fields else weights[:1]), own])
        parities = jnp.arange(2, dtype=jnp.int32)
        carried = lax.scan(swap, carried, parities, unroll=tuning().is_accelerator)[0]
        moved = _shifted_lanes(spins, 2 * n_chains)
        for offset in (-2, -1, 1, 2):
            spins = kernel.select(carried[-1] == own + offset, moved(offset * n_chains), spins)
        gains = jnp.stack(gains_of(weights))
        return state._replace(spins=spins, weights=weights_in(carried), gains=gains)


def _shifted_lanes(values: Array, distance: int) -> Callable[[int], Array]:
    """Build a function of an offset that gives `values` with lane l taken from lane l + offset.

    The offset is at most `distance` in size. Lanes beyond the ends come from other rows, and must
    not be used. In return, each result is a plain slice.
    """
    # XLA would turn a copy into plain zeros into padding, which it does not vectorize.
    room = materialize(jnp.zeros(values.size + 2 * distance, values.dtype))
    flat = lax.dynamic_update_slice(room, materialize(values).ravel(), (distance,))
    flat = materialize(flat)
    return lambda offset: flat[distance + offset :][: values.size].reshape(values.shape)
