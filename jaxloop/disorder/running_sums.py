"""The sums over the samples of an average, and the file that holds them."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Int

from jaxloop.disorder.chunks import word_of
from jaxloop.disorder.equilibration import Equilibration, judge, with_colder
from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.disorder.wanted import DRIFT
from jaxloop.io.archive import damage_reported, load_archive, prefixed, save_archive, unprefixed
from jaxloop.io.files import reading
from jaxloop.paths import PathLike
from jaxloop.sampling.kernels.packed import WORD

KIND, VERSION = "jaxloop average", 4
# Samples are pooled into this many groups with independent noise, so memory stays fixed.
_GROUPS = 256
_FALSE_ALARMS = 5e-5  # the chance that an average in equilibrium seems to drift one way

Header = dict[str, Any]


class UnfinishedChains(NamedTuple):
    """The chains of a chunk that is not finished."""

    units: range
    time: int  # the sweeps so far
    leaves: dict[str, np.ndarray]  # of the state, each with the units on its first axis


@dataclasses.dataclass(frozen=True)
class RunningSums:
    """`record` holds the settings. Adding makes a new tally, so none is ever half done."""

    record: dict[str, Any]
    count: int = 0
    total: Values = dataclasses.field(default_factory=dict)
    spread: Values = dataclasses.field(default_factory=dict)  # squared deviations from the mean
    chunks: tuple[Values, ...] = ()  # the samples themselves, if they are kept
    groups: Values | None = None  # the totals of each group: for shared noise, and for ratios
    # Of Monte Carlo with overlaps:
    evidence: SampleSums | None = None
    running: UnfinishedChains | None = None
    longer: "RunningSums | None" = None  # replaces this one, once it has as many samples

    @property
    def noise(self) -> str:
        """Either "independent" or "grouped"; "common" for Monte Carlo in a file of version 1."""
        was_sampled = self.record["settings"]["method"]["type"] == "MonteCarlo"
        return self.record.get("noise", "common" if was_sampled else "independent")

    @property
    def beta(self) -> np.ndarray:
        return np.array(self.record["settings"]["beta"])

    @property
    def _has_groups(self) -> bool:
        return self.noise == "grouped" or "overlaps" in self.record

    @property
    def _sums(self) -> SampleSums:
        return SampleSums(self.count, self.total, self.spread)

    def _group_of(self, samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return (word_of(samples) if self.noise == "grouped" else samples) % _GROUPS

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, chunk: Values) -> "RunningSums":
        sums, groups = self._sums.add(chunk), {}
        group_of = self._group_of(np.arange(self.count, sums.count))
        for name, values in chunk.items() if self._has_groups else ():
            groups[name] = np.zeros((_GROUPS, *values.shape[1:]))
            np.add.at(groups[name], group_of, values.astype(float))
            groups[name] += self.groups[name] if self.groups else 0
        chunks = (*self.chunks, chunk) if self.record["settings"]["keep_samples"] else ()
        return dataclasses.replace(self, **vars(sums), chunks=chunks, groups=groups or None)

    def independent_groups(self, names: Iterable[str]) -> tuple[Values, Int[np.ndarray, " G"]]:
        """The totals and the sizes of the groups that hold a sample."""
        assert self.groups is not None
        period = _GROUPS * WORD
        rest = np.bincount(self._group_of(np.arange(self.count % period)), minlength=_GROUPS)
        sizes = self.count // period * WORD + rest
        return {name: self.groups[name][sizes > 0] for name in names}, sizes[sizes > 0]

    def _count_independent(self) -> int:
        return len(self.independent_groups(())[1]) if self.noise == "grouped" else self.count

    @np.errstate(invalid="ignore")
    def error(self, name: str) -> np.ndarray:
        """The standard error of a mean, from the spread of the samples or of their groups."""
        if self.noise != "grouped":
            return self._sums.error(name)
        groups, sizes = self.independent_groups([name])
        spread = ((groups[name] - np.multiply.outer(sizes, self._sums.mean(name))) ** 2).sum(axis=0)
        return np.sqrt(spread / (self.count**2 * (len(sizes) - 1) / len(sizes) or np.nan))

    def equilibration(self) -> Equilibration | None:
        if self.evidence is None:
            return None
        length = self.record["length"]
        return judge(self.evidence, self.beta, length["burn_in"] + length["sweeps"] // 2 * 2)

    def drifting(self) -> np.ndarray:
        """At each beta, whether Monte Carlo is seen to be out of equilibrium."""
        if (equilibration := self.equilibration()) is not None:
            return ~equilibration.passed
        if DRIFT not in self.total or DRIFT in self.record["settings"]["observables"]:
            return np.zeros(self.beta.shape, bool)
        limit = scipy.special.stdtrit(max(1, self._count_independent() - 1), 1 - _FALSE_ALARMS)
        # The floor is float32's rounding, which all samples may have in common.
        floor = 1e-6 * np.abs(self.total["energy"])
        drifts = np.abs(self.total[DRIFT]) > limit * self.count * self.error(DRIFT) + floor
        return with_colder(drifts, self.beta)

    def samples(self) -> Values | None:
        if not self.chunks:
            return None
        return {name: np.concatenate([chunk[name] for chunk in self.chunks]) for name in self.total}

    def to_stored(self) -> tuple[Header, Values]:
        header: Header = {"record": self.record, "count": self.count, "names": list(self.total)}
        arrays = _numbered(
            self.total,
            total=self.total,
            spread=self.spread,
            samples=self.samples(),
            groups=self.groups,
        )
        if (evidence := self.evidence) is not None:
            header["evidence"] = {"count": evidence.count, "names": list(evidence.total)}
            parts = _numbered(evidence.total, total=evidence.total, spread=evidence.spread)
            arrays |= prefixed("evidence_", parts)
        if (running := self.running) is not None:
            units = [running.units.start, running.units.stop]
            header["running"] = {"units": units, "time": running.time, "names": [*running.leaves]}
            arrays |= _numbered(running.leaves, running=running.leaves)
        if self.longer is not None:
            header["longer"], parts = self.longer.to_stored()
            arrays |= prefixed("longer_", parts)
        return header, arrays

    @classmethod
    def from_stored(cls, header: Header, arrays: Values) -> "RunningSums":
        def part(prefix: str, listing: Header = header) -> Values:
            return {name: arrays[f"{prefix}_{k}"].copy() for k, name in enumerate(listing["names"])}

        tally = cls(header["record"], header["count"], part("total"), part("spread"))
        more: dict[str, Any] = {}
        if tally.count and tally.record["settings"]["keep_samples"]:
            more["chunks"] = (part("samples"),)
        if tally.count and tally._has_groups:
            more["groups"] = part("groups")
        if own := header.get("evidence"):
            sums = (part(f"evidence_{name}", own) for name in ("total", "spread"))
            more["evidence"] = SampleSums(own["count"], *sums)
        if own := header.get("running"):
            more["running"] = UnfinishedChains(
                range(*own["units"]), own["time"], part("running", own)
            )
        if own := header.get("longer"):
            more["longer"] = cls.from_stored(own, unprefixed("longer_", arrays))
        return dataclasses.replace(tally, **more)

    def save(self, path: PathLike) -> None:
        save_archive(path, KIND, VERSION, *self.to_stored())

    @classmethod
    def load(cls, path: PathLike) -> "RunningSums":
        with reading(path) as content, damage_reported():
            return cls.from_stored(*load_archive(content, KIND, VERSION))


def _numbered(names: Values, **parts: Values | None) -> Values:
    """Arrays are named by position, since a user's name need not be a valid file name."""
    return {
        f"{part}_{k}": values[name]
        for part, values in parts.items()
        if values
        for k, name in enumerate(names)
    }
