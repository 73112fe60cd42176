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
from jaxloop.inverse.datasets.dataset import Dataset, row_slices
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.numerics.arrays import float_dtype, is_traced, real_array
from jaxloop.numerics.compiling import bounded_jit

Matrix = Float[Array, "N N"]
_LARGEST_ROUNDING = 0.02  # a larger rounding error of K means that the covariance is singular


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


def _naive(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    """Give the naive mean-field couplings, J = -K, for the inverse covariance K and means m.

    It returns three matrices, as all formulas do: J; the amount that spin j takes off the field
    atanh(m_i) of spin i; and whether the pair has a solution, which here it always has.
    """
    return -K, -K * m, jnp.ones(K.shape, bool)


def _tap(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    """Solve the TAP equation K_ij = -J - 2 J^2 m_i m_j for the coupling of each pair.

    K is the inverse covariance, and m the means. It returns three matrices: J; the amount that spin
    j takes off the field atanh(m_i) of spin i; and whether the pair has a solution.
    """
    discriminant = 1 - 8 * K * jnp.outer(m, m)
    J = -2 * K / (1 + jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)))
    return J, J * m - m[:, None] * J**2 * (1 - m**2), discriminant > 0


def _bethe(K: Matrix, m: Array) -> tuple[Matrix, Matrix, Array]:
    """Give the couplings of the Bethe approximation, for the inverse covariance K and means m.

    It solves K_ij = -c / (v_i v_j - c^2) for each pair's covariance c, where v are the variances.
    It returns three matrices: J; the amount that spin j takes off the field atanh(m_i) of spin i;
    and whether the pair has a solution.
    """
    variances = jnp.outer(1 - m**2, 1 - m**2)
    c = -2 * K * variances / (1 + jnp.sqrt(1 + 4 * K**2 * variances))
    signs = [(s, t) for s in (1, -1) for t in (1, -1)]
    excess = [s * t * c / jnp.outer(1 + s * m, 1 + t * m) for s, t in signs]
    solved = functools.reduce(jnp.minimum, excess) > 1000 * jnp.finfo(K.dtype).eps - 1
    logs = [jnp.log1p(jnp.where(solved, x, 0)) / 4 for x in excess]
    J = logs[0] - logs[1] - logs[2] + logs[3]
    return J, logs[2] + logs[3] - logs[0] - logs[1], solved


FORMULAS = {"nmf": _naive, "tap": _tap, "bethe": _bethe}


def _inverse_covariance(covariance: Matrix) -> tuple[Matrix, Array]:
    """Invert a covariance matrix, and tell whether it is positive definite beyond rounding.

    If it is not, the result is 0, since no NaN may reach the derivatives of the other data sets.
    """
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    variance = jnp.diag(covariance)
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    correlation = covariance / jnp.outer(std, std)
    pivots = jnp.diag(jnp.linalg.cholesky(jax.lax.stop_gradient(correlation)))
    is_positive = (variance > 0).all() & (pivots > 0).all()
    factor = jnp.linalg.cholesky(jnp.where(is_positive, correlation, identity))
    inverse = jax.scipy.linalg.cho_solve((factor, True), identity)
    rounding = (
        jnp.finfo(inverse.dtype).eps * len(inverse) ** 0.5 * (jnp.diag(inverse) / std**2).max()
    )
    is_regular = is_positive & (rounding < _LARGEST_ROUNDING)
    K = (inverse + inverse.T) / 2 / jnp.outer(std, std)
    return jnp.where(is_regular, K, 0), is_regular


