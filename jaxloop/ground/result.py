"""What `ground_state` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from jaxloop.numerics.arrays import Table, is_traced
from jaxloop.text.summaries import batch_table, counted, show_in_notebook, wrapped

_ABSENT: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroundState:
    """The lowest state that `ground_state` found, and what is known about it, as a pytree.

    Each field has the shape of the batch, written (...) below. They are NumPy arrays, with floats
    in float64. Under `jit`, `grad` or `vmap` they are in the working precision.

    Attributes:
        spins: The state, +1 or -1 in int8, of shape (..., N). Vacancies and padding are 0.
        energy: The energy of `spins` in the model as it was given, rounded once to float64.
        lower_bound: No state that agrees with the clamps has an energy below this.
        proven: Whether the bound meets the energy, up to rounding. Only then is `spins` known to be
            a ground state.
        converged: Whether the state is proven, or else enough runs reached its energy, or
            max-product's messages settled. The last two are no proof.
        rounded: Whether the model's terms had lost digits before they got here, or may have, as in
            float32 under `jit`. Nothing is then proven, and the energies are the rounded model's.
        hits: How many independent runs reached this energy. It is 0 where no search ran, and where
            only parts of several runs together did.
        runs: How many independent runs were made, or 0 where no search ran.
        count: The number of ground states, from elimination, and else NaN. It is a float, exact up
            to 2^53 and inf beyond the largest. A state and its mirror image count as two.
        entropy: The logarithm of that number, which does not overflow.
        count_at_least: `count` where that is known, and else the number of `states` that have the
            lowest energy found.
        states: The `n_states` lowest distinct states, of shape (..., n_states, N), starting with
            `spins`. If the model has fewer states, rows of 0 fill up.
        energies: Their energies in ascending order, of shape (..., n_states); inf for such rows.
        states_proven: Whether it is proven that no state was left out below the last of them.
        method: The route: "exact", "cut", "matching", "search" or "max_product". It is "auto" where
            the samples took several, or may have under `jit`.
        interrupted: Whether an interrupt ended the search early.
    """

    spins: Int8[Table, "*batch N"]
    energy: Float[Table, "*batch"]
    lower_bound: Float[Table, "*batch"]
    proven: Bool[Table, "*batch"]
    converged: Bool[Table, "*batch"]
    hits: Int[Table, "*batch"]
    runs: Int[Table, "*batch"]
    count: Float[Table, "*batch"]
    entropy: Float[Table, "*batch"]
    # These have defaults only for programs that build a result without them.
    rounded: Bool[Table, "*batch"] = _ABSENT
    count_at_least: Float[Table, "*batch"] = _ABSENT
    states: Int8[Table, "*batch n_states N"] = _ABSENT
    energies: Float[Table, "*batch n_states"] = _ABSENT
    states_proven: Bool[Table, "*batch"] = _ABSENT
    method: str = dataclasses.field(metadata={"static": True})
    interrupted: bool = dataclasses.field(default=False, metadata={"static": True})

    def __repr__(self) -> str:
        parts = [repr(self.method)]
        if not isinstance(self.energy, np.ndarray | np.floating):
            return f"GroundState({parts[0]})"
        if self.energy.ndim:
            parts.append(f"shape={self.energy.shape}")
            flags = {"proven": self.proven, "converged": self.converged}
            parts += [f"{name}={x.sum()}/{x.size}" for name, x in flags.items()]
        else:
            parts += [f"energy={self.energy:.10g}", f"proven={self.proven}"]
            if not self.proven:
                parts += [f"lower_bound={self.lower_bound:.7g}", f"converged={self.converged}"]
            if self.runs:
                parts.append(f"hits={self.hits}/{self.runs}")
            if not np.isnan(self.count):
                parts.append(f"count={self.count:.15g}")
            elif (self.count_at_least or 0) > 1:
                parts.append(f"count>={self.count_at_least:.15g}")
        return f"GroundState({', '.join(parts)})"

    def __str__(self) -> str:
        """Give a table of the energies and their bounds, and say what is known about them."""
        if isinstance(self.energy, jax.Array) and not is_traced(self):
            return str(jax.device_get(self))
        if not isinstance(self.energy, np.ndarray | np.floating) or not self.energy.size:
            return repr(self)
        if np.ndim(self.spins) != self.energy.ndim + 1:  # as after a tree map
            return repr(self)
        title = f"Lowest state found by {self.method}, for {counted(self.spins.shape[-1], 'spin')}."
        if np.ndim(self.energies) and self.energies.shape[-1] > 1:
            title += f" .states has the {self.energies.shape[-1]} lowest."
        table = batch_table(self.energy.shape, self._cells_at)
        return "\n".join([title, table, wrapped(self._notes())])

    _repr_pretty_ = show_in_notebook

    def _cells_at(self, index: tuple) -> dict[str, str]:
        """Format one sample's row of the summary."""
        cells = {x: f"{getattr(self, x)[index]:.10g}" for x in ("energy", "lower_bound")}
        cells |= {x: "yes" if getattr(self, x)[index] else "no" for x in ("proven", "converged")}
        if np.any(self.runs):
            cells["hits"] = f"{self.hits[index]} of {self.runs[index]} runs"
        if not np.isnan(self.count).all():
            cells["count"] = f"{self.count[index]:.15g}"
        return cells

    def _notes(self) -> list[str]:
        """Say in words what is proven, and what to try for the rest."""
        proven, converged = np.asarray(self.proven), np.asarray(self.converged)
        if proven.all():
            return ["No state has a lower energy: that is proven."]
        findings = {
            "Not proven: the lowest energy lies between lower_bound and energy.": ~proven,
            "Not converged: a lower state may well exist. Raise max_sweeps or time_limit, with "
            "method='auto'.": ~converged,
            "Rounding may have changed the model. Use float64.": np.asarray(self.rounded, bool),
        }
        notes = [
            f"{text} ({x.sum()} of {x.size} samples)" if x.ndim else text
            for text, x in findings.items()
            if x.any()
        ]
        return notes + ["The search was interrupted."] * self.interrupted
