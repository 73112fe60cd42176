"""Parallel tempering: sweeps, then a flip of all spins and swaps between neighbouring rungs."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxloop.methods.sampling.clusters import cluster_mover
from jaxloop.methods.sampling.design import ClusterMove
from jaxloop.methods.sampling.kernel import Kernel, Scales, Spins, Sweeper, Weights, per_lane
from jaxloop.methods.sampling.ladder import Ladder
from jaxloop.methods.sampling.noise import Stream
from jaxloop.methods.sampling.real import RealKernel
from jaxloop.numerics.arrays import materialize

_HOT_SWEEPS = 2


class Chains(NamedTuple):
    spins: Spins
    time: UInt32[Array, ""]  # the sweeps so far


class Seen(NamedTuple):
    """What one round of swaps shows about the states, for each sample."""

    # What the log weight gains from each rung to the next: of the lower state, and of the upper.
    gains: tuple[Float[Array, "S L-C"], Float[Array, "S L-C"]]
    weights: Weights  # after the swaps

    @property
    def acceptance(self) -> Float[Array, "S L-C"]:
        return jnp.exp(jnp.minimum(self.gains[0] - self.gains[1], 0))


def start_chains(kernel: Kernel, stream: Stream) -> Chains:
    return Chains(kernel.random_spins(stream), jnp.uint32(0))


def at_requested(ladder: Ladder, values: Array) -> Array:
    """Of the lanes on the last axis, those at the requested temperatures: (..., T C)."""
    n_chains = values.shape[-1] // len(ladder.scale)
    by_rung = values.reshape(*values.shape[:-1], len(ladder.scale), n_chains)
    chosen = by_rung.at[..., ladder.position, :].get(mode="promise_in_bounds")
    return materialize(chosen.reshape(*values.shape[:-1], len(ladder.position) * n_chains))


def _shifted_lanes(values: Array, distance: int) -> Callable[[int], Array]:
    """The function from an offset to `values`, with each lane taken from that much further on.

    Lanes beyond the ends come from other rows, and are never used. In return, each result is a
    plain slice.
    """
    # XLA would turn a copy into plain zeros into padding, which it does not vectorize.
    room = materialize(jnp.zeros(values.size + 2 * distance, values.dtype))
    flat = lax.dynamic_update_slice(room, materialize(values).ravel(), (distance,))
    flat = materialize(flat)
    return lambda offset: flat[distance + offset :][: values.size].reshape(values.shape)


def _sweeper(kernel: Kernel, scales: Scales, stream: Stream, n_hot: int) -> Sweeper:
    """The first `n_hot` lanes take part only in the last few sweeps."""
    sweep_all = kernel.sweeper(scales, stream)
    if not n_hot:
        return sweep_all
    sweep_cold = kernel.sweeper(*jax.tree.map(lambda x: x[n_hot:], (scales, stream)))

    def sweeps(spins: Spins, start: Array, end: Array) -> Spins:
        joining = end - jnp.minimum(end - start, _HOT_SWEEPS)
        cold = sweep_cold(spins[:, n_hot:], start, joining)
        return sweep_all(lax.dynamic_update_slice_in_dim(spins, cold, n_hot, 1), joining, end)

    return sweeps


def tempering_round(
    kernel: Kernel, ladder: Ladder, stream: Stream, n_hot: int = 0, move: ClusterMove | None = None
) -> Callable[[Chains, Any], tuple[Chains, Seen]]:
    """The function that runs a given number of sweeps, and then moves whole states.

    The first `n_hot` rungs forget their state quickly, and are spared most of the sweeps. A
    cluster `move` needs a sparse kernel.
    """
    n_lanes = len(stream.first)
    n_chains = n_lanes // len(ladder.scale)
    scale, excess_scale = per_lane(jnp.stack([ladder.scale, ladder.excess_scale]), n_lanes)
    sweep = _sweeper(kernel, (scale, excess_scale), stream, n_hot * n_chains)
    mover = move and cluster_mover(
        move, cast(RealKernel, kernel), ladder, (scale, excess_scale), stream
    )
    step, excess_step = (x[n_chains:] - x[:-n_chains] for x in (scale, excess_scale))
    turns = np.arange(n_lanes - n_chains) // n_chains % 2 == np.arange(2)[:, None]

    def gains_of(weights: Weights) -> tuple[Array, Array]:
        tempered = weights.bonds + weights.fields
        lower, upper = (
            step * tempered[:, lanes] + excess_step * weights.excess[:, lanes]
            for lanes in (slice(None, -n_chains), slice(n_chains, None))
        )
        return lower, upper

    def flip_all(spins: Spins, weights: Weights, noise: Array) -> tuple[Spins, Weights]:
        """It carries an ordered state across to its mirror image in a weak field."""
        mirror = Weights(weights.bonds, -weights.fields, -weights.excess - 2 * kernel.excess_total)
        gain = scale * (mirror.fields - weights.fields)
        flips = noise < jnp.exp(gain + excess_scale * (mirror.excess - weights.excess))
        weights = jax.tree.map(lambda a, b: jnp.where(flips, a, b), mirror, weights)
        return kernel.select(flips, -spins, spins), weights

    def swap(carried: Array, is_due: Array, noise: Array) -> Array:
        lower, upper = gains_of(Weights(*carried[:3]))
        # Metropolis's rule; 1 / (1 + noise) is uniform.
        swaps = is_due & ((1 + noise[:, n_chains:]) * jnp.exp(lower - upper) > 1)
        ups, downs = (jnp.pad(swaps, ((0, 0), ends)) for ends in ((0, n_chains), (n_chains, 0)))
        stayed = jnp.where(downs, jnp.roll(carried, n_chains, axis=-1), carried)
        return jnp.where(ups, jnp.roll(carried, -n_chains, axis=-1), stayed)

    def advance(chains: Chains, sweeps: Any) -> tuple[Chains, Seen]:
        end = chains.time + jnp.asarray(sweeps).astype(jnp.uint32)
        spins = sweep(chains.spins, chains.time, end)
        spins = mover(spins, end) if mover else spins
        weights = kernel.weights(spins)
        noise = stream.decisions(2 * kernel.n_samples, end).reshape(2, -1, n_lanes)
        if kernel.has_fields:
            spins, weights = flip_all(spins, weights, noise[1])
        gains = gains_of(weights)

        # The even pairs and then the odd ones decide, and the spins follow in one pass.
        lanes = jnp.broadcast_to(np.arange(n_lanes, dtype=np.float32), weights.bonds.shape)
        carried = jnp.stack([*weights, lanes])
        carried = lax.scan(lambda x, due: (swap(x, due, noise[0]), None), carried, turns)[0]
        *swapped, origin = carried
        moved = _shifted_lanes(spins, 2 * n_chains)
        for offset in (-2 * n_chains, -n_chains, n_chains, 2 * n_chains):
            spins = kernel.select(origin == lanes + offset, moved(offset), spins)
        return Chains(spins, end), Seen(gains, Weights(*swapped))

    return advance
