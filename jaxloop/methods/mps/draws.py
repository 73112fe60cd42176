"""States of an open square lattice, drawn row by row from its boundary MPS.

Truncation biases such a draw. So each state is the end of a short chain of its own, in which the
draws are proposals that Metropolis's rule accepts or rejects.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int8

from jaxloop.methods.mps.boundary_mps import BoundaryContraction
from jaxloop.methods.mps.contraction import GridTerms, State, boundaries_above
from jaxloop.methods.mps.directions import Grids, log_z_gap
from jaxloop.methods.mps.grid import on_lattice
from jaxloop.numerics.batching import ceil_div, even_split
from jaxloop.numerics.summation import sum_accurately

# The chains run in groups, whose proposals together show how good the draws are.
_FEWEST_CHAINS, _MOST_CHAINS = 256, 1024
_MOST_PROPOSALS = 24
_LARGEST_BIAS = 1e-3  # the share of the probability that the chains may have failed to reach
_RELAXING_SWEEPS = 4
_LOG_RARITY = 7  # a factor of about 1 / _LARGEST_BIAS
_MOST_STANDARD_ERRORS = 5  # between the ln Z of the draws and that of the contraction


class Draws(NamedTuple):
    """The states of one instance, and how far they can be trusted."""

    states: Int8[Array, "n N"]
    acceptance: Float[Array, ""]
    is_unbiased: Bool[Array, ""]


def _draw_row(
    boundary: State, field: Float[Array, "C n"], left: Float[Array, " C"], noise: Array
) -> tuple[Float[Array, "C n"], Float[Array, " n"]]:
    """Draw n states of one row, spin by spin, and give the log of their probabilities.

    `field` includes that of the row drawn before, and `boundary` stands for all rows still to come.
    """
    values = jnp.array([1, -1], field.dtype)
    sites = jax.nn.softmax(field[:, None] * values[:, None], axis=1)  # (C, 2, n)
    bonds = jax.nn.softmax(left[:, None, None] * values * values[:, None], axis=2)
    start = jnp.zeros((boundary.shape[1], field.shape[1]), field.dtype).at[0].set(1)
    eps = float(jnp.finfo(field.dtype).eps)

    def normalized(x: Array) -> Array:
        return x / jnp.abs(x).max(axis=tuple(range(x.ndim - 1)))

    def absorb(right: Float[Array, "2 chi n"], column: tuple) -> tuple[Array, Array]:
        """Pass the sum over the spins to the right of a site on to its left neighbour."""
        tensor, site, bond = column
        own = normalized(jnp.einsum("asb,sbn->san", tensor, right) * site[:, None])
        return bond[:, :1, None] * own[0] + bond[:, 1:, None] * own[1], own

    def choose(carry: tuple, column: tuple) -> tuple[tuple, tuple[Array, Array]]:
        """Draw one spin, given those to its left."""
        (vector, was_up), (tensor, own, bond, uniform) = carry, column
        # Truncation can leave a weight below 0. Any guess is valid, if it is known and not 0.
        weights = jnp.abs((vector * own).sum(axis=1)) * jnp.where(
            was_up, bond[0, :, None], bond[1, :, None]
        )
        chance = jnp.nan_to_num(weights[0] / weights.sum(axis=0), nan=0.5)
        chance = jnp.clip(jnp.round(chance / eps) * eps, eps, 1 - eps)  # as fine as the noise
        is_up = uniform < chance
        up, down = jnp.einsum("asb,an->sbn", tensor, vector)
        vector = normalized(jnp.where(is_up, up, down))
        return (vector, is_up), (is_up, jnp.log(jnp.where(is_up, chance, 1 - chance)))

    owns = lax.scan(absorb, jnp.stack([start, start]), (boundary, sites, bonds), reverse=True)[1]
    is_up, logs = lax.scan(choose, (start, start[0] > 0), (boundary, owns, bonds, noise))[1]
    return jnp.where(is_up, values[0], values[1]), logs.sum(axis=0)


def _propose(
    lattice: GridTerms, boundaries: Array, noise: Float[Array, "R C n"]
) -> tuple[Int8[Array, "R C n"], Float[Array, " n"]]:
    """Draw states from the last row up, and give ln (Boltzmann weight / chance to be drawn).

    The noise is uniform. A value of 0 forces a spin up, and 1 forces it down.
    """

    def add_row(below: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        boundary, field, left, down, noise = row
        field = field[:, None] + down[:, None] * below
        spins, log_chance = _draw_row(boundary, field, left, noise)
        log_weight = (spins * (field + left[:, None] * jnp.roll(spins, 1, axis=0))).sum(axis=0)
        return spins, (spins.astype(jnp.int8), log_weight - log_chance)

    down = jnp.pad(lattice.down, ((0, 1), (0, 0)))
    rows = (boundaries, lattice.field, lattice.left, down, noise)
    spins, ratios = lax.scan(add_row, jnp.zeros_like(noise[0]), rows, reverse=True)[1]
    return spins, sum_accurately(ratios)


def _bias(log_ratios: Float[Array, " n"], n_steps: Array) -> Float[Array, ""]:
    """Estimate the share of the probability that chains have not reached after so many steps.

    A chain in equilibrium is as slow to leave a state as one from a draw is to reach it.
    """
    leaving = jnp.exp(jnp.minimum(log_ratios - log_ratios[:, None], 0)).mean(axis=1)
    return (jax.nn.softmax(log_ratios) * (1 - leaving) ** (n_steps + 1)).sum()


class _Chains(NamedTuple):
    """A group of chains, and what its proposals have shown so far."""

    n_proposals: Array
    states: Int8[Array, "R C n"]
    log_ratios: Float[Array, " n"]  # of the states
    acceptance: Float[Array, ""]
    bias: Float[Array, ""]
    proposed: Float[Array, " n"]  # the log ratios of the last proposals


def _run_chains(lattice: GridTerms, boundaries: Array, key: Array, count: int) -> _Chains:
    """Start chains from draws, and propose further draws to them until their bias is gone."""

    def step(old: _Chains) -> _Chains:
        for_spins, for_choice = jax.random.split(jax.random.fold_in(key, old.n_proposals))
        noise = jax.random.uniform(for_spins, old.states.shape, lattice.field.dtype)
        states, new = _propose(lattice, boundaries, noise)
        accepts = (
            jnp.log(jax.random.uniform(for_choice, (count,), new.dtype)) < new - old.log_ratios
        )
        kept = jnp.where(accepts, new, old.log_ratios)
        # A state that few draws reach may be in a chain, and not among the new draws.
        held = jnp.exp(jnp.minimum(new - kept[:, None], 0)).mean(axis=1)
        bias = jnp.maximum(
            _bias(new, old.n_proposals), ((1 - held) ** (old.n_proposals + 1)).mean()
        )
        states = jnp.where(accepts, states, old.states)
        return _Chains(old.n_proposals + 1, states, kept, held.mean(), bias, new)

    def goes_on(chains: _Chains) -> Array:
        return (chains.bias > _LARGEST_BIAS) & (chains.n_proposals < _MOST_PROPOSALS)

    one = jnp.ones((), lattice.field.dtype)
    blank = jnp.zeros((*lattice.field.shape, count), jnp.int8)
    never = jnp.full(count, -jnp.inf, one.dtype)
    return lax.while_loop(goes_on, step, _Chains(jnp.int32(0), blank, never, one, one, never))


def _missing_log_z(log_ratios: Float[Array, " n"], log_z: Array) -> Float[Array, ""]:
    """Tell by how much the draws' own estimate of ln Z misses `log_z`, beyond its noise."""
    ratios = jnp.exp(log_ratios - log_ratios.max())
    noise = ratios.std() / ratios.mean() / math.sqrt(len(ratios))
    gap = jnp.abs(log_ratios.max() - log_z + jnp.log(ratios.mean()))
    return gap - _MOST_STANDARD_ERRORS * noise