@functools.partial(bounded_jit, static=(0,))
def _apply_formula(method: str, m: Array, c: Array, l2: Array, coupled: Array) -> tuple[Array, ...]:
    """Compute h and J by the formula `method` from the means m and the matrix c of pair moments.

    It returns h, the matrix J, whether each pair has a solution, and whether each data set has a
    regular covariance. Pairs without a solution get the naive mean-field value, and those outside
    the mask `coupled` get 0.
    """

    def one(m: Array, c: Matrix, l2: Array) -> tuple[Array, ...]:
        # l2 shrinks the moments as independent random flips would, which add no coupling.
        m = m / jnp.sqrt(1 + l2)
        c = jnp.where(jnp.eye(len(m), dtype=bool), 1, (c + c.T) / 2 / (1 + l2))
        K, is_regular = _inverse_covariance(c - jnp.outer(m, m))
        largest_m = 1 - jnp.finfo(m.dtype).eps
        K, m = jnp.where(coupled, K, 0), jnp.clip(m, -largest_m, largest_m)
        *terms, solved = FORMULAS[method](K, m)
        J, shifts = (jnp.where(solved, a, b) for a, b in zip(terms, _naive(K, m), strict=False))
        return jnp.arctanh(m) - shifts.sum(axis=1), J, solved, is_regular

    return jnp.vectorize(one, signature="(n),(n,n),()->(n),(n,n),(n,n),()")(m, c, l2)


def _coupling_mask(graph: Graph | None, n_spins: int) -> Bool[np.ndarray, "N N"]:
    """Give the symmetric mask of the pairs that may have a coupling: the edges, or all pairs."""
    if graph is None:
        return ~np.eye(n_spins, dtype=bool)
    coupled = np.zeros((n_spins, n_spins), bool)
    coupled[tuple(graph.edges.T)] = True
    return coupled | coupled.T


def _describe_failure(method: str, solved: np.ndarray, is_regular: np.ndarray) -> str:
    """Say in a sentence why the formula `method` found no solution, or give "" if it did."""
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
    coupled = _coupling_mask(graph, m.shape[-1])
    h, J, solved, is_regular = _apply_formula(method, m, c, jnp.asarray(strength, m.dtype), coupled)
    if not is_traced((h, J)) and (
        cause := _describe_failure(method, *jax.device_get((solved, is_regular)))
    ):
        warn(f"{cause} What it leaves open is NaN. Raise l2, or use jl.fit.")
    solved &= is_regular[..., None, None]
    h, J = jnp.where(solved.all(axis=-1), h, jnp.nan), jnp.where(solved | ~coupled, J, jnp.nan)
    return Inversion(h, J, solved.all(axis=(-2, -1)))


def _pair_moment_matrix(data: Dataset, index: int) -> Float[np.ndarray, "N N"]:
    """Give the matrix of <s_i s_j> of data set `index`, for all pairs and not only the edges.

    With missing cells, each covariance comes from the rows that show both spins, or is NaN.
    """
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
    for rows in row_slices(*spins.shape):
        deviation = spins[rows] - m
        seen, deviation = 1.0 - np.isnan(deviation), np.nan_to_num(deviation)
        products = products + (weights[rows] * deviation.T) @ deviation
        shares = shares + (
            (weights[rows] * seen.T) @ seen if data.incomplete else weights[rows].sum()
        )
    return products / np.where(shares > 0, shares, np.nan) + np.outer(m, m)


def invert_data(data: Dataset, method: str, l2: np.ndarray) -> Optimum:
    """Fit each data set by the closed formula `method`, and return the result as an `Optimum`.

    Where the formula has no solution, `converged` is False and `cause` says why.
    """
    graph, count = data.graph, len(data.size)
    pairs = [_pair_moment_matrix(data, k) for k in range(count)]
    has_unseen = np.isnan(pairs).any()
    inputs: Any = (
        np.asarray(x, float_dtype()) for x in (data.moments[:, : graph.n_spins], pairs, l2)
    )
    h, J, solved, is_regular = jax.device_get(
        _apply_formula(method, *inputs, _coupling_mask(graph, graph.n_spins))
    )
    parameters = np.hstack([h, J[:, graph.edges[:, 0], graph.edges[:, 1]]], dtype=float)
    cause = _describe_failure(method, solved, is_regular)
    if has_unseen:
        cause = f"Some columns are never seen together, and {method} needs every covariance."
    if cause:
        cause += (
            " They hold the naive value." if is_regular.all() else " Its couplings are left at 0."
        )
        cause += " Use the pseudolikelihood" + ("." if has_unseen else ", or raise l2.")
    converged, ran_away = solved.all(axis=(1, 2)) & is_regular, np.zeros(count, bool)
    return Optimum(parameters, None, converged, ran_away, np.zeros((0, 2, count)), cause)
