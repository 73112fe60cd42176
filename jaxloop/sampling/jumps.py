"""Chains that start in competing phases, and jump between them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import materialize, take
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import scramble
from jaxloop.numerics.ising import log_2cosh
from jaxloop.sampling.kernels.base import Spins
from jaxloop.sampling.kernels.real import column_sums, matmul
from jaxloop.sampling.ladder import sum_before
from jaxloop.sampling.moves import LARGEST_GAIN, JumpRecord, Lanes, Round
from jaxloop.sampling.noise import Stream, site_time_hash, uniform_integers
from jaxloop.sampling.phases import N_PAIRS, Phases

_STRONGEST_FIELD = 5.0  # so that every flip has a probability which the random numbers resolve
_ORDERED = 0.1  # a spin is turned only if it has at least this magnetization in both phases
# A spin whose magnetizations differ by less keeps its state. Most such spins are in other parts of
# the model, which may be in any phase.
_LEAST_CHANGE = 0.08
# A jump costs as much as several sweeps, and tempering alone soon turns small groups. So a pair is
# tried at the rate (its acceptance on its best rung) times (the spins it moves / this size)^3.
_USEFUL_SIZE, _LOWEST_RATE, _MOST_BENEFIT = 15.0, 1 / 128, 10.0
_FIRST_BENEFIT = 0.25  # of as many attempts, so that a few failures do not yet rule out a pair


def no_jumps_yet(n_rungs: int) -> JumpRecord:
    """Give the record of a new run, in which every pair counts as promising."""
    return JumpRecord(
        *(jnp.full(x, _FIRST_BENEFIT, jnp.float32) for x in ((N_PAIRS, n_rungs), N_PAIRS))
    )


def start_in_phases(phases: Phases, spins: Spins, n_chains: int) -> Spins:
    """Put every second chain, on all rungs, into the best state or into a phase of a pair.

    Such a chain either leaves its phase, which shows that all can, or it disagrees with the others.
    """
    chain = jnp.arange(spins.shape[1], dtype=jnp.int32) % n_chains
    states = jnp.concatenate(
        [phases.best[None], phases.fields[:, ::-1, -1].reshape(-1, len(spins))]
    )
    number = jnp.where(chain < 4, 0, (chain // 2 - 1) % (1 + 2 * phases.n_pairs))
    chosen = take(states, number).T
    is_set = (chain % 2 == 1) & (jnp.abs(chosen) > _ORDERED)
    return jnp.where(is_set, jnp.sign(chosen).astype(spins.dtype), spins)


class Jump(NamedTuple):
    """The move that carries a state from one phase of a pair to the other, by Metropolis's rule.

    It turns the spins that point the other way in the new phase, and flips as few more as change
    the old magnetizations into the new. So the phases' free energies decide, even where their
    entropies differ much. A wrong guess of the phases only costs time.
    """

    phases: Phases

    def apply(self, lanes: Lanes, stream: Stream, state: Round) -> Round:
        """Choose a pair by its benefit so far, or none, and try its jump in each lane."""
        state = state._replace(weights=state.weights or lanes.kernel.weights(state.spins))
        record = state.jumps
        assert record is not None
        rate = jnp.clip(record.benefit.max(axis=1) / record.attempts, _LOWEST_RATE, 1)
        rate = jnp.where(np.arange(len(rate), dtype=np.int32) < self.phases.n_pairs, rate, 0)
        chance = scramble(state.time).astype(jnp.float32) * 2.0**-32 * jnp.maximum(rate.sum(), 1)
        pair = (sum_before(rate) + rate <= chance).sum(dtype=jnp.int32)
        jump = functools.partial(self._jump, lanes, stream, pair)
        if tuning().is_accelerator:  # the host would wait for a condition
            return jump(state)
        return lax.cond(pair < self.phases.n_pairs, jump, lambda x: x, state)

    def _on_rungs(self, lanes: Lanes, pair: Array) -> tuple[Float[Array, "P R"], ...]:
        """Give a pair's tables for each spin and rung.

        They are -1 where a jump turns the spin, both phases' fields after that, and the difference
        of their magnetizations.
        """
        fields, scales = take(self.phases.fields, pair), self.phases.scales
        place = jnp.clip(1 - jnp.log(lanes.ladder.scale) / jnp.log(scales[0]), 0, 1)
        distance = np.arange(len(scales), dtype="f")[:, None] - place * (len(scales) - 1)
        both = matmul(fields.mT, jnp.maximum(1 - jnp.abs(distance), 0))
        first, second = jnp.clip(both, -_STRONGEST_FIELD, _STRONGEST_FIELD)
        turns = (first * second < 0) & (jnp.minimum(abs(first), abs(second)) > _ORDERED)
        sign = jnp.where(turns, -1, 1).astype(jnp.float32)
        changes = jnp.abs(sign * jnp.tanh(first) - jnp.tanh(second)) > _LEAST_CHANGE
        tables = (sign, jnp.where(changes, sign * first, 0), jnp.where(changes, second, 0))
        return tuple(map(materialize, (*tables, jnp.tanh(second) - jnp.tanh(first))))

    def _propose(
        self, lanes: Lanes, stream: Stream, state: Round, tables: list, goes_back: Array
    ) -> tuple[Spins, Float[Array, " L"]]:
        """Give each lane's proposal, and the log of its reverse's probability over its own."""
        sign, first, second = (x[..., None] for x in tables)
        offset = materialize(log_2cosh(second) - log_2cosh(first))
        shape = (len(state.spins), *goes_back.shape)
        old = state.spins.reshape(shape).astype(jnp.float32) * jnp.where(goes_back, 1, sign)
        # A spin keeps its value with the ratio of that value's new and old probabilities.
        keeps = jnp.exp(jnp.where(goes_back, -1.0, 1.0) * (old * (second - first) - offset))
        bits = stream.bits(site_time_hash(lanes.kernel.layout.spin, state.time)).reshape(shape)
        is_kept = uniform_integers(bits).astype(jnp.float32) <= keeps * 2.0**31
        new = materialize(jnp.where(is_kept, old, -old).astype(jnp.int8)).astype(jnp.float32)
        forth, back = first * old - second * new + offset, second * old - first * new - offset
        log_ratio = jnp.where(goes_back, back, forth).reshape(state.spins.shape)
        spins = (new * jnp.where(goes_back, sign, 1)).astype(state.spins.dtype)
        return materialize(spins.reshape(state.spins.shape)), column_sums(log_ratio)

    def _jump(self, lanes: Lanes, stream: Stream, pair: Array, state: Round) -> Round:
        """Propose a jump in each lane, and accept or reject it. A pair past the last is none."""
        kernel, (scale, excess_scale), old = lanes.kernel, lanes.scales, state.weights
        assert old is not None
        for_spins, for_lanes = stream.split(2)
        # Each lane draws its own direction, or the chains would not be independent.
        direction, odds = materialize(for_lanes.decisions(2, state.time))
        goes_back = (direction > 1).reshape(-1, lanes.n_chains)
        *tables, difference = self._on_rungs(lanes, jnp.minimum(pair, N_PAIRS - 1))
        spins, gain = self._propose(lanes, for_spins, state, tables, goes_back)
        new = kernel.weights(spins)
        gain += scale * (new.bonds - old.bonds + new.fields - old.fields)
        gain += excess_scale * (new.excess - old.excess)
        is_resolved = scale * jnp.maximum(abs(old.bonds), abs(new.bonds)) <= LARGEST_GAIN
        is_tried = pair < self.phases.n_pairs
        # 1 / (1 + odds) is uniform.
        accepts = is_tried & is_resolved & ((1 + odds) * jnp.exp(gain) > 1)
        weights = jax.tree.map(lambda a, b: jnp.where(accepts, a, b), new, old)
        # Where the real spins are not ordered as mean field has them, a jump moves little.
        change = (spins.astype(jnp.float32) - state.spins.astype(jnp.float32)).reshape(
            len(spins), *goes_back.shape
        )
        n_moved = jnp.abs(column_sums((change * difference[..., None]).reshape(spins.shape))) / 4
        benefit = jnp.where(accepts, (n_moved / _USEFUL_SIZE) ** 3, 0).reshape(goes_back.shape)
        benefit = jnp.minimum(benefit.mean(axis=1), _MOST_BENEFIT)
        is_chosen = (is_tried & (np.arange(N_PAIRS, dtype=np.int32) == pair)).astype(jnp.float32)
        record = JumpRecord(is_chosen[:, None] * benefit, is_chosen)
        spins = kernel.select(accepts, spins, state.spins)
        return Round(spins, state.time, weights, jumps=jax.tree.map(jnp.add, state.jumps, record))
