"""`Scaling`: averages at several sizes, and the transition that they show."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop import plot
from jaxloop.disorder.averages import (
    Averages,
    averages_of,
    columns_of,
    joined_columns,
    sums_of,
    write_columns,
)
from jaxloop.disorder.order import GLASS, LENGTHS, RATIOS
from jaxloop.disorder.resampling import jackknife
from jaxloop.disorder.scaling.curves import curves_of
from jaxloop.disorder.scaling.doubts import doubts_about
from jaxloop.disorder.scaling.series import (
    Axis,
    Quantity,
    Series,
    arranged,
    built_in_ratio,
    places_of,
    points_of,
    units_of,
    values_of,
)
from jaxloop.disorder.scaling.storage import load_sums, save_sums
from jaxloop.disorder.scaling.tables import MARKS, describe_size, ratio_table
from jaxloop.disorder.scaling.transition import BIAS, Transition, find_transition, format_transition
from jaxloop.disorder.scan_result import Scan, columns_of_scan, scan_of, sums_of_scan
from jaxloop.disorder.scan_storage import ScanSums
from jaxloop.disorder.sums import Values
from jaxloop.errors import InputError, check_choice, check_integer, check_number, import_extra, warn
from jaxloop.paths import PathLike
from jaxloop.sampling.overlaps import DISTRIBUTION


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scaling:
    """Averages at several sizes, along the temperature or along any parameter.

    `finite_size_scaling` returns one, and `Scaling({size: result, ...})` makes one of your own
    results. It prints as a table of the ratios that locate the transition, with their estimates.

    Args:
        averages: For each size, an `Averages`, or else for each size a `Scan` of one parameter.

    Attributes:
        averages: The same, from the smallest size up.
    """

    averages: dict[int, Any]
    _found: dict[Any, Transition] = dataclasses.field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        """Check the sizes and their results, and sort them."""
        results = list(self.averages.values()) if isinstance(self.averages, Mapping) else [None]
        kinds = {getattr(x, "parameter", None) for x in results}
        if len(kinds) != 1 or not all(isinstance(x, Averages | Scan) for x in results):
            raise InputError("Give a dict from sizes to Averages, or to Scans of one parameter.")
        by_size = {check_integer("A size", size, 1): x for size, x in self.averages.items()}
        object.__setattr__(self, "averages", dict(sorted(by_size.items())))

    @classmethod
    def load(cls, path: PathLike) -> "Scaling":
        """Open a saved study or its checkpoint.

        Args:
            path: A file from `save`, or from `finite_size_scaling(..., checkpoint=path)`.

        Returns:
            The study of those sizes that have finished samples.
        """
        done = {size: sums for size, sums in load_sums(path).items() if sums.count}
        if not done:
            raise InputError(f"{path} holds no finished sample yet. Repeat its call to resume it.")
        return cls(
            {L: scan_of(x) if isinstance(x, ScanSums) else averages_of(x) for L, x in done.items()}
        )

    def save(self, path: PathLike) -> None:
        """Write all sizes to one versioned file, which is a checkpoint too.

        Args:
            path: The file, which is replaced atomically.
        """
        sizes = self.averages.items()
        save_sums(
            path, {L: sums_of_scan(x) if isinstance(x, Scan) else sums_of(x) for L, x in sizes}
        )

    def derive(self, function: Callable[[dict[int, dict[str, Any]]], Any]) -> tuple[Any, Any]:
        """Compute a function of the means of all sizes, such as an exponent, with its error.

        Args:
            function: Takes a dict from each size to a dict like its `mean`. Otherwise it is as in
                `Averages.derive`.

        Returns:
            (The function of the means, its error), both in the form of the function's result.
        """

        def by_size(means: list[Values]) -> dict[int, Values]:
            remaining = iter(means)
            return {
                size: arranged(series, [next(remaining) for _ in points_of(series)])
                for size, series in self.averages.items()
            }

        points = [x for series in self.averages.values() for x in points_of(series)]
        return jackknife(function, by_size, [x.mean for x in points], list(map(sums_of, points)))

    def _common_names(self) -> list[str]:
        """List the means that every size has."""
        first, *others = (series.mean for series in self.averages.values())
        return [name for name in first if all(name in mean for mean in others)]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The ratios of `overlaps=True` that suit these models: a length, then a Binder ratio.

        They are the magnetic ones if, where the largest size is most ordered, m2 is above both
        q2 / 2 and 2 / N. The length needs positions, and comes last without a periodic axis. Only
        Monte Carlo gives the Binder ratio.
        """
        largest = self.averages[max(self.averages)]
        names = [x for x in RATIOS if x in self._common_names() and built_in_ratio(x, largest)]
        if not names or largest.mean["m2"].size != len(places := places_of(largest)):
            return ()
        m2, q2 = (np.ravel(largest.mean[name]) for name in ("m2", "q2"))
        point = np.argmax(m2) if isinstance(largest, Scan) else np.argmin(places)
        models = sums_of(points_of(largest)[0]).record["overlaps"]
        is_glass = not (m2[point] > q2[point] / 2 and models["n_spins"] * m2[point] > 2)
        suited = [name for name in names if (name in GLASS) == is_glass]
        is_periodic = models.get("is_periodic", True)
        return tuple(sorted(suited, key=lambda name: (name in LENGTHS) != is_periodic))

    def _checked_quantity(self, quantity: Quantity | None) -> Quantity:
        """Check a quantity's name, and replace None by the first of `quantities`."""
        if quantity is None and not self.quantities:
            raise InputError(
                "No ratio of these averages locates a transition by itself. Name a quantity, or "
                "average with overlaps=True, on lattices or by the method 'mc'."
            )
        quantity = self.quantities[0] if quantity is None else quantity
        if not callable(quantity):
            check_choice("quantity", quantity, self._common_names())
        return quantity

    def curves(self, quantity: Quantity | None = None) -> dict[int, Float[np.ndarray, "3 P"]]:
        """Compute a quantity at each point of each size.

        Args:
            quantity: As in `transition`.

        Returns:
            For each size, three rows: the temperature or parameter, the quantity, and its error.
        """
        chosen = self._checked_quantity(quantity)

        def curve(size: int, series: Series) -> tuple[Any, Any]:
            if callable(chosen):
                return series.derive(lambda mean: values_of(chosen, size, series, mean))
            values = values_of(chosen, size, series, series.mean)
            return values, np.ravel(series.error[chosen]) / units_of(chosen, series)

        return {L: np.stack([places_of(x), *curve(L, x)]) for L, x in self.averages.items()}

    def _estimate(self, quantity: Quantity, window: tuple[float, float] | None) -> Transition:
        """Estimate the transition, or for a named quantity reuse an earlier estimate.

        Unlike `transition`, it checks no argument and gives no warning.
        """
        found = self._found if isinstance(quantity, str) else {}
        if (key := (str(quantity), window)) not in found:
            curves = curves_of(quantity, self.averages)
            found[key] = find_transition(curves, window, doubts_about(curves.ratio, self.averages))
        return found[key]

    def transition(
        self, quantity: Quantity | None = None, window: tuple[float, float] | None = None
    ) -> Transition:
        """Estimate the critical point and nu from a quantity's crossings, and from its collapse.

        An estimate with `doubts` causes a warning.

        Args:
            quantity: What has one value for all sizes at the transition. It is the name of a mean,
                such as "binder"; a correlation length is divided by the side. Or it is a function
                from a dict like one size's `mean`, which also has the "size", to a number at each
                point. None takes the first of `quantities`.
            window: The lowest and the highest temperature or parameter of the collapse. None takes
                those near the crossing of the smallest and the largest size.

        Returns:
            A `Transition`. Its errors leave out the bias of small sizes.
        """
        if len(self.averages) < 2:
            raise InputError("A transition needs finished samples of at least two sizes.")
        quantity = self._checked_quantity(quantity)
        axis = Axis.of(self.averages[min(self.averages)])
        if window is not None:
            if np.shape(window) != (2,):
                ends = "temperatures" if axis.unit is None else f"values of {axis.name}"
                raise InputError(f"window must be two {ends}, got {window!r}.")
            least = np.finfo(float).tiny if axis.unit is None else -np.inf
            low = check_number("window[0]", window[0], least)
            window = (low, check_number("window[1]", window[1], low))
        found = self._estimate(quantity, window)
        if found.doubts:
            warn(f"The transition by {found.quantity} is doubtful: {'; '.join(found.doubts)}.")
        return found

    def _columns(self) -> dict[str, np.ndarray]:
        """Lay out all sizes as named columns, with a row for each size, point and beta.

        It leaves out P(q), whose bins differ between the sizes.
        """
        sizes = self.averages.items()
        parts = {L: columns_of_scan(x) if isinstance(x, Scan) else columns_of(x) for L, x in sizes}
        columns = joined_columns("size", parts)
        return {name: x for name, x in columns.items() if not name.startswith(f"{DISTRIBUTION}[")}

    def to_csv(self, path: PathLike) -> None:
        """Write a table of means, errors and flags, with a row for each size, point and beta.

        Args:
            path: The CSV file.
        """
        write_columns(path, self._columns())

    def to_pandas(self) -> Any:
        """Convert to a pandas data frame. This needs the `tables` extra.

        Returns:
            The table of `to_csv`, indexed by size, a scan's parameter and beta.
        """
        frame = import_extra("pandas", "tables").DataFrame(self._columns())
        parameter = getattr(self.averages[min(self.averages)], "parameter", "size")
        return frame.set_index(
            [x for x in dict.fromkeys(["size", parameter, "beta"]) if x in frame]
        )

    def plot(
        self,
        quantity: Quantity | None = None,
        window: tuple[float, float] | None = None,
        *,
        axes: Any = None,
    ) -> Any:
        """Plot the curves of all sizes, and the collapse of one quantity.

        Args:
            quantity: The only one to show, as in `transition`. None shows all `quantities`, and
                the collapse of the first.
            window: As in `transition`.
            axes: The matplotlib axes to draw into: one for each quantity, and one for the collapse.
                None makes a new figure.

        Returns:
            The axes.
        """
        return plot.scaling(self, quantity, window, axes=axes)

    def __repr__(self) -> str:
        lines = [describe_size(size, series) for size, series in self.averages.items()]
        tables = [ratio_table(name, self.averages) for name in self.quantities]
        if any(mark in table.partition("size")[2] for table in tables for mark in "!x"):
            tables.append(MARKS)
        if len(self.averages) > 1 and self.quantities:
            tables += [format_transition(self._estimate(name, None)) for name in self.quantities]
            tables.append(BIAS)
        if not self.quantities:
            lines.append(f"means: {', '.join(self._common_names())}")
        return "\n\n".join(["\n".join(lines), *tables])
