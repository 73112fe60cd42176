"""What `solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """Results with the shape `model's batch shape + beta's shape`. Totals, not per spin.

    Fields that a method does not provide are None.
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
    # A jl.Method, which is a layer above this one.
    method: Any = dataclasses.field(metadata={"static": True})
    # The fixed point, for warm starts. Its layout is private to the method.
    messages: Float[Array, "*shape M"] | None = None
    # With solve(..., stability=True): above 1, the fixed point is unstable.
    leading_eigenvalue: Float[Array, "*shape"] | None = None
    # Standard errors of Monte Carlo.
    log_z_error: Float[Array, "*shape"] | None = None
    energy_error: Float[Array, "*shape"] | None = None
    magnetization_error: Float[Array, "*shape N"] | None = None
    correlation_error: Float[Array, "*shape E"] | None = None
    # The weight that the boundary MPS discarded.
    truncation_error: Float[Array, "*shape"] | None = None

    @property
    def stable(self) -> Bool[Array, "*shape"] | None:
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


SOLUTION_FIELDS = frozenset(field.name for field in dataclasses.fields(Solution))
