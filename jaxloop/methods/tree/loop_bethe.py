"""Belief propagation over loop variables: the kernel of CL and of the even and odd sums.

It sums prod_loops (absent + present x) over the tree's measure, where x is 1 if the loop's
two spins have a given product, and 0 if not. The loops at one spin (a star) are averaged
together exactly, and so are the listed pairs. A message is the ratio by which one such
factor changes the weight of a present loop. Row L of each array is a spare, neutral loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.wiring import Wiring
from jaxloop.numerics.arrays import over_rows, put, summed, take, tiled
from jaxloop.numerics.bits import spin_values
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import checked_log
from jaxloop.trees.contract import Fields, NodeValues
from jaxloop.trees.paths import agreement, edge_channels
from jaxloop.trees.rooted import Rooted
from jaxloop.trees.steiner import Joins, Weights, average_product, joint_table, reduce_tree

PerLoop = Float[Array, "L+1 W"]
# The messages of the stars at both ends of each loop, then those of each pair to its loops.
Ratios = Float[Array, "2 L+1+P W"]
# A small star is reduced to the distribution of its other spins, relative to its centre.
Star = Weights | Float[Array, "states n W"]

_MOST_TABULATED = 3  # loops in a star


class Factors(NamedTuple):
    stars: tuple[Int[Array, "D n"], ...]  # by degree class: side * (L + 1) + loop
    joins: tuple[Joins, ...]
    # Where each end of each loop stands among the concatenated stars; past them if in none.
    position: Int[Array, "2 L+1"]
    pairs: Int[Array, "2 P"]


class LoopParameters(NamedTuple):
    absent: PerLoop
    present: PerLoop
    product: PerLoop
    probability: PerLoop  # <x>_0
    stars: tuple[Star, ...]
    pair_probability: Float[Array, "P W"]  # <x x'>_0


def loop_numbers(rooted: Rooted, n_edges: int) -> Int[Array, " E+1"]:
    """The loop of each edge of a wiring, or the spare loop."""
    spare = len(rooted.loops)
    numbers = jnp.full(n_edges, spare, jnp.int32)
    numbers = numbers.at[rooted.loops].set(jnp.arange(spare, dtype=jnp.int32), mode="drop")
    return jnp.pad(numbers, (0, 1), constant_values=spare)


def build_factors(
    wiring: Wiring,
    rooted: Rooted,
    K: NodeValues,
    fields: Fields,
    weights: tuple[Array, Array, Array],
    pairs: Int[Array, "2 P"],
) -> tuple[Factors, LoopParameters]:
    """Reduce the tree to each factor. `weights` are (absent, present, product), each (L, W)."""
    rows, spare = len(rooted.loops) + 1, len(rooted.loops)
    absent, present, product = (
        jnp.pad(x, ((0, 1), (0, 0)), constant_values=neutral)
        for x, neutral in zip(weights, (1, 0, 1), strict=True)
    )
    ends = jnp.pad(rooted.loop_ends, ((0, 0), (0, 1)))
    loop_of = loop_numbers(rooted, wiring.ends.shape[1] - 1)
    end_of = jnp.concatenate([loop_of, loop_of + rows])

    stars, groups = [], []
    for slots in wiring.slots:
        if len(slots) < 2:
            continue
        star = take(end_of, slots)
        # At least one edge of each spin is in the tree, so the last row holds no loop.
        star = lax.sort_key_val((star % rows == spare).astype(jnp.int32), star, dimension=0)[1][:-1]
        centre = take(ends.ravel(), star[:1])
        others = jnp.where(star % rows == spare, centre, take(ends[::-1].ravel(), star))
        stars.append(star)
        groups.append(jnp.concatenate([centre, others]))
    flat = jnp.concatenate([jnp.zeros(0, jnp.int32)] + [star.ravel() for star in stars])
    position = jnp.full(2 * rows, len(flat), jnp.int32)
    position = put(position, flat, jnp.arange(len(flat), dtype=jnp.int32))
    position = position.reshape(2, rows).at[:, spare].set(len(flat))

    groups.append(ends)
    if pairs.size:
        groups.append(ends[:, pairs].reshape(4, -1))
    joins, reduced = reduce_tree(rooted, edge_channels(K, fields), fields, groups)
    both = jnp.zeros((0, K.shape[-1]), K.dtype)
    if pairs.size:
        both = _both_satisfied(joins.pop(), reduced.pop(), take(product, pairs))
    joins.pop()
    paths, top = reduced.pop()
    probability = agreement(paths[0], jnp.unstack(top, axis=1), product)[0]
    tables = tuple(map(_tabulated_if_small, joins, reduced))
    factors = Factors(tuple(stars), tuple(joins), position, pairs)
    return factors, LoopParameters(absent, present, product, probability, tables, both)


def _tabulated_if_small(joins: Joins, weights: Weights) -> Star:
    if len(joins) > _MOST_TABULATED:
        return weights
    up, down = jnp.unstack(
        joint_table(joins, weights).reshape(-1, 2, *weights.top[:, 0].shape), axis=1
    )
    return up + down[::-1]


def _both_satisfied(joins: Joins, weights: Weights, product: Float[Array, "2 P W"]) -> Array:
    """Sum the states of two loops in which each has its product."""
    first, second = jnp.split(spin_values(4, product.dtype), 2, axis=1)
    counts = ((first * second)[..., None, None] == product).all(axis=1)
    return summed(jnp.where(counts, joint_table(joins, weights), 0), axis=0)


def _star_sum(
    joins: Joins, star: Star, pulls: Float[Array, "D n 2 W"]
) -> tuple[Float[Array, "n W"], Float[Array, "n W"]]:
    """Given the centre's spin, each loop of a star is a field on its other end."""
    if isinstance(star, Weights):
        centre = jnp.zeros_like(pulls[:1]).at[:, :, 0].set(1)
        if_up = jnp.concatenate([centre, pulls])
        value, log_scale = average_product(joins, star, jnp.stack([if_up, if_up[:, :, ::-1]], 3))
        return summed(value, axis=1), log_scale
    for pull in reversed(jnp.unstack(pulls.swapaxes(1, 2))):
        halves = star.reshape(2, -1, *star.shape[1:])
        star = summed(halves * tiled(pull, halves.shape[1], 1), axis=0)
    return star[0], jnp.zeros_like(star[0])


