"""Parallel tempering of one instance: C independent chains, each with R rungs.

Rung r samples exp(untempered fields + ladder[r] * everything else). The first rung, at 0,
draws independent spins, and the last, at 1, is the model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.colouring import Colouring
from jaxloop.methods.colour_sweep import sweep_colours
from jaxloop.numerics.arrays import Table, take

_LADDER_ROUNDS = 5


class TemperingPlan(NamedTuple):
    colouring: Colouring
    ends: Int[Table, "2 E"]


class Target(NamedTuple):
    tempered: Float[Array, " N"]
    untempered: Float[Array, " N"]
    K: Float[Array, " E"]


class Chains(NamedTuple):
    spins: Float[Array, "N+1 R C"]
    ladder: Float[Array, " R"]
    time: Int[Array, ""]


def split_target(plan: TemperingPlan, B: Float[Array, " N"], K: Float[Array, " E"]) -> Target:
    """The part of a field that its couplings cannot outweigh is summed exactly, at rung 0."""
    reach = jnp.zeros_like(B).at[plan.ends].add(jnp.abs(K)[None])
    tempered = jnp.clip(B, -reach, reach)
    return Target(tempered, B - tempered, K)


def start_chains(target: Target, n_rungs: int, n_chains: int, key: Array) -> Chains:
    n_spins, dtype = len(target.tempered), target.K.dtype
    spins = jax.random.bernoulli(key, jnp.float32(0.5), (n_spins + 1, n_rungs, n_chains))
    # Even steps while the couplings are weak, and a geometric series beyond.
    scale = 1e-3 + jnp.sqrt(((target.K**2).sum() + (target.tempered**2).sum()) / n_spins)
    ladder = jnp.sinh(jnp.linspace(0, 1, n_rungs, dtype=dtype) * jnp.arcsinh(scale)) / scale
    return Chains(2 * spins.astype(dtype) - 1, ladder.at[-1].set(1), jnp.int32(0))


def bonds(plan: TemperingPlan, spins: Float[Array, "N+1 *lanes"]) -> Float[Array, "E *lanes"]:
    return take(spins, plan.ends[0]) * take(spins, plan.ends[1])


def log_weight(
    plan: TemperingPlan, target: Target, spins: Float[Array, "N+1 R C"]
) -> Float[Array, "R C"]:
    """The part of the log weight that the ladder scales."""
    weighted = functools.partial(jnp.tensordot, axes=1, precision="highest")
    n_spins = len(target.tempered)
    if n_spins**2 > 16 * len(target.K):
        return weighted(target.tempered, spins[:-1]) + weighted(target.K, bonds(plan, spins))
    matrix = jnp.zeros((n_spins, n_spins), spins.dtype).at[tuple(plan.ends)].set(target.K)
    terms = spins[:-1] * (target.tempered[:, None, None] + weighted(matrix, spins[:-1]))
    return weighted(jnp.ones_like(target.tempered), terms)


def advance(
    plan: TemperingPlan, target: Target, chains: Chains, key: Array
) -> tuple[Chains, Float[Array, "R C"], Float[Array, " R-1"]]:
    """A heat-bath sweep, then swaps of even or odd pairs of rungs, in turn.

    Also returns the tempered log weights before the swaps, and each pair's acceptance.
    """
    spins, ladder, time = chains
    # The noise has the same values in both precisions. The spare spin's row decides the swaps.
    noise = jax.random.uniform(jax.random.fold_in(key, time), spins.shape, jnp.float32)
    noise = noise.astype(spins.dtype)
    tempered, untempered = (jnp.pad(x, (0, 1))[:, None, None] for x in target[:2])

    def heat_bath(index: Array, pull: Array) -> Array:
        field = take(untempered, index) + ladder[:, None] * (take(tempered, index) + pull)
        is_up = take(noise, index) * (1 + jnp.exp(-2 * field)) < 1
        return jnp.where(is_up, jnp.ones_like(field), -1)

    spins = sweep_colours(plan.colouring, target.K, spins, heat_bath)
    weight = log_weight(plan, target, spins)
    acceptance = jnp.exp(jnp.minimum(-jnp.diff(ladder)[:, None] * jnp.diff(weight, axis=0), 0))
    turn = (jnp.arange(len(ladder) - 1, dtype=jnp.int32) + time) % 2 == 0
    swap = turn[:, None] & (noise[-1, 1:] < acceptance)
    from_below = jnp.where(jnp.pad(swap, ((1, 0), (0, 0))), jnp.roll(spins, 1, axis=1), spins)
    spins = jnp.where(jnp.pad(swap, ((0, 1), (0, 0))), jnp.roll(spins, -1, axis=1), from_below)
    return Chains(spins, ladder, time + 1), weight, acceptance.mean(axis=1)


def even_ladder(ladder: Float[Array, " R"], acceptance: Float[Array, " R-1"]) -> Array:
    """Move the rungs so that all swaps are refused equally often (Syed et al., 2022)."""
    barrier = jnp.pad(jnp.cumsum(1.001 - acceptance), (1, 0))
    even = jnp.linspace(0, 1, len(ladder), dtype=ladder.dtype) * barrier[-1]
    return jnp.interp(even, barrier, ladder).at[-1].set(1)


def equilibrate(
    plan: TemperingPlan, target: Target, chains: Chains, sweeps: int, key: Array
) -> Chains:
    """Run `sweeps` sweeps, and tune the ladder during the first half."""
    period = max(1, sweeps // (2 * _LADDER_ROUNDS))

    def sweep(state: tuple[Chains, Array], count: Array) -> tuple[tuple[Chains, Array], None]:
        chains, _, acceptance = advance(plan, target, state[0], key)
        mean = state[1] + acceptance / period
        due = (count % period == 0) & (2 * count <= sweeps)
        ladder = jnp.where(due, even_ladder(chains.ladder, mean), chains.ladder)
        return (chains._replace(ladder=ladder), jnp.where(due, 0, mean)), None

    counts = jnp.arange(1, sweeps + 1, dtype=jnp.int32)
    return lax.scan(sweep, (chains, jnp.zeros_like(chains.ladder[1:])), counts)[0][0]
