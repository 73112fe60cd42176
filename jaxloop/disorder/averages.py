"""What `disorder_average` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop import plot
from jaxloop.disorder.measure import FLAGS
from jaxloop.disorder.tally import Tally
from jaxloop.errors import InputError, import_extra
from jaxloop.io.files import PathLike, format_csv, write_text
from jaxloop.text.tables import format_table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Averages:
    """Means over disorder and their standard errors, as `disorder_average` returns them.

    It prints as a table. The observables are "free_energy", "energy", "entropy", "magnetization"
    and "overlap" (the mean of m_i^2), with "specific_heat" and "susceptibility" if they were asked
    for. All these are per spin. Your own are averaged as they are. Flagged samples are part of the
    means.

    Attributes:
        beta: The inverse temperatures, of shape () or (T,).
        n_samples: The number of samples, S.
        mean: The mean of each observable by name, of beta's shape + the observable's own.
        error: The standard errors of those means, with the same names and shapes.
        unconverged: The share of the samples that did not converge, in beta's shape. It is 1 where
            Monte Carlo's mean energy still drifts.
        unphysical: The share of those that are unphysical.
        unstable: The share of those on an unstable fixed point; NaN with `stability=False`.
        samples: With `keep_samples=True`, each sample's observables and flags by name, with a first
            axis of length S. Otherwise None.
    """

    beta: Float[np.ndarray, "*T"]
    n_samples: int
    mean: dict[str, Float[np.ndarray, "*shape"]]
    error: dict[str, Float[np.ndarray, "*shape"]]
    unconverged: Float[np.ndarray, "*T"]
    unphysical: Float[np.ndarray, "*T"]
    unstable: Float[np.ndarray, "*T"]
    samples: dict[str, Float[np.ndarray, "S *shape"]] | None = None
    _tally: Tally | None = None

    @classmethod
    def load(cls, path: PathLike) -> "Averages":
        """Open a saved result or a checkpoint.

        Args:
            path: A file from `save`, or from `disorder_average(..., checkpoint=path)`.

        Returns:
            The averages over the samples that the file holds.
        """
        return averages_of(Tally.load(path))

    def _checked_tally(self) -> Tally:
        if self._tally is None:
            raise InputError("An average made inside jit or grad cannot be stored or tabulated.")
        return self._tally

    def save(self, path: PathLike) -> None:
        """Write the results and their settings to one versioned file, which is a checkpoint too.

        Args:
            path: The file, which is replaced atomically.
        """
        self._checked_tally().save(path)

    @property
    def settings(self) -> dict[str, Any]:
        """The ensemble, method, seed, precision and versions, as plain data."""
        record = self._checked_tally().record
        return record["settings"] | {"versions": record["versions"]}

    def _columns(self) -> dict[str, np.ndarray]:
        self._checked_tally()
        columns = {"beta": self.beta.ravel()}
        for name, mean in self.mean.items():
            for index in np.ndindex(mean.shape[self.beta.ndim :]):
                label = f"{name}{list(index) or ''}"
                columns[label] = mean[..., *index].ravel()
                columns[f"{label}_error"] = self.error[name][..., *index].ravel()
        return columns | {name: np.ravel(getattr(self, name)) for name in FLAGS}

    def to_csv(self, path: PathLike) -> None:
        """Write a table of means, errors and shares of flagged samples, with a row for each beta.

        Args:
            path: The CSV file.
        """
        columns = self._columns()
        write_text(path, format_csv([list(columns), *np.array(list(columns.values())).T.tolist()]))

    def to_pandas(self) -> Any:
        """Convert to a pandas data frame. This needs the `tables` extra.

        Returns:
            A frame indexed by beta, with the columns NAME and NAME_error for each observable, and
            the shares of flagged samples.
        """
        return import_extra("pandas", "tables").DataFrame(self._columns()).set_index("beta")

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
            if self.samples is not None:
                variables[f"{name}_samples"] = (("sample", *axes), self.samples[name])
        described = {name: str(self.settings[name]) for name in ("ensemble", "method", "versions")}
        counts = {"n_samples": self.n_samples, "seed": self.settings["seed"]}
        return import_extra("xarray", "tables").Dataset(
            variables, {"beta": self.beta}, described | counts
        )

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
        flags = [name for name in FLAGS if np.any(getattr(self, name) > 0)]
        rows = [
            [f"{self.beta[k]:.4g}"]
            + [_with_error(self.mean[name][k], self.error[name][k]) for name in names]
            + [f"{getattr(self, name)[k]:.1%}" for name in flags]
            for k in np.ndindex(self.beta.shape)
        ]
        title = f"{self.n_samples} samples by {self.settings['method']['type']}, per spin"
        ending = "" if flags else "\nNo instance is flagged."
        return f"{title}\n{format_table(['beta', *names, *flags], rows)}{ending}"


def averages_of(tally: Tally) -> Averages:
    settings, count = tally.record["settings"], tally.count
    mean = {name: tally.total[name] / count for name in settings["observables"]}
    error = {name: tally.error(name) for name in mean}
    unconverged, unphysical, unstable = (tally.total[name] / count for name in FLAGS)
    unconverged = np.maximum(unconverged, tally.drifting())
    samples = tally.samples()
    if samples is not None:
        samples = {name: x for name, x in samples.items() if name in (*mean, *FLAGS)}
    beta = np.array(settings["beta"])
    return Averages(beta, count, mean, error, unconverged, unphysical, unstable, samples, tally)


def _with_error(mean: Any, error: Any) -> str:
    """-1.2345(67): two digits of the error, in units of the last digit."""
    if not (np.isfinite(mean) and np.isfinite(error) and error > 1e-7 * max(1, abs(mean))):
        return f"{round(mean, 7) + 0.0:.7g}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{mean:.{digits}f}({error * 10**digits:.0f})"
