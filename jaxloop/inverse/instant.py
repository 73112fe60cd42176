"""Inversions in closed form, from the inverse K of the covariance matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_choice, check_number, warn
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.inverse.datasets.dataset import Dataset, chunks
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.numerics.arrays import float_dtype, is_traced, real_array

Matrix = Float[Array, "N N"]
_LARGEST_ROUNDING = 0.02  # of K, beyond which the covariance counts as singular


class Inversion(NamedTuple):
    """Fields and couplings from `invert`. Those without a solution are NaN.

    Attributes:
        h: The fields, of shape batch + (N,).
        J: The symmetric couplings, of shape batch + (N, N), with a zero diagonal.
        valid: Whether all of them have a solution, of shape batch.
    """

    h: Float[Array, "*batch N"]
    J: Float[Array, "*batch N N"]
    valid: Bool[Array, "*batch"]


# Each formula gives J, what a pair takes off the field of its first spin, and where both exist.
def _naive(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    return -K, -K * m, jnp.ones(K.shape, bool)


def _tap(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    """K_ij = -J - 2 J^2 m_i m_j."""
    discriminant = 1 - 8 * K * jnp.outer(m, m)
    J = -2 * K / (1 + jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)))
    return J, J * m - m[:, None] * J**2 * (1 - m**2), discriminant > 0


def _bethe(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    """K_ij = -c / (v_i v_j - c^2), for the variances v and the pair's covariance c."""
    variances = jnp.outer(1 - m**2, 1 - m**2)
    c = -2 * K * variances / (1 + jnp.sqrt(1 + 4 * K**2 * variances))
    signs = [(s, t) for s in (1, -1) for t in (1, -1)]
    excess = [s * t * c / jnp.outer(1 + s * m, 1 + t * m) for s, t in signs]
    solved = functools.reduce(jnp.minimum, excess) > 1000 * jnp.finfo(K.dtype).eps - 1
    logs = [jnp.log1p(jnp.where(solved, x, 0)) / 4 for x in excess]
    J = logs[0] - logs[1] - logs[2] + logs[3]
    return J, logs[2] + logs[3] - logs[0] - logs[1], solved


FORMULAS = {"nmf": _naive, "tap": _tap, "bethe": _bethe}


