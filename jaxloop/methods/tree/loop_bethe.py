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
from jaxloop.numerics.arrays import add_rows, over_rows, put, sum_short_axis, take, tiled
from jaxloop.numerics.bits import spin_values
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_or_nan
from jaxloop.trees.contract import NodeValues, TreeFields
from jaxloop.trees.paths import edge_channels, product_probabilities
from jaxloop.trees.rooted import Rooted
from jaxloop.trees.steiner import Joins, ReducedTree, average_product, joint_table, reduce_tree

PerLoop = Float[Array, "L+1 W"]
# The messages of the stars at both ends of each loop, then those of each pair to its loops.
Ratios = Float[Array, "2 L+1+P W"]
# A small star is reduced to the distribution of its other spins, relative to its centre.
Star = ReducedTree | Float[Array, "states n W"]

_MOST_TABULATED = 3  # loops in a star


class Factors(NamedTuple):
    """The index tables of the factor graph over the loops: its stars and its pairs.

    A star is the set of loops that end at one spin.
    """

    stars: tuple[Int[Array, "D n"], ...]  # by degree class: side * (L + 1) + loop
    joins: tuple[Joins, ...]
    # Where each end of each loop stands among the concatenated stars; past them if in none.
    position: Int[Array, "2 L+1"]
    pairs: Int[Array, "2 P"]


class LoopParameters(NamedTuple):
    """The weights of each loop, and the tree's probabilities that the factors need."""

    absent: PerLoop  # a loop's weight is absent + present x
    present: PerLoop
    product: PerLoop  # of the loop's two spins, +1 or -1, at which x = 1
    probability: PerLoop  # <x>_0
    stars: tuple[Star, ...]
    pair_probability: Float[Array, "P W"]  # <x x'>_0


def loop_numbers(rooted: Rooted, n_edges: int) -> Int[Array, " E+1"]:
    """Give each edge's number among the loops. Tree edges and the padding edge get the spare, L."""
    spare = len(rooted.loops)
    numbers = jnp.full(n_edges, spare, jnp.int32)
    numbers = numbers.at[rooted.loops].set(jnp.arange(spare, dtype=jnp.int32), mode="drop")
    return jnp.pad(numbers, (0, 1), constant_values=spare)


def build_factors(
    wiring: Wiring,
    rooted: Rooted,
    K: NodeValues,
    fields: TreeFields,
    weights: tuple[Array, Array, Array],
    pairs: Int[Array, "2 P"],
) -> tuple[Factors, LoopParameters]:
    """Build the factor graph over the loops, and reduce the tree to the spins of each factor.

    A factor is a star, the loops at one spin, or one of `pairs`. `weights` are (absent, present,
    product), each (L, W). Returns the index tables and the parameters of BP.
    """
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
    probability = product_probabilities(paths[0], jnp.unstack(top, axis=1), product)[0]
    tables = tuple(map(_tabulated_if_small, joins, reduced))
    factors = Factors(tuple(stars), tuple(joins), position, pairs)
    return factors, LoopParameters(absent, present, product, probability, tables, both)


def _tabulated_if_small(joins: Joins, weights: ReducedTree) -> Star:
    """Turn the reduced tree of a star of at most 3 loops into a table of probabilities.

    The table is over the star's other spins, relative to its centre. Larger stars keep `weights`.
    """
    if len(joins) > _MOST_TABULATED:
        return weights
    up, down = jnp.unstack(
        joint_table(joins, weights).reshape(-1, 2, *weights.top[:, 0].shape), axis=1
    )
    return up + down[::-1]


def _both_satisfied(joins: Joins, weights: ReducedTree, product: Float[Array, "2 P W"]) -> Array:
    """Compute for each pair of loops the tree's probability that both have their spin `product`."""
    first, second = jnp.split(spin_values(4, product.dtype), 2, axis=1)
    counts = ((first * second)[..., None, None] == product).all(axis=1)
    return sum_short_axis(jnp.where(counts, joint_table(joins, weights), 0), axis=0)