def _pulls(parameters: LoopParameters, incoming: Array) -> tuple[Float[Array, "2L+2 2 W"], Array]:
    """At each end, a loop's weights if its spins agree and if not, divided by the larger one."""
    broken = tiled(parameters.absent, 2, 0)
    satisfied = broken + tiled(parameters.present, 2, 0) * incoming
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(satisfied), broken))
    is_plain = parameters.product > 0
    pulls = [jnp.where(is_plain, satisfied, broken), jnp.where(is_plain, broken, satisfied)]
    return (jnp.stack(pulls, axis=2) / scale[:, :, None]).reshape(-1, 2, scale.shape[-1]), scale


def _cavity_probabilities(factors: Factors, parameters: LoopParameters, incoming: Array) -> Array:
    """<x> of each loop in the star at each of its ends, with that loop itself left out."""
    pulls, sums = _pulls(parameters, incoming)[0], []
    for ends, joins, star in zip(factors.stars, factors.joins, parameters.stars, strict=True):

        def total(own: Array, joins: Joins = joins, star: Star = star) -> Array:
            return _star_sum(joins, star, own)[0].sum()

        # The sum is linear in each weight, so its gradient holds every cavity sum at once.
        sums.append(jax.grad(total)(take(pulls, ends)).reshape(-1, *pulls.shape[1:]))
    is_in_star = (factors.position < sum(map(len, sums)))[..., None]
    at_ends = take(jnp.concatenate([*sums, jnp.ones_like(pulls[:1])]), factors.position)
    agree, differ = jnp.unstack(at_ends, axis=2)
    satisfied = jnp.where(parameters.product > 0, agree, differ)
    return jnp.where(is_in_star, satisfied / (agree + differ), 1)