def _inverse(covariance: Matrix) -> tuple[Matrix, Array]:
    """And whether there is one. No NaN may reach the derivatives of the other sets."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    variance = jnp.diag(covariance)
    spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    correlation = covariance / jnp.outer(spread, spread)
    pivots = jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(correlation)))
    is_positive = (variance > 0).all() & (pivots > 0).all()
    factor = jnp.linalg.cholesky(jnp.where(is_positive, correlation, identity))
    inverse = jax.scipy.linalg.cho_solve((factor, True), identity)
    rounding = (
        jnp.finfo(inverse.dtype).eps * len(inverse) ** 0.5 * (jnp.diag(inverse) / spread**2).max()
    )
    is_regular = is_positive & (rounding < _LARGEST_ROUNDING)
    K = (inverse + inverse.T) / 2 / jnp.outer(spread, spread)
    return jnp.where(is_regular, K, 0), is_regular


@functools.partial(jax.jit, static_argnums=0)
def _solve(method: str, m: Array, c: Array, l2: Array, coupled: Array) -> tuple[Array, ...]:
    """h, J, the pairs with a solution, and the regular sets. Other pairs have the naive value."""

    def one(m: Array, c: Matrix, l2: Array) -> tuple[Array, ...]:
        # As if each spin were flipped at random now and then, which couples none of them.
        m = m / jnp.sqrt(1 + l2)
        c = jnp.where(jnp.eye(len(m), dtype=bool), 1, (c + c.T) / 2 / (1 + l2))
        K, is_regular = _inverse(c - jnp.outer(m, m))
        edge = 1 - jnp.finfo(m.dtype).eps
        K, m = jnp.where(coupled, K, 0), jnp.clip(m, -edge, edge)
        *terms, solved = FORMULAS[method](K, m)
        J, taken = (jnp.where(solved, a, b) for a, b in zip(terms, _naive(K, m), strict=False))
        return jnp.arctanh(m) - taken.sum(axis=1), J, solved, is_regular

    return jnp.vectorize(one, signature="(n),(n,n),()->(n),(n,n),(n,n),()")(m, c, l2)


def _coupled(graph: Graph | None, n_spins: int) -> Bool[np.ndarray, "N N"]:
    if graph is None:
        return ~np.eye(n_spins, dtype=bool)
    coupled = np.zeros((n_spins, n_spins), bool)
    coupled[tuple(graph.edges.T)] = True
    return coupled | coupled.T


def _describe(method: str, solved: np.ndarray, is_regular: np.ndarray) -> str:
    if not is_regular.all():
        return (
            "The covariance matrix is singular or not positive, as with a constant or repeated "
            f"column, or fewer rows than spins, so {method} has no solution."
        )
    count = np.count_nonzero(~solved) // 2
    return f"The formula of {method} has no solution for {count} pairs." if count else ""


def invert(
    magnetization: ArrayLike,
    correlation: ArrayLike,
    method: str = "nmf",
    graph: Graph | None = None,
    *,
    l2: float = 0.0,
) -> Inversion:
    """Estimate h and J in closed form from the moments, with one inverse of a matrix.

    It works under `jit`, `grad` and `vmap`. Outside them, a missing solution causes a warning.
    `fit` takes the same methods, for samples. All are biased where couplings are strong.

    Args:
        magnetization: The means `<s_i>`, of shape (..., N).
        correlation: The raw moments `<s_i s_j>` of all pairs, of shape (..., N, N).
        method: "nmf" for naive mean field, "tap", or "bethe", which is exact on trees.
        graph: The edges that may have a coupling. None takes all pairs.
        l2: Shrinks the pair moments by 1 / (1 + l2), and the means by its root, as noise would.
            That makes a singular covariance regular.

    Returns:
        An `Inversion` with `h`, the matrix `J` and `valid`.

    Examples:
        >>> import jaxloop as jl
        >>> result = jl.invert([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]], "bethe")
        >>> print(f"{result.J[0, 1]:.4f}", result.valid)  # atanh(0.5)
        0.5493 True
    """
    check_choice("method", method, FORMULAS)
    m, c = real_array("magnetization", magnetization), real_array("correlation", correlation)
    if not m.ndim or not m.size or c.shape != (*m.shape, m.shape[-1]):
        raise InputError(f"Expected the shapes (..., N) and (..., N, N); got {m.shape}, {c.shape}.")
    if graph is not None and single_graph(graph, "invert").n_spins != m.shape[-1]:
        raise InputError(f"The graph has {graph.n_spins} spins, and the moments {m.shape[-1]}.")
    if not is_traced(c):
        diagonal = np.diagonal(c, axis1=-2, axis2=-1)
        if np.abs(diagonal - 1).max() > 1e-3 or np.abs(c - np.swapaxes(c, -1, -2)).max() > 1e-3:
            raise InputError(
                "correlation must be symmetric with 1 on its diagonal: raw moments <s_i s_j> of "
                "spins +-1, not covariances or 0/1 frequencies."
            )
    if not is_traced((m, c)):
        first, second = np.asarray(m)[..., None], np.asarray(m)[..., None, :]
        if (np.abs(first + second) - c).max() > 1.001 or (np.abs(first - second) + c).max() > 1.001:
            raise InputError("No distribution of spins +-1 has these moments. Give raw moments.")
    strength = l2 if is_traced(l2) else check_number("l2", l2)
    coupled = _coupled(graph, m.shape[-1])
    h, J, solved, is_regular = _solve(method, m, c, jnp.asarray(strength, m.dtype), coupled)
    if not is_traced((h, J)) and (
        cause := _describe(method, *jax.device_get((solved, is_regular)))
    ):
        warn(f"{cause} What it leaves open is NaN. Raise l2, or use jl.fit.")
    solved &= is_regular[..., None, None]
    h, J = jnp.where(solved.all(axis=-1), h, jnp.nan), jnp.where(solved | ~coupled, J, jnp.nan)
    return Inversion(h, J, solved.all(axis=(-2, -1)))


def _all_pairs(data: Dataset, index: int) -> Float[np.ndarray, "N N"]:
    """With gaps, each covariance comes from the rows that show both spins, or is NaN."""
    graph, (m, c) = data.graph, np.split(data.moments[index], [data.graph.n_spins])
    if data.all_pairs is not None:
        return data.all_pairs[index]
    if 2 * graph.n_edges == graph.n_spins * (graph.n_spins - 1) and not data.incomplete:
        matrix, (i, j) = np.eye(graph.n_spins), graph.edges.T
        matrix[i, j] = matrix[j, i] = c
        return matrix
    if data.spins is None:
        raise InputError("An inversion needs the correlation of all pairs, as an (N, N) matrix.")
    (spins, weights), products, shares = data.rows(index), 0, 0
    for rows in chunks(*spins.shape):
        deviation = spins[rows] - m
        seen, deviation = 1.0 - np.isnan(deviation), np.nan_to_num(deviation)
        products = products + (weights[rows] * deviation.T) @ deviation
        shares = shares + (
            (weights[rows] * seen.T) @ seen if data.incomplete else weights[rows].sum()
        )
    return products / np.where(shares > 0, shares, np.nan) + np.outer(m, m)


def invert_data(data: Dataset, method: str, l2: np.ndarray) -> Optimum:
    graph, count = data.graph, len(data.size)
    pairs = [_all_pairs(data, k) for k in range(count)]
    has_unseen = np.isnan(pairs).any()
    inputs: Any = (
        np.asarray(x, float_dtype()) for x in (data.moments[:, : graph.n_spins], pairs, l2)
    )
    h, J, solved, is_regular = jax.device_get(
        _solve(method, *inputs, _coupled(graph, graph.n_spins))
    )
    parameters = np.hstack([h, J[:, graph.edges[:, 0], graph.edges[:, 1]]], dtype=float)
    cause = _describe(method, solved, is_regular)
    if has_unseen:
        cause = f"Some columns are never seen together, and {method} needs every covariance."
    if cause:
        cause += (
            " They hold the naive value." if is_regular.all() else " Its couplings are left at 0."
        )
        cause += " Use the pseudolikelihood" + ("." if has_unseen else ", or raise l2.")
    converged, no = solved.all(axis=(1, 2)) & is_regular, np.zeros(count, bool)
    return Optimum(parameters, None, converged, no, np.zeros((0, 2, count)), cause)