def _local_fields(lattice: GridTerms, spins: Float[Array, "R C n"]) -> Float[Array, "R C n"]:
    """Give the field on each spin of n states, with that of its neighbours."""
    left, down = lattice.left[..., None], jnp.pad(lattice.down, ((0, 1), (0, 0)))[..., None]
    across = left * jnp.roll(spins, 1, axis=1) + jnp.roll(left * spins, -1, axis=1)
    along = down * jnp.roll(spins, -1, axis=0) + jnp.roll(down * spins, 1, axis=0)
    return lattice.field[..., None] + across + along


def _misses_mirror_phase(
    lattice: GridTerms, boundaries: Array, states: Int8[Array, "R C n"], log_z: Array, key: Array
) -> Bool[Array, ""]:
    """Tell whether the states' mirror images, once relaxed, are likely and yet never drawn.

    Unlike the test of the moments, this finds a phase in which fields hold some spins differently.
    """
    rows, columns = (lax.broadcasted_iota(jnp.int32, states.shape, k) for k in range(2))

    def heat_bath(step: Array, spins: Array) -> Array:
        noise = jax.random.logistic(jax.random.fold_in(key, step), spins.shape, spins.dtype)
        new = jnp.where(2 * _local_fields(lattice, spins) > noise, 1, -1)
        return jnp.where((rows + columns + step) % 2 == 0, new, spins)

    def log_weights(spins: Array) -> Array:
        return spins * (_local_fields(lattice, spins) + lattice.field[..., None]) / 2

    spins = states.astype(log_z.dtype)
    images = lax.fori_loop(0, 2 * _RELAXING_SWEEPS, heat_bath, -spins)
    gain = (log_weights(images) - log_weights(spins)).sum(axis=(0, 1))
    is_missed = _propose(lattice, boundaries, (1 - images) / 2)[1] - log_z > _LOG_RARITY
    return is_missed.any() & (gain.mean(where=is_missed) > -_LOG_RARITY)


