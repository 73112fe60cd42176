"""The cycle ("ring") that each non-tree edge closes, and products of transfer matrices on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import take
from jaxloop.numerics.ising import magnitude
from jaxloop.trees.rooted import Rooted, ancestor_at, common_ancestor, running_count

# Products run in sequence within a stretch of this many entries, and by doubling across them.
STRETCH = 8


class Rings(NamedTuple):
    """The rings (cycles) that the non-tree edges close on a tree, end to end in arrays of length C.

    Each entry is a node with the edge to the next one. A ring's last edge is its loop, the non-tree
    edge.
    """

    node: Int[Array, " C"]
    # The lower node of the entry's tree edge; 0, which has no coupling, for a loop or padding.
    child: Int[Array, " C"]
    loop: Int[Array, " C"]  # the ring that the entry belongs to
    first: Bool[Array, " C"]  # whether it begins a ring, or is padding
    last: Bool[Array, " C"]  # whether it ends a ring, or is padding
    closing: Int[Array, " L"]  # the last entry of each ring
    fits: Bool[Array, ""]  # whether C entries hold all rings


def lay_out_rings(rooted: Rooted, capacity: int) -> Rings:
    """List the nodes of the cycle that each non-tree edge closes, end to end in `capacity` entries.

    A ring climbs from the edge's first end to the common ancestor, and descends to its second end.
    The result's `fits` tells whether there was room for all.
    """
    ends = rooted.loop_ends
    top = common_ancestor(rooted.parent, ends[0], ends[1])
    climb = take(rooted.depth, ends) - take(rooted.depth, top)
    size = climb[0] + climb[1] + 1
    stop = running_count(size)
    entries = jnp.arange(capacity, dtype=jnp.int32)
    loop = running_count(jnp.zeros_like(entries).at[stop[:-1]].set(1, mode="drop"))
    used = entries < stop[-1]
    step, left = entries - take(stop - size, loop), take(stop, loop) - 1 - entries
    rising = step < take(climb[0], loop)
    origin = jnp.where(rising, take(ends[0], loop), take(ends[1], loop))
    steps = jnp.where(used, jnp.where(rising, step, left), 0)
    node = ancestor_at(rooted.parent, jnp.where(used, origin, 0), steps)
    child = jnp.where(left > 0, jnp.where(rising, node, jnp.roll(node, -1)), 0)
    # Summed as floats, because the integers could wrap around.
    fits = (stop[-1] <= capacity) & (size.astype(jnp.float32).sum() < 2**30)
    closing = jnp.minimum(stop, capacity) - 1
    return Rings(node, child, loop, (step == 0) | ~used, left <= 0, closing, fits)


class Transfer(NamedTuple):
    """A batch of 2x2 transfer matrices, each exp(log_scale) * [[a, b], [c, d]].

    Index 0 is spin +1.
    """

    a: Float[Array, "*entries W"]
    b: Float[Array, "*entries W"]
    c: Float[Array, "*entries W"]
    d: Float[Array, "*entries W"]
    log_scale: Float[Array, "*entries W"]

    def then(self, other: "Transfer") -> "Transfer":
        """Give the matrix product self @ other, rescaled so that a, b, c and d sum to 1."""
        a, b = self.a * other.a + self.b * other.c, self.a * other.b + self.b * other.d
        c, d = self.c * other.a + self.d * other.c, self.c * other.b + self.d * other.d
        scale = lax.stop_gradient((a + d) + (b + c))
        log_scale = self.log_scale + other.log_scale + jnp.log(scale)
        return Transfer(a / scale, b / scale, c / scale, d / scale, log_scale)

    def transposed(self) -> "Transfer":
        """Give the transpose of each 2x2 matrix."""
        return self._replace(b=self.c, c=self.b)

    def identity_where(self, flags: Array) -> "Transfer":
        """Replace the matrices by the identity where `flags` is True."""
        pairs = zip(self, (1, 0, 0, 1, 0), strict=True)
        return Transfer(*(jnp.where(flags[..., None], one, x) for x, one in pairs))

    def rolled(self, shift: int | Array) -> "Transfer":
        """Move each matrix `shift` places further along the first axis, cyclically."""
        return Transfer(*(jnp.roll(x, shift, axis=0) for x in self))


def transfer_matrix(field: Array, coupling: Array) -> Transfer:
    """Build the 2x2 transfer matrices exp(field s + coupling s t), with s on the rows."""
    size, strength = lax.stop_gradient((magnitude(field), magnitude(coupling)))
    up, down = jnp.exp(field - size), jnp.exp(-field - size)
    same, opposite = jnp.exp(coupling - strength), jnp.exp(-coupling - strength)
    return Transfer(up * same, up * opposite, down * opposite, down * same, size + strength)


def products_before(factors: Transfer, first: Bool[Array, " C"]) -> Transfer:
    """Multiply, for each entry, the transfer matrices of all earlier entries of its ring.

    `first` marks the entries at which a ring begins. Their product is the identity.
    """

    def by_stretch(x: Array) -> Array:
        return x.reshape(-1, STRETCH, *x.shape[1:]).swapaxes(0, 1)

    def extend(state: tuple[Transfer, Array], entry: tuple[Transfer, Array]) -> tuple:
        before, begun = state[0].identity_where(entry[1]), state[1] | entry[1]
        return (before.then(entry[0]), begun), (before, begun)

    def double(state: tuple[Transfer, Array], shift: Array) -> tuple:
        product, begun = state
        return (
            product.rolled(shift).identity_where(begun).then(product),
            begun | jnp.roll(begun, shift),
        ), None

    entries = jax.tree.map(by_stretch, (factors, first))
    none = jnp.zeros_like(entries[1][0])
    identity = Transfer(*(x[0] for x in entries[0])).identity_where(~none)
    within: Transfer
    begun: Array
    whole, (within, begun) = lax.scan(extend, (identity, none), entries)
    shifts = 2 ** jnp.arange((len(none) - 1).bit_length(), dtype=jnp.int32)
    carried = lax.scan(double, whole, shifts)[0][0].rolled(1)
    products = Transfer(*(x[None] for x in carried)).identity_where(begun).then(within)
    return Transfer(*(x.swapaxes(0, 1).reshape(-1, x.shape[-1]) for x in products))


def products_around(factors: Transfer, rings: Rings) -> tuple[Transfer, Transfer]:
    """Multiply the transfer matrices before each entry of its ring, and those after it.

    The result is (before, after), and neither includes the entry itself. Reversed and transposed,
    the products after are products before, so one pass gives both.
    """
    size = len(rings.first)
    both = Transfer(
        *(jnp.concatenate([x, y[::-1]]) for x, y in zip(factors, factors.transposed(), strict=True))
    )
    first = jnp.concatenate([rings.first, rings.last[::-1].at[0].set(True)])
    products = products_before(both, first)
    after = Transfer(*(x[size:][::-1] for x in products)).transposed()
    return Transfer(*(x[:size] for x in products)), after
