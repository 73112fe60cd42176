"""One open square lattice, contracted from the top and from the bottom as matrix product states.

Each tensor of a state holds the spins of a few adjacent columns, which have d states together. The
tensors are visited one after another, so wider ones take fewer steps, each with more arithmetic.
"""

import functools
import itertools
import math
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxloop.methods.mps.projection import leading_subspace
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.summation import sum_accurately

State = Float[Array, "tensors chi d chi"]  # the bonds at both ends use index 0 only
Terms = TypeVar("Terms")

_CPU_COLUMNS, _ACCELERATOR_COLUMNS = 1, 4  # in one tensor


class GridTerms(NamedTuple):
    """A value for each spin and edge of a square lattice, by place: B and K, or their moments."""

    field: Float[Array, "R C"]
    left: Float[Array, "R C"]  # the coupling to the spin on the left; 0 in the first column
    down: Float[Array, "R-1 C"]


class Contracted(NamedTuple, Generic[Terms]):
    """The result of a contraction: ln Z, the moments, and three measures of their accuracy."""

    log_z: Float[Array, ""]
    moments: Terms  # by place, or in the order of the graph's spins and edges
    mismatch: Float[Array, ""]  # the largest gap of a moment between the two windows that hold it
    spread: Float[Array, ""]  # the range of ln Z over all windows
    discarded: Float[Array, ""]  # the sum of the shares that the truncations lost


def _columns_per_tensor() -> int:
    """Count the columns that one tensor holds on the device in use."""
    return _ACCELERATOR_COLUMNS if tuning().is_accelerator else _CPU_COLUMNS


def contraction_floats(n_rows: int, width: int, chi: int) -> int:
    """Estimate the memory that `contract` needs for one lattice, in floats."""
    columns = _columns_per_tensor()
    per_spin = (38 + 2 * columns) * chi**2 + 2 * 4**columns
    return per_spin * n_rows * (width + -width % columns)


def _half_bonds(coupling: Array) -> tuple[Array, Array]:
    """Split each coupling's 2x2 Boltzmann matrix into two factors, indexed [spin, link].

    Their product over the link is that matrix. Cutting bonds in the middle makes a truncation weigh
    both sides alike.
    """
    even = jnp.sqrt(1 + jnp.exp(-2 * jnp.abs(coupling)))
    odd = jnp.sqrt(-jnp.expm1(-2 * jnp.abs(coupling)))
    row = jnp.stack([even + odd, 2 * jnp.exp(-2 * jnp.abs(coupling)) / (even + odd)], axis=-1) / 2
    root = jnp.stack([row, row[..., ::-1]], axis=-1)
    return root, jnp.where((coupling < 0)[..., None, None], root[..., ::-1], root)


def _tensor_products(matrices: Float[Array, "n columns 2 2"]) -> Float[Array, "n d d"]:
    """Give the Kronecker product of each tensor's matrices. Its last column varies fastest."""
    return functools.reduce(jax.vmap(jnp.kron), jnp.unstack(matrices, axis=1))


def _state_weights(
    field: Float[Array, "rows columns"], left: Array, down: Array
) -> Float[Array, " states"]:
    """Give the weight of each state of a patch of the lattice, and of the spins on its left.

    A state lists the spin on the left of each row, and then the rows; the last spin varies fastest.
    The states share one axis, and the terms are summed by a matrix product. On a CPU, jax 0.10.2
    can crash on plain sums over arrays of rank 7, and miscompile those over broadcast arrays.
    """
    n_rows, columns = field.shape
    states = np.array(list(itertools.product([1, -1], repeat=n_rows * (1 + columns)))).T
    spins = states[n_rows:].reshape(n_rows, columns, -1)
    on_left = np.concatenate([states[:n_rows, None], spins[:, :-1]], axis=1)
    values = jnp.concatenate([field, left, down]).ravel()
    signs = np.concatenate([spins, on_left * spins, spins[:-1] * spins[1:]]).reshape(
        len(values), -1
    )
    size = lax.stop_gradient(jnp.abs(values))
    applies = np.concatenate([signs > 0, signs < 0]).astype(field.dtype)
    return jnp.exp(jnp.concatenate([values - size, -values - size]) @ applies)


