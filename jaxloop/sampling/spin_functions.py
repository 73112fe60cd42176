"""The observer of a user's functions of two replicas' states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloop.numerics.arrays import float_dtype
from jaxloop.sampling.kernels.base import Spins, as_states
from jaxloop.sampling.moves import Lanes, Round
from jaxloop.sampling.noise import Stream, site_time_hash
from jaxloop.sampling.observers import merge_means, select, zeros_like_result
from jaxloop.sampling.overlaps import N_BINS, shares_of_bins
from jaxloop.sampling.schedules import Schedule, Segment

Values = dict[str, Float[Array, "S T ..."]]
# (one sample, two states of shape (N,)) -> the values by name
PairFunction = Callable[[Any, Array, Array], dict[str, Array]]


class SpinFunctions:
    """The observer that averages a function of two chains at one temperature, for S samples.

    Its record holds each value's means in the time bins, and lastly over the measured sweeps.
    """

    def __init__(
        self,
        function: PairFunction,
        samples: Any,
        is_occupied: Bool[Array, "S N"] | None,
        is_symmetric: Bool[Array, " S"],
        is_beta_zero: Bool[Array, " T"] | None,
        stream: Stream,
        schedule: Schedule,
    ) -> None:
        """Store the inputs. The leaves of `samples` have the S samples on their first axis.

        `is_symmetric` marks the samples in zero field. `is_beta_zero` is None if no beta is 0.
        `stream` has a lane for each chain at each requested temperature.
        """
        self.function, self.samples, self.is_occupied = function, samples, is_occupied
        self.is_symmetric, self.is_beta_zero = is_symmetric, is_beta_zero
        self.streams, self.schedule = stream.split(2), schedule

    def _random_signs(self, stream: Stream, shape: tuple[int, ...], time: Array) -> Array:
        """Draw +1 or -1 for each entry of `shape` and each lane."""
        sites = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
        return 1 - 2 * (stream.bits(site_time_hash(sites, time)) >> 31).astype(jnp.int8)

    def _states(self, lanes: Lanes, spins: Spins, time: Array) -> Float[Array, "S T C N"]:
        """Give the states that the function sees: +1 or -1 in floats, and 0 at vacancies."""
        states = as_states(lanes.kernel, lanes.at_requested(spins))
        # No move flips all spins of a cold sample, though both signs are equally likely.
        signs = self._random_signs(self.streams[0], (len(states), 1), time)
        states = jnp.where(self.is_symmetric[:, None, None], signs * states, states)
        if self.is_beta_zero is not None:  # those chains stand at another temperature
            free = self._random_signs(self.streams[1], states.shape[:2], time)
            states = jnp.where(jnp.repeat(self.is_beta_zero, lanes.n_chains), free, states)
        if self.is_occupied is not None:
            states = jnp.where(self.is_occupied[..., None], states, 0)
        by_chain = states.reshape(*states.shape[:2], -1, lanes.n_chains)
        return jnp.moveaxis(by_chain, 1, -1).astype(float_dtype())

    def _observe(self, lanes: Lanes, spins: Spins, time: Array) -> Values:
        """Apply the function to each chain and its neighbour, and average over the chains."""
        states = self._states(lanes, spins, time)
        of_sample = jax.vmap(jax.vmap(self.function, (None, 0, 0)), (None, 0, 0))
        values = jax.vmap(of_sample)(self.samples, states, jnp.roll(states, 1, axis=2))
        return {name: x.mean(axis=2) for name, x in values.items()}

    def start(self, lanes: Lanes, spins: Spins) -> Values:
        """Create the record of a new run, with means of 0."""
        return {
            name: jnp.stack([x] * (N_BINS + 1)) for name, x in self.begin(lanes, {}, spins).items()
        }

    def begin(self, lanes: Lanes, record: Values, spins: Spins) -> Values:
        """Give the means of a new segment, which are 0."""
        return zeros_like_result(lambda x: self._observe(lanes, x, jnp.uint32(0)), spins)

    def add(self, lanes: Lanes, segment: Segment, _: Values, means: Values, seen: Round) -> Values:
        """Measure the states after one round, and update the segment's running means."""
        count = segment.rounds_between(segment.start, seen.time.astype(jnp.int32))
        new = self._observe(lanes, seen.spins, seen.time.astype(jnp.uint32))
        return merge_means(means, new, 1 / count.astype(float_dtype()))

    def end(
        self, lanes: Lanes, segment: Segment, record: Values, means: Values, spins: Spins
    ) -> Values:
        """Merge a finished segment's means into the bins that hold it."""
        shares = shares_of_bins(self.schedule, segment)
        # A value that is not finite in the burn-in must not reach the other bins.
        merged = merge_means(record, means, shares)
        return select(shares > 0, merged, record)