def _ratio(cavity: Array, probability: Array) -> Array:
    """A loop that the tree never satisfies has no weight, whatever its messages."""
    possible = probability > float(jnp.finfo(cavity.dtype).tiny) ** 0.5
    return jnp.where(possible, cavity / jnp.where(possible, probability, 1), 1)


def _gather(factors: Factors, ratios: Ratios) -> tuple[Array, Array, Array]:
    """What enters each star, the product of all messages to a loop, and what enters each pair."""
    rows = factors.position.shape[1]
    of_stars, of_pairs = ratios[:, :rows], ratios[:, rows:]
    incoming = of_stars[::-1]
    if factors.pairs.size:
        logs = jnp.zeros_like(of_stars[0]).at[factors.pairs].add(jnp.log(of_pairs))
        incoming = incoming * jnp.exp(logs)
    total = incoming[0] * of_stars[0]
    return incoming, total, take(total, factors.pairs) / of_pairs


def _pair_terms(factors: Factors, parameters: LoopParameters, entering: Array) -> tuple[Array, ...]:
    absent, present, probability = (
        take(x, factors.pairs)
        for x in (parameters.absent, parameters.present, parameters.probability)
    )
    return absent, present * entering, probability


def _update(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Ratios:
    incoming, _, entering = _gather(factors, ratios)
    of_stars = _ratio(_cavity_probabilities(factors, parameters, incoming), parameters.probability)
    if not factors.pairs.size:
        return of_stars
    absent, present, probability = _pair_terms(factors, parameters, entering)
    given = _ratio(parameters.pair_probability, probability)
    of_pairs = (absent[::-1] + present[::-1] * given) / (absent + present * probability)[::-1]
    return jnp.concatenate([of_stars, of_pairs], axis=1)


def _terms(
    factors: Factors, parameters: LoopParameters, ratios: Ratios
) -> list[tuple[int, Array, Array]]:
    """The Bethe sum as (exponent, sums, log of their common scale)."""
    incoming, total, entering = _gather(factors, ratios)
    none = jnp.zeros(ratios.shape[-1], ratios.dtype)
    loops = parameters.absent + parameters.present * parameters.probability * total
    pulls, scale = _pulls(parameters, incoming)
    terms = [(-1, loops, -over_rows(jnp.sum, jnp.log(scale)))]
    for ends, joins, star in zip(factors.stars, factors.joins, parameters.stars, strict=True):
        value, log_scale = _star_sum(joins, star, take(pulls, ends))
        terms.append((1, value, log_scale.sum(axis=0)))
    if factors.pairs.size:
        absent, present, probability = _pair_terms(factors, parameters, entering)
        whole = take(loops, factors.pairs)
        absent, present = absent / whole, present / whole
        value = absent[0] * absent[1] + present[0] * present[1] * parameters.pair_probability
        terms.append((1, value + (absent[::-1] * present * probability).sum(axis=0), none))
    return terms


def _log_magnitude(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Array:
    terms = _terms(factors, parameters, ratios)
    return jnp.asarray(
        sum(power * (checked_log(jnp.abs(x)).sum(axis=0) + scale) for power, x, scale in terms)
    )


LOOP_BETHE = Equations(_update, _log_magnitude)


def sum_is_negative(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Array:
    terms = _terms(factors, parameters, ratios)
    return jnp.asarray(sum((x < 0).sum(axis=0) for _, x, _ in terms)) % 2 == 1


def presence(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Float[Array, "L W"]:
    """The probability that each loop is present."""
    weight = parameters.present * parameters.probability * _gather(factors, ratios)[1]
    return (weight / (parameters.absent + weight))[:-1]


def relative_change(new: Ratios, old: Ratios) -> Float[Array, " W"]:
    return over_rows(jnp.max, jnp.abs(new - old) / (jnp.abs(new) + jnp.abs(old) + 1e-30))