def _compress(wide: Float[Array, "n 2chi d 2chi"], kept: Array | int) -> tuple[State, Array, Array]:
    """Truncate a matrix product state from bonds of 2 chi to bonds of chi, with `kept` in use.

    Returns the normalised state, the log of its norm, and the sum of the shares that were lost.
    """
    size = wide.shape[1]
    chi = size // 2

    def orthogonalize(factor: Array, site: Array) -> tuple[Array, Array]:
        """Carry the R factor of the QR of all sites so far past one site, from the left."""
        following = jnp.linalg.qr(jnp.tensordot(factor, site, 1).reshape(-1, size), mode="r")
        return following / jnp.maximum(jnp.abs(following).max(), jnp.finfo(site.dtype).tiny), factor

    def truncate(rest: Array, column: tuple[Array, Array]) -> tuple[Array, tuple]:
        """Truncate the bond to the left of one site, and pass the remainder on to the left."""
        factor, site = column
        joined = jnp.tensordot(site, rest, 1).reshape(size, -1)
        basis, lost = leading_subspace(factor @ joined, chi, kept)
        rest = joined @ basis.T
        norm = jnp.abs(rest).max()
        return rest / norm, (basis.reshape(chi, -1, chi), jnp.log(norm), lost)

    factors = lax.scan(orthogonalize, jnp.zeros((size, size), wide.dtype).at[0, 0].set(1), wide)[1]
    end = jnp.zeros((size, chi), wide.dtype).at[:2, 0].set(1)
    rest, (state, log_norms, lost) = lax.scan(truncate, end, (factors, wide), reverse=True)
    first = jnp.zeros_like(state[0]).at[0].set(jnp.tensordot(rest[0], state[0], 1))
    return state.at[0].set(first), log_norms.sum(), lost.sum()


def _boundaries(
    field: Array, left: Array, leaving: Array, entering: Array, chi: int, kept: Array | int
) -> tuple[Float[Array, "R-1 n chi d chi"], Array, Array]:
    """Compute the boundary MPS of each row but the last: the sum over the rows before it.

    A boundary is a function of its row's spins. `leaving` and `entering` are the two halves of the
    vertical bonds. All have the axes (rows, tensors, columns of each). Returns the boundaries,
    their log norms, and the total share lost.
    """
    n_states = 2 ** field.shape[2]

    def absorb(state: State, row: tuple[Array, ...]) -> tuple[State, tuple]:
        """Multiply one row into the boundary, and truncate the result."""
        field, left, leaving, entering = row
        weights = jax.vmap(_state_weights)(field[:, None], left[:, None], left[:, None][:, :0])
        site = weights.reshape(len(field), 2, -1, 1) * _tensor_products(leaving)[:, None]
        # The bond to the right carries the last spin along.
        by_last = (x.reshape(*x.shape[:2], -1, 2, x.shape[-1]) for x in (state, site))
        wide = jnp.einsum("carsb,clrst->caltbs", *by_last).reshape(-1, 2 * chi, n_states, 2 * chi)
        state, log_norm, lost = _compress(wide, kept)
        state = jnp.einsum("catb,cst->casb", state, _tensor_products(entering))
        return state, (state, log_norm, lost)

    free = jnp.zeros((field.shape[1], chi, n_states, chi), field.dtype).at[:, 0, :, 0].set(1)
    rows = (field[:-2], left[:-2], leaving[:-1], entering[:-1])
    states, log_norms, lost = lax.scan(absorb, free, rows)[1]
    return jnp.concatenate([free[None], states]), jnp.pad(jnp.cumsum(log_norms), (1, 0)), lost.sum()


