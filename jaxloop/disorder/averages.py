"""What `disorder_average` returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop import plot
from jaxloop.disorder.equilibration import Equilibration
from jaxloop.disorder.order import GLASS, MAGNETIC, ORDER, RATIO_PARTS, Scales, with_ratios
from jaxloop.disorder.resampling import jackknife, traced_jackknife
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import InputError, import_extra
from jaxloop.io.files import format_csv, write_text
from jaxloop.paths import PathLike
from jaxloop.sampling.overlaps import DISTRIBUTION, OverlapBins
from jaxloop.text.summaries import describe_shares
from jaxloop.text.tables import format_table
from jaxloop.text.values import with_error

_MOST_ROWS = 12  # a larger array is printed only by its shape


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Averages:
    """Means over disorder and their standard errors, as every kind of average returns them.

    It prints as a table. Flagged samples are part of the means. `disorder_average` gives
    "free_energy", "energy", "entropy", "magnetization" and "overlap" (the mean of m_i^2), with
    "specific_heat" and "susceptibility" if they were asked for. All these are per spin. Your own
    are averaged as they are. At an infinite beta it gives "energy", "lower_bound" and the share
    that is "proven".

    `overlaps=True` adds "q2", "q4", "binder", "spin_glass_susceptibility", "link_overlap" and
    "overlap_distribution" of two replicas; "abs_magnetization", "m2", "m4", "magnetic_binder" and
    "magnetic_susceptibility"; and on a graph with positions "q2_k", "m2_k", "correlation_length"
    and "magnetic_correlation_length". The manual's page "Phase transitions" defines them.

    Attributes:
        beta: The inverse temperatures, of shape () or (T,). It is NaN for `average_of`.
        n_samples: The number of samples, S.
        mean: The mean of each observable by name, of beta's shape + the observable's own.
        error: The standard errors of those means, with the same names and shapes.
        unconverged: The share of the samples that did not converge, in beta's shape. It is 1 where
            Monte Carlo is seen to be out of equilibrium.
        unphysical: The share of those that are unphysical.
        unstable: The share of those on an unstable fixed point; NaN with `stability=False`.
        samples: With `keep_samples=True`, each sample's observables and flags by name, with a first
            axis of length S; ratios of means have none. Otherwise None.
    """

    beta: Float[np.ndarray, "*T"]
    n_samples: int
    mean: dict[str, Float[np.ndarray, "*shape"]]
    error: dict[str, Float[np.ndarray, "*shape"]]
    unconverged: Float[np.ndarray, "*T"]
    unphysical: Float[np.ndarray, "*T"]
    unstable: Float[np.ndarray, "*T"]
    samples: dict[str, Float[np.ndarray, "S *shape"]] | None = None
    _tally: RunningSums | None = None  # None inside jit or grad; old pickles need this name
    _traced: tuple[Any, Scales | None] | None = None  # there: each sample's values, and the scales

    @classmethod
    def load(cls, path: PathLike) -> "Averages":
        """Open a saved result or a checkpoint.

        Args:
            path: A file from `save`, or from `disorder_average(..., checkpoint=path)`.

        Returns:
            The averages over the samples that the file holds.
        """
        sums = RunningSums.load(path)
        if not sums.count:
            raise InputError(f"{path} holds no finished sample yet. Repeat its call to resume it.")
        return averages_of(sums)

    def save(self, path: PathLike) -> None:
        """Write the results and their settings to one versioned file, which is a checkpoint too.

        Args:
            path: The file, which is replaced atomically.
        """
        sums_of(self).save(path)

    def derive(self, function: Callable[[dict[str, Any]], Any]) -> tuple[Any, Any]:
        """Compute a function of the means, with its standard error by the jackknife.

        The error allows for the correlations between the means. It needs a smooth function.

        Args:
            function: Takes a dict like `mean`, and gives a number or an array, or a tuple or dict
                of those. It is called up to 257 times.

        Returns:
            (The function of the means, its error), both in the form of the function's result.

        Examples:
            >>> import jaxloop as jl
            >>> bonds = jl.Ensemble(jl.graphs.chain(2), jl.ensembles.Gaussian(mean=1, std=2))
            >>> def moments(models, key):
            ...     return {"J": models.J[:, 0], "J2": models.J[:, 0] ** 2}
            >>> a = jl.average_of(moments, bonds, 9000)
            >>> variance, error = a.derive(lambda mean: mean["J2"] - mean["J"] ** 2)
            >>> print(f"{variance:.0f} +- {error:.2f}")
            4 +- 0.06
        """
        if self._traced is not None:
            return traced_jackknife(function, self.mean, *self._traced)
        return jackknife(function, lambda means: means[0], [self.mean], [sums_of(self)])

    @property
    def settings(self) -> dict[str, Any]:
        """The ensemble, method, seed, precision and versions, as plain data."""
        record = sums_of(self).record
        return record["settings"] | {"versions": record["versions"]}

    @property
    def equilibration(self) -> Equilibration | None:
        """The tests of equilibrium, where overlaps or spin observables were sampled; else None."""
        return None if self._tally is None else self._tally.equilibration()

    @property
    def side(self) -> float | None:
        """The side L along which the correlation lengths were taken, or None."""
        return None if self._tally is None else self._tally.record.get("overlaps", {}).get("side")

    @property
    def q(self) -> Float[np.ndarray, " bins"] | None:
        """The overlap in the middle of each bin of "overlap_distribution", if there is one."""
        if self._tally is None or self._tally.scales is None or DISTRIBUTION not in self.mean:
            return None
        return OverlapBins.for_spins(self._tally.record["overlaps"]["n_spins"]).centres()

    def to_csv(self, path: PathLike) -> None:
        """Write a table of means, errors and shares of flagged samples, with a row for each beta.

        Args:
            path: The CSV file.
        """
        write_columns(path, columns_of(self))

    def to_pandas(self) -> Any:
        """Convert to a pandas data frame. This needs the `tables` extra.

        Returns:
            A frame indexed by beta, with the columns NAME and NAME_error for each observable, and
            the shares of flagged samples. From `average_of` it has one row.
        """
        frame = import_extra("pandas", "tables").DataFrame(columns_of(self))
        return frame.set_index("beta") if "beta" in frame else frame

    def to_xarray(self) -> Any:
        """Convert to an xarray data set. This needs the `tables` extra.

        Returns:
            A data set over beta, with NAME and NAME_error for each observable, NAME_samples if
            samples were kept, and the shares of flagged samples.
        """
        variables = {name: (("beta",)[: self.beta.ndim], getattr(self, name)) for name in FLAGS}
        for name, mean in self.mean.items():
            own = (f"{name}_{axis}" for axis in range(mean.ndim - self.beta.ndim))
            axes = (*("beta",)[: self.beta.ndim], *own)
            variables |= {name: (axes, mean), f"{name}_error": (axes, self.error[name])}
            if self.samples is not None and name in self.samples:
                variables[f"{name}_samples"] = (("sample", *axes), self.samples[name])
        coordinates = {"beta": self.beta} if has_beta(self) else {}
        if (evidence := self.equilibration) is not None:
            variables["in_equilibrium"] = (("beta",)[: self.beta.ndim], evidence.passed)
        if (q := self.q) is not None:
            coordinates[f"{DISTRIBUTION}_0"] = q
        described = {name: str(self.settings[name]) for name in ("ensemble", "method", "versions")}
        counts = {"n_samples": self.n_samples, "seed": self.settings["seed"]}
        return import_extra("xarray", "tables").Dataset(variables, coordinates, described | counts)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        axes: Any = None,
        label: str | None = None,
    ) -> Any:
        """Plot each observable against temperature, with a band of one standard error.

        Args:
            names: The observables to show. None takes all that are one number at each beta.
            axes: The matplotlib axes to draw into, one for each observable. None makes a new
                figure.
            label: The name of these curves in a legend. None adds no legend.

        Returns:
            The axes, one for each observable.
        """
        return plot.averages(self, names, axes=axes, label=label)

    def __repr__(self) -> str:
        if self._tally is None:
            return f"Averages({self.n_samples} samples, traced)"
        names = [name for name, mean in self.mean.items() if mean.shape == self.beta.shape]
        parts = [names]
        if "overlaps" in self._tally.record:
            parts = [[name for name in names if name in part] for part in (GLASS, MAGNETIC)]
            parts.insert(0, [name for name in names if name not in ORDER])
        flags, evidence = [x for x in FLAGS if np.any(getattr(self, x) > 0)], self.equilibration
        flag_cells = {name: list(map(_percent, np.ravel(getattr(self, name)))) for name in flags}
        if evidence is not None and not evidence.passed.all():
            flag_cells["in_equilibrium"] = ["yes" if x else "NO" for x in np.ravel(evidence.passed)]
        title = f"{self.n_samples} samples by {self.settings['method']['type']}"
        title += ", per spin" if "energy" in names and has_beta(self) else ""
        tables = "\n\n".join(self._table(part, flag_cells) for part in parts)
        if not has_beta(self):
            tables = self._list(flag_cells)
        ending = "\nBrackets hold the standard error of the last digits."
        ending = ending if self.n_samples > 1 else "\nA single sample gives no error."
        ending += f"\n{describe_shares(self)}" if flags else " No instance is flagged."
        if evidence is not None and evidence.passed.all():
            ending += f"\nAll temperatures are in equilibrium after {evidence.sweeps[-1]} sweeps."
        return f"{title}\n{tables}{ending}"

    def _list(self, flag_cells: dict[str, list[str]]) -> str:
        """Format an average without betas as a text table, with a row for each value."""
        rows = []
        for name, mean in self.mean.items():
            if mean.size > _MOST_ROWS:
                rows.append((name, f"an array of shape {mean.shape}"))
                continue
            for index in np.ndindex(mean.shape):
                cell = with_error(float(mean[index]), float(self.error[name][index]))
                rows.append((f"{name}{list(index) or ''}", cell))
        return format_table(["", "mean"], rows + [(x, cells[0]) for x, cells in flag_cells.items()])

    def _table(self, names: list[str], flag_cells: dict[str, list[str]]) -> str:
        """Format the observables `names` as a text table, as mean(error) with a row for each beta.

        `flag_cells` holds further columns of ready text, by their headers.
        """
        columns = {"beta": [f"{beta:.4g}" for beta in np.ravel(self.beta)]}
        for name in names:
            columns[name] = list(
                map(with_error, *map(np.ravel, (self.mean[name], self.error[name])))
            )
        header, cells = [*columns, *flag_cells], [*columns.values(), *flag_cells.values()]
        return format_table(header, list(zip(*cells, strict=True)))


def _percent(share: float) -> str:
    """Format a share as a percentage, with "<0.1%" for a tiny one that is not 0."""
    return "<0.1%" if 0 < share < 1e-3 else f"{share:.1%}"


def sums_of(averages: Averages) -> RunningSums:
    """Give the running sums behind a result. One made inside jit or grad has none, and raises."""
    if averages._tally is None:
        raise InputError("An average made inside jit or grad cannot be stored or tabulated.")
    return averages._tally


def has_beta(averages: Averages) -> bool:
    """Tell whether an average has temperatures, which one by `average_of` has not."""
    return not np.isnan(averages.beta).all()


def columns_of(averages: Averages) -> dict[str, np.ndarray]:
    """Lay out a result as named columns of means, errors and flags, with a row for each beta.

    An observable that is an array gets a column for each entry, such as "name[0]".
    """
    beta = sums_of(averages).beta
    columns = {"beta": beta.ravel()} if has_beta(averages) else {}
    for name, mean in averages.mean.items():
        for index in np.ndindex(mean.shape[averages.beta.ndim :]):
            label = f"{name}{list(index) or ''}"
            columns[label] = mean[..., *index].ravel()
            columns[f"{label}_error"] = averages.error[name][..., *index].ravel()
    columns |= {name: np.ravel(getattr(averages, name)) for name in FLAGS}
    evidence = averages.equilibration
    return columns if evidence is None else columns | {"in_equilibrium": np.ravel(evidence.passed)}


def joined_columns(key: str, parts: dict[Any, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Put several tables below one another, with their keys in a first column named `key`.

    A column that a table lacks is NaN there.
    """
    lengths = [len(part[FLAGS[0]]) for part in parts.values()]
    names = dict.fromkeys(name for part in parts.values() for name in part)
    return {key: np.repeat(list(parts), lengths)} | {
        name: np.concatenate(
            [x.get(name, np.full(n, np.nan)) for x, n in zip(parts.values(), lengths, strict=True)]
        )
        for name in names
    }


def write_columns(path: PathLike, columns: dict[str, np.ndarray]) -> None:
    """Write named columns of equal length to a CSV file, with their names as the header."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_text(path, format_csv([list(columns), *rows]))


def averages_of(sums: RunningSums) -> Averages:
    """Turn running sums into `Averages`: means, errors, ratios of means and shares of flags."""
    count = sums.count
    mean = {name: sums.total[name] / count for name in sums.observables}
    error = {name: sums.error(name) for name in mean}
    if (scales := sums.scales) is not None:
        mean, error = with_ratios(
            mean, error, *sums.independent_groups(RATIO_PARTS & mean.keys()), scales
        )
    unconverged, unphysical, unstable = (sums.total[name] / count for name in FLAGS)
    unconverged = np.maximum(unconverged, sums.drifting())
    samples = sums.samples()
    if samples is not None:
        samples = {name: x for name, x in samples.items() if name in (*mean, *FLAGS)}
    return Averages(sums.beta, count, mean, error, unconverged, unphysical, unstable, samples, sums)