@dataclasses.dataclass(frozen=True)
class DrawingContraction(BoundaryContraction):
    """The contraction, whose tests show a missing phase, with the options to draw states."""

    tol: float
    n_draws: int
    by_columns: bool

    draws_noise = True

    def plan(self, graph: Any) -> Any:
        """Build the contraction's plan, with room for the states and their proposals."""
        plan = super().plan(graph)
        of_rows = 4 * math.isqrt(graph.n_spins) * self.bond_dim * _MOST_CHAINS
        of_states = graph.n_spins * (self.n_draws + 2 * _MOST_CHAINS)
        return plan._replace(footprint=plan.footprint + of_rows + of_states)

    @jax.default_matmul_precision("highest")
    def draw(self, grids: Grids, B: Array, K: Array, log_z: Array, key: Array) -> Draws:
        """Draw the states of one instance, whose contraction has given `log_z`."""
        grid = grids.by_columns if self.by_columns else grids.by_rows
        lattice = on_lattice(grid, B, K)
        boundaries = boundaries_above(lattice, min(self.bond_dim, 2 ** (grid.spin.shape[1] // 2)))
        count = max(_FEWEST_CHAINS, even_split(self.n_draws, _MOST_CHAINS))
        keys = jax.random.split(key, 1 + ceil_div(self.n_draws, count))
        groups = lax.map(lambda key: _run_chains(lattice, boundaries, key, count), keys[1:])
        states = jnp.moveaxis(groups.states, -1, 1).reshape(-1, len(B))[: self.n_draws]
        # Draws that miss a phase of the contraction would give less of Z.
        gap = log_z_gap(_missing_log_z(groups.proposed.ravel(), log_z), log_z, len(B))
        is_unbiased = (gap <= self.tol) & (groups.bias <= _LARGEST_BIAS).all()
        some = groups.states[0, ..., :_FEWEST_CHAINS]
        is_unbiased &= ~_misses_mirror_phase(lattice, boundaries, some, log_z, keys[0])
        return Draws(
            states[:, jnp.argsort(grid.spin.ravel())], groups.acceptance.mean(), is_unbiased
        )