def boundaries_above(lattice: GridTerms, chi: int) -> Float[Array, "R C chi 2 chi"]:
    """Compute for each row the sum over all rows above it, as a function of that row's spins."""
    field, left, down = (jnp.pad(x, ((0, 1), (0, 0)))[..., None] for x in lattice)  # a last row
    return _boundaries(field, left, *_half_bonds(down), chi, chi)[0]


def _window(above: State, below: State, rows: tuple[Array, Array, Array]) -> Array:
    """Compute ln Z of two adjacent rows between their boundaries, up to the weights' scale.

    `rows` holds their fields, their horizontal couplings, and the couplings between them.
    """

    def absorb(block: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        """Multiply one tensor of each boundary into the product, and give the log of its scale."""
        above, below, field, left, down = column
        # The product is a function of the last spin of both rows, and of the boundaries' bonds.
        weights = _state_weights(field, left, down[None]).reshape(2, 2, -1, 2, above.shape[1])
        block = jnp.einsum("klab,arsc->klbrsc", block, above.reshape(chi, -1, 2, chi))
        block = jnp.einsum("klbrsc,klrst->scbt", block, weights).reshape(2, chi, chi, -1, 2)
        block = jnp.einsum("scbrt,brtd->stcd", block, below.reshape(chi, -1, 2, chi))
        norm = lax.stop_gradient(jnp.abs(block).max())
        return block / norm, jnp.log(norm)

    chi = above.shape[1]
    start = jnp.zeros((2, 2, chi, chi), above.dtype).at[0, 0, 0, 0].set(1)
    field, left = (x.swapaxes(0, 1) for x in rows[:2])
    block, log_norms = lax.scan(absorb, start, (above, below, field, left, rows[2]))
    return jnp.log(block[:, :, 0, 0].sum()) + log_norms.sum()


@jax.default_matmul_precision("highest")
def contract(lattice: GridTerms, chi: int, kept: Array | int) -> Contracted[GridTerms]:
    """Compute ln Z and the moments of one open square lattice, by boundary MPS from both ends.

    The moments are the gradient of each two-row window, with its boundaries held fixed. Bonds have
    room for `chi` states, and use at most `kept`.
    """
    n_rows, width = lattice.field.shape
    columns = _columns_per_tensor()
    n_free = -width % columns  # free spins fill the last tensor of each row
    field, left, down = (
        jnp.pad(x, ((0, 0), (0, n_free))).reshape(len(x), -1, columns) for x in lattice
    )
    upper, lower = _half_bonds(down)
    downward = (field, left, upper, lower)
    upward = (x[::-1] for x in (field, left, lower, upper))
    both = [jnp.stack(pair) for pair in zip(downward, upward, strict=True)]
    states, log_norms, lost = jax.vmap(functools.partial(_boundaries, chi=chi, kept=kept))(*both)

    field, left = (jnp.stack([x[:-1], x[1:]], axis=1) for x in (field, left))
    windows = jax.vmap(jax.value_and_grad(_window, argnums=2))
    values, moments = windows(states[0], states[1, ::-1], (field, left, down))
    m, across, down = (x.reshape(*x.shape[:-2], -1)[..., :width] for x in moments)
    estimates = values + log_norms[0] + log_norms[1, ::-1] - n_rows * n_free * math.log(2)
    log_z = estimates[len(values) // 2] + sum(sum_accurately(jnp.abs(x).ravel()) for x in lattice)
    twice = jnp.concatenate([m, across[..., 1:]], axis=-1)
    mismatch = jnp.abs(twice[1:, 0] - twice[:-1, 1]).max(initial=0)
    m, across = (jnp.concatenate([x[:, 0], x[-1:, 1]]) for x in (m, across))
    return Contracted(log_z, GridTerms(m, across, down), mismatch, jnp.ptp(estimates), lost.sum())