def _star_sum(
    joins: Joins, star: Star, end_weights: Float[Array, "D n 2 W"]
) -> tuple[Float[Array, "n W"], Float[Array, "n W"]]:
    """Average the product of the weights of each star's loops over the tree.

    Returns the average as a value and the log of its scale. `end_weights` are each loop's weights
    if its spins agree and if not. Given the centre's spin, they are a field on the other end.
    """
    if isinstance(star, ReducedTree):
        centre = jnp.zeros_like(end_weights[:1]).at[:, :, 0].set(1)
        if_up = jnp.concatenate([centre, end_weights])
        value, log_scale = average_product(joins, star, jnp.stack([if_up, if_up[:, :, ::-1]], 3))
        return sum_short_axis(value, axis=1), log_scale
    for weight_pair in reversed(jnp.unstack(end_weights.swapaxes(1, 2))):
        halves = star.reshape(2, -1, *star.shape[1:])
        star = sum_short_axis(halves * tiled(weight_pair, halves.shape[1], 1), axis=0)
    return star[0], jnp.zeros_like(star[0])


def _end_weights(
    parameters: LoopParameters, incoming: Array
) -> tuple[Float[Array, "2L+2 2 W"], Array]:
    """Compute each loop's weights if its spins agree and if not, as the star at each end sees them.

    They include the `incoming` messages. Returns them divided by the larger, and that divisor.
    """
    broken = tiled(parameters.absent, 2, 0)
    satisfied = broken + tiled(parameters.present, 2, 0) * incoming
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(satisfied), broken))
    wants_equal = parameters.product > 0
    both = [jnp.where(wants_equal, satisfied, broken), jnp.where(wants_equal, broken, satisfied)]
    return (jnp.stack(both, axis=2) / scale[:, :, None]).reshape(-1, 2, scale.shape[-1]), scale


def _cavity_probabilities(factors: Factors, parameters: LoopParameters, incoming: Array) -> Array:
    """Compute the probability that each loop is satisfied, in the star at each of its ends.

    The loop's own weight is left out of the star. An end that is in no star gets 1.
    """
    end_weights, sums = _end_weights(parameters, incoming)[0], []
    for ends, joins, star in zip(factors.stars, factors.joins, parameters.stars, strict=True):

        def total(own: Array, joins: Joins = joins, star: Star = star) -> Array:
            return _star_sum(joins, star, own)[0].sum()

        # The sum is linear in each weight, so its gradient holds every cavity sum at once.
        sums.append(jax.grad(total)(take(end_weights, ends)).reshape(-1, *end_weights.shape[1:]))
    is_in_star = (factors.position < sum(map(len, sums)))[..., None]
    at_ends = take(jnp.concatenate([*sums, jnp.ones_like(end_weights[:1])]), factors.position)
    agree, differ = jnp.unstack(at_ends, axis=2)
    satisfied = jnp.where(parameters.product > 0, agree, differ)
    return jnp.where(is_in_star, satisfied / (agree + differ), 1)


def _ratio(cavity: Array, probability: Array) -> Array:
    """Divide `cavity` by the tree's probability that a loop is satisfied, or give 1 if that is 0.

    A loop that the tree never satisfies has no weight, whatever its messages.
    """
    possible = probability > float(jnp.finfo(cavity.dtype).tiny) ** 0.5
    return jnp.where(possible, cavity / jnp.where(possible, probability, 1), 1)


def _combine_messages(factors: Factors, ratios: Ratios) -> tuple[Array, Array, Array]:
    """Multiply the messages that arrive at each loop.

    Returns the messages into each star, the product of all messages to each loop, and the messages
    into each pair.
    """
    rows = factors.position.shape[1]
    of_stars, of_pairs = ratios[:, :rows], ratios[:, rows:]
    incoming = of_stars[::-1]
    if factors.pairs.size:
        logs = add_rows(jnp.zeros_like(of_stars[0]), factors.pairs, jnp.log(of_pairs))
        incoming = incoming * jnp.exp(logs)
    total = incoming[0] * of_stars[0]
    return incoming, total, take(total, factors.pairs) / of_pairs


