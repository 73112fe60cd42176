"""What `finite_size_scaling` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxloop import plot
from jaxloop.disorder.averages import Averages, averages_of, columns_of, sums_of, write_columns
from jaxloop.disorder.order import GLASS, LENGTHS, RATIOS
from jaxloop.disorder.scaling.curves import curves_of, flagged_share
from jaxloop.disorder.scaling.doubts import doubts_about
from jaxloop.disorder.scaling.storage import load_sums, save_sums
from jaxloop.disorder.scaling.transition import BIAS, Transition, find_transition, format_transition
from jaxloop.errors import InputError, check_choice, check_number, import_extra, warn
from jaxloop.paths import PathLike
from jaxloop.sampling.overlaps import DISTRIBUTION
from jaxloop.text.tables import format_table
from jaxloop.text.values import with_error


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scaling:
    """Disorder averages at several sizes, as `finite_size_scaling` returns them.

    It prints as a table of the ratios that locate the transition, with their estimates of it.

    Attributes:
        averages: The `Averages` of each size, from the smallest up.
    """

    averages: dict[int, Averages]
    _found: dict[Any, Transition] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def load(cls, path: PathLike) -> "Scaling":
        """Open a saved study or its checkpoint.

        Args:
            path: A file from `save`, or from `finite_size_scaling(..., checkpoint=path)`.

        Returns:
            The study of those sizes that have finished samples.
        """
        stored = sorted(load_sums(path).items())
        if not any(sums.count for _, sums in stored):
            raise InputError(f"{path} holds no finished sample yet. Repeat its call to resume it.")
        return cls({size: averages_of(sums) for size, sums in stored if sums.count})

    def save(self, path: PathLike) -> None:
        """Write all sizes to one versioned file, which is a checkpoint too.

        Args:
            path: The file, which is replaced atomically.
        """
        save_sums(path, {size: sums_of(averages) for size, averages in self.averages.items()})

    def _available_ratios(self) -> list[str]:
        """List the Binder ratios and correlation lengths that every size has."""
        return [x for x in RATIOS if all(x in each.mean for each in self.averages.values())]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The ratios that suit these models: the correlation length, then the Binder ratio.

        They are the magnetic ones if, where the largest size is coldest, m2 is above both q2 / 2
        and 2 / N. Only tori have the first, and only Monte Carlo gives the second.
        """
        largest = self.averages[max(self.averages)]
        m2, q2 = (np.ravel(largest.mean[name])[np.argmax(largest.beta)] for name in ("m2", "q2"))
        n_spins = sums_of(largest).record["overlaps"]["n_spins"]
        is_glass = not (m2 > q2 / 2 and n_spins * m2 > 2)
        suited = [name for name in self._available_ratios() if (name in GLASS) == is_glass]
        return tuple(sorted(suited, key=lambda name: name not in LENGTHS))

    def _estimate(self, quantity: str, window: tuple[float, float] | None) -> Transition:
        """Estimate the transition from the ratio `quantity`, or reuse an earlier estimate.

        Unlike `transition`, it checks no argument and gives no warning.
        """
        if (quantity, window) not in self._found:
            curves = curves_of(quantity, self.averages)
            doubts = doubts_about(quantity, self.averages)
            self._found[quantity, window] = find_transition(curves, window, doubts)
        return self._found[quantity, window]

    def transition(
        self, quantity: str | None = None, window: tuple[float, float] | None = None
    ) -> Transition:
        """Estimate Tc and nu from the crossings of a ratio, and from its collapse on one curve.

        An estimate with `doubts` causes a warning.

        Args:
            quantity: "correlation_length", "binder", "magnetic_correlation_length" or
                "magnetic_binder". None takes the first of `quantities`.
            window: The lowest and the highest temperature of the collapse. None takes those near
                the crossing of the smallest and the largest size.

        Returns:
            A `Transition`. Its errors leave out the bias of small sizes.
        """
        if len(self.averages) < 2:
            raise InputError("A transition needs finished samples of at least two sizes.")
        if quantity is None and not self.quantities:
            raise InputError("No ratio locates Tc here. Use tori, or the method 'mc'.")
        quantity = self.quantities[0] if quantity is None else quantity
        check_choice("quantity", quantity, self._available_ratios())
        if window is not None:
            if np.shape(window) != (2,):
                raise InputError(f"window must be two temperatures, got {window!r}.")
            low = check_number("window[0]", window[0], np.finfo(float).tiny)
            window = (low, check_number("window[1]", window[1], low))
        found = self._estimate(quantity, window)
        if found.doubts:
            warn(f"The transition by {quantity} is doubtful: {'; '.join(found.doubts)}.")
        return found

    def _columns(self) -> dict[str, np.ndarray]:
        """Lay out all sizes as named columns, with a row for each size and beta.

        It leaves out P(q), whose bins differ between the sizes, and any column that a size lacks.
        """
        parts = [
            {"size": np.full(averages.beta.size, size)} | columns_of(averages)
            for size, averages in self.averages.items()
        ]
        names = [name for name in parts[0] if not name.startswith(f"{DISTRIBUTION}[")]
        return {
            name: np.concatenate([part[name] for part in parts])
            for name in names
            if all(name in part for part in parts)
        }

    def to_csv(self, path: PathLike) -> None:
        """Write a table of means, errors and flags, with a row for each size and beta.

        Args:
            path: The CSV file.
        """
        write_columns(path, self._columns())

    def to_pandas(self) -> Any:
        """Convert to a pandas data frame. This needs the `tables` extra.

        Returns:
            The table of `to_csv`, indexed by size and beta.
        """
        frame = import_extra("pandas", "tables").DataFrame(self._columns())
        return frame.set_index(["size", "beta"])

    def plot(self, quantity: str | None = None, *, axes: Any = None) -> Any:
        """Plot the ratios of all sizes against temperature, and the collapse of one of them.

        Args:
            quantity: The only ratio to show, as in `transition`. None shows all `quantities`, and
                the collapse of the first.
            axes: The matplotlib axes to draw into: one for each ratio, and one for the collapse.
                None makes a new figure.

        Returns:
            The axes.
        """
        return plot.scaling(self, quantity, axes=axes)

    def _table(self, quantity: str) -> str:
        """Format one ratio as a text table, with a row for each temperature and a column per size.

        Lengths are divided by the side. "!" marks a value out of equilibrium, and "x" one with
        flagged samples.
        """
        beta = np.ravel(next(iter(self.averages.values())).beta)
        with np.errstate(divide="ignore"):
            columns = [[f"{temperature:.4g}" for temperature in 1 / beta]]
        for averages in self.averages.values():
            unit = averages.side if quantity in LENGTHS else 1
            mean, error = (np.ravel(x[quantity]) / unit for x in (averages.mean, averages.error))
            marks = np.where(flagged_share(averages) > 0, "x", " ")
            if (evidence := averages.equilibration) is not None:
                marks = np.where(np.ravel(evidence.passed), marks, "!")
            columns.append(
                [with_error(*x) + mark for *x, mark in zip(mean, error, marks, strict=True)]
            )
        title = f"{quantity} / L" if quantity in LENGTHS else quantity
        header = ["T", *(f"size {size} " for size in self.averages)]
        return f"{title}\n{format_table(header, list(zip(*columns, strict=True)))}"

    def __repr__(self) -> str:
        lines = []
        for size, averages in self.averages.items():
            lines.append(f"size {size}: {averages.n_samples} samples")
            if (evidence := averages.equilibration) is not None:
                verdict = "in equilibrium" if evidence.passed.all() else "NOT in equilibrium"
                lines[-1] += f", {verdict} after {evidence.sweeps[-1]} sweeps"
        tables = list(map(self._table, self.quantities))
        if any(mark in table.partition("size")[2] for table in tables for mark in "!x"):
            tables.append("!: out of equilibrium. x: some samples are flagged.")
        if len(self.averages) > 1 and self.quantities:
            tables += [
                *(format_transition(self._estimate(name, None)) for name in self.quantities),
                BIAS,
            ]
        return "\n\n".join(["\n".join(lines), *tables])
