"""Running sums over samples, in float64, and the file that holds them."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxloop.disorder.chunks import word_of
from jaxloop.disorder.measure import DRIFT
from jaxloop.io.archive import damage_reported, load_archive, save_archive
from jaxloop.io.files import PathLike, reading
from jaxloop.methods.sampling.packed import WORD

KIND, VERSION = "jaxloop average", 2
# Independent words of the packed kernel are pooled into this many groups, so memory stays fixed.
_GROUPS = 256
_FALSE_ALARMS = 5e-5  # the chance that an average in equilibrium seems to drift one way

Values = dict[str, Float[np.ndarray, "..."]]


@dataclasses.dataclass(frozen=True)
class Tally:
    """`record` holds the settings. Adding makes a new tally, so none is ever half done."""

    record: dict[str, Any]
    count: int = 0
    total: Values = dataclasses.field(default_factory=dict)
    spread: Values = dataclasses.field(default_factory=dict)  # squared deviations from the mean
    chunks: tuple[Values, ...] = ()  # the samples themselves, if they are kept
    groups: Values | None = None  # the totals of each group, if samples share noise within it

    @property
    def noise(self) -> str:
        """Either "independent" or "grouped"; "common" for Monte Carlo in a file of version 1."""
        was_sampled = self.record["settings"]["method"]["type"] == "MonteCarlo"
        return self.record.get("noise", "common" if was_sampled else "independent")

    def add(self, chunk: Values) -> "Tally":
        """The pairwise update of Chan, Golub and LeVeque. A NaN spreads, and is never left out."""
        size = len(next(iter(chunk.values())))
        total, spread, groups = {}, {}, {}
        group_of = word_of(self.count + np.arange(size)) % _GROUPS
        with np.errstate(invalid="ignore", over="ignore"):
            for name, stored in chunk.items():
                values = stored.astype(float)
                total[name] = values.sum(axis=0)
                spread[name] = ((values - total[name] / size) ** 2).sum(axis=0)
                if self.count:
                    shift = total[name] / size - self.total[name] / self.count
                    spread[name] += self.spread[name] + shift**2 / (1 / size + 1 / self.count)
                    total[name] += self.total[name]
                if self.noise == "grouped":
                    groups[name] = np.zeros((_GROUPS, *values.shape[1:]))
                    np.add.at(groups[name], group_of, values)
                    groups[name] += self.groups[name] if self.groups else 0
        chunks = (*self.chunks, chunk) if self.record["settings"]["keep_samples"] else ()
        return Tally(self.record, self.count + size, total, spread, chunks, groups or None)

    def _group_sizes(self) -> np.ndarray:
        period = _GROUPS * WORD
        rest = np.bincount(word_of(np.arange(self.count % period)), minlength=_GROUPS)
        return self.count // period * WORD + rest

    def _count_independent(self) -> int:
        return int(np.count_nonzero(self._group_sizes())) if self.groups else self.count

    def error(self, name: str) -> np.ndarray:
        """The standard error of a mean, from the spread of the samples or of their groups."""
        count = self._count_independent()
        spread = self.spread[name]
        if self.groups:
            with np.errstate(invalid="ignore"):
                expected = np.multiply.outer(self._group_sizes(), self.total[name] / self.count)
                spread = ((self.groups[name] - expected) ** 2).sum(axis=0)
        return np.sqrt(spread / (self.count**2 * (count - 1) / count or np.nan))

    def drifting(self) -> np.ndarray:
        """At each beta, whether Monte Carlo's mean energy changed by more than its noise.

        Then no colder one is in equilibrium either, although its drift may be too slow to show.
        """
        if DRIFT not in self.total or DRIFT in self.record["settings"]["observables"]:
            return np.zeros(np.shape(self.total["energy"]), bool)
        limit = scipy.special.stdtrit(max(1, self._count_independent() - 1), 1 - _FALSE_ALARMS)
        # The floor is float32's rounding, which all samples may have in common.
        floor = 1e-6 * np.abs(self.total["energy"])
        drifts = np.abs(self.total[DRIFT]) > limit * self.count * self.error(DRIFT) + floor
        beta = np.array(self.record["settings"]["beta"])
        return beta >= np.min(beta, where=drifts, initial=np.inf)

    def samples(self) -> Values | None:
        if not self.chunks:
            return None
        return {name: np.concatenate([chunk[name] for chunk in self.chunks]) for name in self.total}

    def save(self, path: PathLike) -> None:
        parts = {"total": self.total, "spread": self.spread, "samples": self.samples() or {}}
        parts["groups"] = self.groups or {}
        # Arrays are named by position, since a user's name need not be a valid file name.
        arrays = {
            f"{part}_{k}": values[name]
            for part, values in parts.items()
            for k, name in enumerate(self.total)
            if values
        }
        header = {"record": self.record, "count": self.count, "names": list(self.total)}
        save_archive(path, KIND, VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Tally":
        with reading(path) as content, damage_reported():
            header, arrays = load_archive(content, KIND, VERSION)

            def part(prefix: str) -> Values:
                return {
                    name: arrays[f"{prefix}_{k}"].copy() for k, name in enumerate(header["names"])
                }

            chunks = (part("samples"),) if header["record"]["settings"]["keep_samples"] else ()
            tally = cls(header["record"], header["count"], part("total"), part("spread"), chunks)
            groups = part("groups") if tally.noise == "grouped" else None
            return dataclasses.replace(tally, groups=groups)
