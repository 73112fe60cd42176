"""Choose a heavy subgraph of bounded elimination width, for weights that may be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import take
from jaxloop.numerics.control import burst_while

# Each of the first tries nearly ignores this share of the edges, the lightest, in its order.
_IGNORED_SHARES = (0.1, 0.25, 0.5)
_CLIMBS_PER_WAIT = 64
_REFINEMENTS = 3  # later tries, whose order suits the best subgraph so far
_CANDIDATES = 8  # spins of least degree, among which the one of least fill goes next
_SPARE_LINKS = 3


class Subgraph(NamedTuple):
    """A subgraph of bounded width: its elimination order, its tables' spins, and its edges.

    In `scope`, spins are named by their step in that order, and N stands for none.
    """

    step: Int[Array, " N"]  # of each spin of the graph
    scope: Int[Array, "N width"]  # the later spins that each table depends on
    is_kept: Bool[Array, " E"]


def _min_fill_steps(
    ends: Int[Array, "E 2"], strength: Float[Array, " E"], n_spins: int, width: int
) -> Int[Array, " N"]:
    """Find a min-fill elimination order with weighted edges, and give each spin's step in it.

    Each link counts by its `strength`. A link that elimination adds is as strong as the weaker of
    the two that it replaces.
    """
    n_links, n_candidates = (min(x, n_spins) for x in (width + _SPARE_LINKS, _CANDIDATES))
    links = jnp.zeros((n_spins, n_spins), jnp.float32)
    links = links.at[ends, ends[:, ::-1]].max((strength * (ends[:, 0] != ends[:, 1]))[:, None])
    is_pair = ~jnp.eye(n_links, dtype=bool)

    def eliminate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """Eliminate the spin of least fill among those of least degree, and link its neighbours."""
        links, degree = state
        least, spins = lax.top_k(-degree, n_candidates)
        rows = jnp.where(degree < jnp.inf, take(links, spins), 0)
        own, others = lax.top_k(rows, n_links)
        pairs = (others[:, :, None], others[:, None, :])
        needed = jnp.minimum(own[:, :, None], own[:, None, :]) * is_pair
        fill = jnp.maximum(needed - links.at[pairs].get(mode="promise_in_bounds"), 0)
        best = jnp.argmin(fill.sum(axis=(1, 2)) - least / 50)
        around, added = others[best], fill[best]
        links = links.at[around[:, None], around].add(
            added, mode="promise_in_bounds", unique_indices=True
        )
        degree = (degree - rows[best]).at[around].add(added.sum(axis=1), unique_indices=True)
        return (links, degree.at[spins[best]].set(jnp.inf)), spins[best]

    order = lax.scan(eliminate, (links, links.sum(axis=1)), length=n_spins)[1]
    return jnp.argsort(order).astype(jnp.int32)


def grow_subgraph(
    ends: Int[Array, "E 2"], weight: Float[Array, " E"], step: Int[Array, " N"], width: int
) -> Subgraph:
    """Build a subgraph greedily, by adding each edge that keeps the elimination within `width`.

    The edges are tried from the heaviest down. `step` fixes each spin's place in the order.
    """
    n_spins, ranking = len(step), jnp.argsort(-weight, stable=True)

    def merged(scope: Array, passed: Array) -> tuple[Array, Array, Array]:
        """Give the union of two padded sets of spins, the size of `scope`, and the union's size."""
        size = (scope < n_spins).sum(dtype=jnp.int32)
        is_new = (passed[:, None] != scope).all(axis=1) & (passed < n_spins)
        place = jnp.where(is_new, size + jnp.cumsum(is_new, dtype=jnp.int32) - 1, -1)
        arriving = jnp.where(place[:, None] == jnp.arange(width), passed[:, None], n_spins)
        return jnp.minimum(scope, arriving.min(axis=0)), size, size + is_new.sum(dtype=jnp.int32)

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Merge the spins `passed` into one table's scope, and move to its parent or the next edge.

        A table that grows passes its scope on to its parent. Each edge climbs first as a trial,
        which writes nothing, and if it fits, again for good.
        """
        scopes, is_kept, rank, at, passed, is_trial = state
        union, before, after = merged(scopes[at], passed)
        scopes = scopes.at[jnp.where(is_trial, n_spins, at)].set(union, mode="drop")
        fits, is_over = after <= width, (after > width) | (after == before)
        is_kept = is_kept.at[rank].set(~is_trial)
        rank += is_over & ~(is_trial & fits)
        first, second = pairs[rank]
        parent = union.min()
        fresh = jnp.where((jnp.arange(width) == 0) & (first != second), second, n_spins)
        return (
            scopes,
            is_kept,
            rank,
            jnp.where(is_over, first, parent),
            jnp.where(is_over, fresh, jnp.where(union == parent, n_spins, union)),
            jnp.where(is_over, ~(is_trial & fits), is_trial),
        )

    # The first pair is a dummy, whose step loads the first real edge.
    pairs = jnp.pad(jnp.sort(take(step, take(ends, ranking)), axis=1), ((1, 0), (0, 0)))
    empty, zero = jnp.full((n_spins, width), n_spins, jnp.int32), jnp.int32(0)
    none_kept, no = jnp.zeros(len(pairs), bool), jnp.array(False)
    start: tuple[Array, ...] = (empty, none_kept, zero, zero, empty[0], no)
    # Steps past the end try the last edge again, which changes nothing.
    scopes, is_kept, *_ = burst_while(lambda x: x[2] < len(pairs), climb, start, _CLIMBS_PER_WAIT)
    return Subgraph(step, scopes, jnp.zeros(len(ends), bool).at[ranking].set(is_kept[1:]))


def choose_subgraph(
    ends: Int[Array, "E 2"], weight: Float[Array, " E"], known: Int[Array, " N"], width: int
) -> Subgraph:
    """Choose a subgraph of at most this width that keeps as much of the edges' weight as it can.

    It is the best of several tries, by the sum of squared weights that it leaves out. `known` holds
    the steps of an order in which the whole graph has this width, or else -1.
    """
    weight = jnp.nan_to_num(weight / weight.max()).astype(jnp.float32)
    n_light = (weight == 0).sum() + jnp.array(_IGNORED_SHARES) * (weight > 0).sum()
    cuts = jnp.sort(weight)[n_light.astype(jnp.int32)]

    def left_out(subgraph: Subgraph) -> Array:
        """Sum the squared weights of the edges that a subgraph leaves out."""
        # Edges without weight count a little, since ln Z has derivatives along them.
        return jnp.where(subgraph.is_kept, 0, weight**2 + 1e-12).sum()

    def attempt(number: Array, best: Subgraph) -> Subgraph:
        """Grow a subgraph in a new min-fill order, and give the better of it and `best`."""
        soft = jnp.nan_to_num(1 / (1 + (cuts[number] / weight) ** 4), nan=1)
        refined = jnp.where(best.is_kept, 1 + weight / 100, weight / 10)
        strength = jnp.where(number < len(cuts), soft, refined)
        step = _min_fill_steps(ends, strength, len(known), width)
        new = grow_subgraph(ends, weight, jnp.where(known < 0, step, known), width)
        is_better = (number == 0) | (left_out(new) < left_out(best))
        return jax.tree.map(lambda x, y: jnp.where(is_better, x, y), new, best)

    nothing = Subgraph(known, jnp.zeros((len(known), width), jnp.int32), jnp.zeros(len(ends), bool))
    return lax.fori_loop(0, len(cuts) + _REFINEMENTS, attempt, nothing)