def _pair_terms(factors: Factors, parameters: LoopParameters, entering: Array) -> tuple[Array, ...]:
    """Give (absent, present, probability) for both loops of each pair.

    The weight `present` is multiplied by the messages `entering` the pair.
    """
    absent, present, probability = (
        take(x, factors.pairs)
        for x in (parameters.absent, parameters.present, parameters.probability)
    )
    return absent, present * entering, probability


def _update(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Ratios:
    """Compute new messages from all stars and pairs to their loops, in one parallel BP sweep."""
    incoming, _, entering = _combine_messages(factors, ratios)
    of_stars = _ratio(_cavity_probabilities(factors, parameters, incoming), parameters.probability)
    if not factors.pairs.size:
        return of_stars
    absent, present, probability = _pair_terms(factors, parameters, entering)
    given = _ratio(parameters.pair_probability, probability)
    of_pairs = (absent[::-1] + present[::-1] * given) / (absent + present * probability)[::-1]
    return jnp.concatenate([of_stars, of_pairs], axis=1)


def _bethe_terms(
    factors: Factors, parameters: LoopParameters, ratios: Ratios
) -> list[tuple[int, Array, Array]]:
    """List the terms whose product is the Bethe approximation of the sum over the loops.

    There is one for the loops, for each class of stars (the loops that end on one spin), and for
    the pairs if there are any. Each is (exponent, sums, log of their common scale).
    """
    incoming, total, entering = _combine_messages(factors, ratios)
    none = jnp.zeros(ratios.shape[-1], ratios.dtype)
    loops = parameters.absent + parameters.present * parameters.probability * total
    end_weights, scale = _end_weights(parameters, incoming)
    terms = [(-1, loops, -over_rows(jnp.sum, jnp.log(scale)))]
    for ends, joins, star in zip(factors.stars, factors.joins, parameters.stars, strict=True):
        value, log_scale = _star_sum(joins, star, take(end_weights, ends))
        terms.append((1, value, log_scale.sum(axis=0)))
    if factors.pairs.size:
        absent, present, probability = _pair_terms(factors, parameters, entering)
        whole = take(loops, factors.pairs)
        absent, present = absent / whole, present / whole
        value = absent[0] * absent[1] + present[0] * present[1] * parameters.pair_probability
        terms.append((1, value + (absent[::-1] * present * probability).sum(axis=0), none))
    return terms


def _log_magnitude(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Array:
    """Compute ln of the absolute value of the Bethe approximation of the sum over the loops."""
    terms = _bethe_terms(factors, parameters, ratios)
    return jnp.asarray(
        sum(power * (log_or_nan(jnp.abs(x)).sum(axis=0) + scale) for power, x, scale in terms)
    )


LOOP_BETHE = Equations(_update, _log_magnitude)


def sum_is_negative(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Array:
    """Tell for each instance whether the Bethe approximation of the sum over loops is negative."""
    terms = _bethe_terms(factors, parameters, ratios)
    return jnp.asarray(sum((x < 0).sum(axis=0) for _, x, _ in terms)) % 2 == 1


def presence(factors: Factors, parameters: LoopParameters, ratios: Ratios) -> Float[Array, "L W"]:
    """Compute the probability that each loop is present, from the converged messages."""
    weight = parameters.present * parameters.probability * _combine_messages(factors, ratios)[1]
    return (weight / (parameters.absent + weight))[:-1]


def relative_change(new: Ratios, old: Ratios) -> Float[Array, " W"]:
    """Compute each lane's largest relative change of a message, |new - old| / (|new| + |old|)."""
    return over_rows(jnp.max, jnp.abs(new - old) / (jnp.abs(new) + jnp.abs(old) + 1e-30))
