"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import is_traced
from jaxloop.text.summaries import batch_table, counted, describe_flags, show_in_notebook, wrapped
from jaxloop.text.values import with_error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The results of `solve`, as a pytree.

    Each field has the shape batch + beta's shape, written (...) below. Values are totals, not per
    spin. Fields that a method does not provide are None. Printing it gives a short summary.

    Attributes:
        log_z: ln Z.
        free_energy: -ln Z / beta, which is -inf at beta = 0.
        energy: The mean energy.
        entropy: ln Z + beta times the energy.
        magnetization: `<s_i>`, of shape (..., N).
        correlation: `<s_i s_j>` on the edges, of shape (..., E).
        converged: Whether the method reached its own answer. Only the default's, and Monte Carlo's
            with a target, is then known to be accurate.
        iterations: The number of sweeps, or 0 for a method that does not iterate.
        residual: The largest change of a message, before damping. `BoundaryMPS` and `MonteCarlo`
            state their own.
        physical: False for what no model can give, beyond rounding and noise: a value that is not
            finite, a moment outside [-1, 1], a negative entropy, or a ln Z outside simple bounds.
        method: The `Method` object that ran. For the default it is the chosen method, or `Auto`
            itself if the instances were solved by different methods, or may have been under `jit`.
        messages: The fixed point, for warm starts, of shape (..., M). Its layout is private to the
            method.
        leading_eigenvalue: With `stability=True`, the modulus of the update's largest eigenvalue.
            Above 1, the fixed point is unstable.
        log_z_error: The error of `log_z`, from the default and from Monte Carlo. It is a standard
            error where `method` samples, and else an estimate from above.
        energy_error: The same for `energy`.
        entropy_error: The same for `entropy`.
        magnetization_error: The same for `magnetization`, of shape (..., N).
        correlation_error: The same for `correlation`, of shape (..., E).
        truncation_error: The weight that the boundary MPS discarded.
        cycle_discount: How far `gbp` moved from Kikuchi's free energy (0) towards Bethe's (up to 1)
            to find a fixed point.
    """

    log_z: Float[Array, "*shape"]
    free_energy: Float[Array, "*shape"]
    energy: Float[Array, "*shape"]
    entropy: Float[Array, "*shape"]
    magnetization: Float[Array, "*shape N"]
    correlation: Float[Array, "*shape E"]
    converged: Bool[Array, "*shape"]
    iterations: Int[Array, "*shape"]
    residual: Float[Array, "*shape"]
    physical: Bool[Array, "*shape"]
    # A jl.Method. It is typed as Any, since this module may not import the layer of methods.
    method: Any = dataclasses.field(metadata={"static": True})
    messages: Float[Array, "*shape M"] | None = None
    leading_eigenvalue: Float[Array, "*shape"] | None = None
    log_z_error: Float[Array, "*shape"] | None = None
    energy_error: Float[Array, "*shape"] | None = None
    magnetization_error: Float[Array, "*shape N"] | None = None
    correlation_error: Float[Array, "*shape E"] | None = None
    truncation_error: Float[Array, "*shape"] | None = None
    cycle_discount: Float[Array, "*shape"] | None = None
    entropy_error: Float[Array, "*shape"] | None = None

    @property
    def stable(self) -> Bool[Array, "*shape"] | None:
        """Whether `leading_eigenvalue` is below 1, in its shape; None if it was not computed."""
        return None if self.leading_eigenvalue is None else self.leading_eigenvalue < 1

    def __repr__(self) -> str:
        if not isinstance(self.log_z, jax.Array | np.ndarray) or is_traced(self):
            return f"Solution({self.method!r})"
        if self.log_z.ndim == 0:
            return (
                f"Solution({self.method!r}, log_z={float(self.log_z):.7g}, "
                f"converged={bool(self.converged)}, physical={bool(self.physical)})"
            )
        total = self.log_z.size
        return (
            f"Solution({self.method!r}, shape={self.log_z.shape}, converged="
            f"{int(self.converged.sum())}/{total}, physical={int(self.physical.sum())}/{total})"
        )

    def __str__(self) -> str:
        """Give a table of the totals with their errors, and explain any flags."""
        return _summarize(jax.device_get(self)) if _has_values(self) else repr(self)

    _repr_pretty_ = show_in_notebook


def _has_values(solution: Solution) -> bool:
    """Tell whether a solution holds numbers, and not tracers or what a tree map has put there."""
    arrays = (solution.log_z, solution.energy, solution.magnetization, solution.converged)
    if not all(isinstance(x, jax.Array | np.ndarray) for x in arrays) or is_traced(solution):
        return False
    is_whole = solution.magnetization.shape[:-1] == solution.log_z.shape == solution.converged.shape
    return is_whole and solution.converged.dtype == bool and solution.magnetization.size > 0


def _summarize(solution: Solution) -> str:
    """Describe a solution whose arrays are on the host."""
    is_stable = np.ones_like(solution.physical) if solution.stable is None else solution.stable
    flags = {
        "unconverged": ~solution.converged,
        "unphysical": ~solution.physical,
        "unstable": ~is_stable,
    }
    is_flagged = any(x.any() for x in flags.values())
    with np.errstate(all="ignore"):
        beta = np.abs(solution.log_z / solution.free_energy)

    def cells_at(index: tuple) -> dict[str, str]:
        cells = {"beta": f"{beta[index]:.4g}"}
        for name in ("log_z", "energy", "entropy"):
            value, error = (getattr(solution, x) for x in (name, f"{name}_error"))
            cells[name] = with_error(float(value[index]), 0 if error is None else error[index])
        found = ", ".join(name for name, x in flags.items() if x[index])
        return cells | ({"flags": found} if is_flagged else {})

    method, n_spins = solution.method, solution.magnetization.shape[-1]
    advice = getattr(method, "advice", "The method's log_z gave NaN.")
    notes = describe_flags(solution.log_z.size, [x.sum() for x in flags.values()], advice)
    notes = notes or ["All instances have converged and are physical."]
    if np.isnan(solution.log_z).any():
        notes.append("Inside jit, invalid input gives NaN too, such as a negative beta.")
    if solution.messages is not None and solution.stable is None:
        notes.append("A fixed point may be unstable. This is shown only with stability=True.")
    return "\n".join(
        [
            f"Solution by {method.name} for {counted(n_spins, 'spin')}. The values are totals.",
            batch_table(solution.log_z.shape, cells_at),
            wrapped([_describe_errors(solution), *notes]),
        ]
    )


def _describe_errors(solution: Solution) -> str:
    """Say how accurate a solution is, or that its method cannot tell."""
    if solution.magnetization_error is not None and solution.correlation_error is not None:
        errors = (solution.magnetization_error, solution.correlation_error)
        rms = np.fmax.reduce([np.sqrt(np.mean(x**2, axis=-1)) for x in errors if x.size], None)
        return f"Brackets hold the error of the last digits. The moments' RMS error: {rms:.1g}."
    if solution.method.name == "exact":
        return "They are exact, up to rounding."
    return "This method states no errors, and may be far off without a flag. jl.compare tests it."


SOLUTION_FIELDS = frozenset(field.name for field in dataclasses.fields(Solution))


def is_solution(node: Any) -> bool:
    """Tell whether a node of a pytree is a `Solution`."""
    return isinstance(node, Solution)
