"""The sums over the samples of an average, and the file that holds them."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Int

from jaxloop.disorder.chunks import word_of
from jaxloop.disorder.equilibration import Equilibration, extend_to_colder, judge_equilibrium
from jaxloop.disorder.order import Scales
from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.disorder.wanted import DRIFT
from jaxloop.errors import InputError
from jaxloop.io.archive import load_archive, prefixed, reporting_damage, save_archive, unprefixed
from jaxloop.io.files import file_bytes
from jaxloop.paths import PathLike
from jaxloop.sampling.kernels.packed import WORD

KIND, VERSION = "jaxloop average", 5
# Samples are pooled into this many groups with independent noise, so memory stays fixed.
_GROUPS = 256
FEWEST_GROUPS, _MOST_ENTRIES = 32, 2**12  # an observable with more entries has only so few groups
_FALSE_ALARMS = 5e-5  # the chance that an average in equilibrium seems to drift one way

Header = dict[str, Any]


class UnfinishedChains(NamedTuple):
    """The saved state of the Monte Carlo chains of a chunk, in the middle of their run."""

    units: range  # the indices of the chain sets; files and pickles store this name
    time: int  # the sweeps so far
    leaves: dict[str, np.ndarray]  # the arrays of the sampler's state, with the chain sets first


@dataclasses.dataclass(frozen=True)
class RunningSums:
    """The sums over the samples of an average so far, with its settings: all of a checkpoint.

    It is immutable, so an interrupt never leaves one half updated.
    """

    record: dict[str, Any]  # the settings, fingerprints and versions, as plain data
    count: int = 0  # the samples so far
    total: Values = dataclasses.field(default_factory=dict)
    spread: Values = dataclasses.field(default_factory=dict)  # squared deviations from the mean
    chunks: tuple[Values, ...] = ()  # the samples themselves, if they are kept
    groups: Values | None = None  # the totals of each group of samples; older files may lack them
    # Only Monte Carlo with overlaps has the rest.
    evidence: SampleSums | None = None  # over the chain sets, for the tests of equilibrium
    running: UnfinishedChains | None = None
    # The sums of longer runs, which replace these once they have as many samples.
    longer: "RunningSums | None" = None

    @property
    def noise(self) -> str:
        """How the samples share Monte Carlo noise: "independent", "grouped" or "common".

        "grouped" means that the 32 packed samples of a word share it. "common" means that all do,
        which holds only for Monte Carlo in a file of version 1.
        """
        was_sampled = self.record["settings"]["method"]["type"] == "MonteCarlo"
        return self.record.get("noise", "common" if was_sampled else "independent")

    @property
    def beta(self) -> np.ndarray:
        """The inverse temperatures of the average, of shape () or (T,); NaN if it has none."""
        return np.array(self.record["settings"]["beta"], float)

    @property
    def observables(self) -> list[str]:
        """The names of the observables that each sample gives."""
        return self.record["settings"]["observables"]

    @property
    def scales(self) -> Scales | None:
        """What the ratios of order parameters need, or None if those were not measured."""
        if "overlaps" not in self.record:
            return None
        precision = self.record["settings"]["precision"]
        return Scales.of(self.record["overlaps"], self.evidence is not None, precision)

    @property
    def _sums(self) -> SampleSums:
        """The count, totals and squared deviations alone, as `SampleSums`."""
        return SampleSums(self.count, self.total, self.spread)

    def _group_of(self, samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Give the group whose totals each sample enters. Samples that share noise share one."""
        return (word_of(samples) if self.noise == "grouped" else samples) % _GROUPS

    @np.errstate(invalid="ignore", over="ignore")
    def _totals_by_group(self, chunk: Values, first: int, groups: Values) -> Values:
        """Add the samples of `chunk`, whose indices begin at `first`, to a copy of `groups`."""
        totals = {}
        for name, values in chunk.items():
            count = _GROUPS if values[0].size <= _MOST_ENTRIES else FEWEST_GROUPS
            totals[name] = groups[name].copy() if groups else np.zeros((count, *values.shape[1:]))
            group_of = self._group_of(first + np.arange(len(values))) % len(totals[name])
            np.add.at(totals[name], group_of, values.astype(float))
        return totals

    def _known_groups(self) -> Values | None:
        """Give the totals of each group. For an older file they follow from its samples, if any."""
        if self.groups is not None or (samples := self.samples()) is None:
            return self.groups
        return self._totals_by_group(samples, 0, {})

    def add(self, chunk: Values) -> "RunningSums":
        """Return new sums that include the next samples, which lie on the first axis of `chunk`."""
        sums, groups = self._sums.add(chunk), self._known_groups() if self.count else {}
        groups = None if groups is None else self._totals_by_group(chunk, self.count, groups)
        chunks = (*self.chunks, chunk) if self.record["settings"]["keep_samples"] else ()
        return dataclasses.replace(self, **vars(sums), chunks=chunks, groups=groups)

    def all_groups(self, names: Iterable[str]) -> tuple[Values, Int[np.ndarray, " G"]]:
        """Give (the totals of `names` in each group of samples, the size of each group).

        The groups have independent noise. Some may be empty.
        """
        if (groups := self._known_groups()) is None:
            raise InputError(
                "This average was begun by a release that stored no correlations between its "
                "means, so a function of them has no error. Make the average anew."
            )
        totals, period = {name: groups[name] for name in names}, _GROUPS * WORD
        count = min(map(len, totals.values()), default=_GROUPS)
        rest = np.bincount(self._group_of(np.arange(self.count % period)), minlength=_GROUPS)
        sizes = pooled(self.count // period * WORD + rest, count)
        return {name: pooled(x, count) for name, x in totals.items()}, sizes

    def independent_groups(self, names: Iterable[str]) -> tuple[Values, Int[np.ndarray, " G"]]:
        """Give what `all_groups` does, without the empty groups."""
        totals, sizes = self.all_groups(names)
        return {name: x[sizes > 0] for name, x in totals.items()}, sizes[sizes > 0]

    def _count_independent(self) -> int:
        """Count the independent values behind a mean: the samples, or groups if noise is shared."""
        return len(self.independent_groups(())[1]) if self.noise == "grouped" else self.count

    @np.errstate(invalid="ignore")
    def error(self, name: str) -> np.ndarray:
        """Compute the standard error of the mean of `name`, from the spread of the samples.

        Where samples share their noise, it is from the spread of their independent groups.
        """
        if self.noise != "grouped":
            return self._sums.error(name)
        groups, sizes = self.independent_groups([name])
        spread = ((groups[name] - np.multiply.outer(sizes, self._sums.mean(name))) ** 2).sum(axis=0)
        return np.sqrt(spread / (self.count**2 * (len(sizes) - 1) / len(sizes) or np.nan))

    def equilibration(self) -> Equilibration | None:
        """Run the tests of equilibrium on the evidence so far; None without sampled overlaps."""
        if self.evidence is None:
            return None
        length = self.record["length"]
        n_sweeps = length["burn_in"] + length["sweeps"] // 2 * 2
        return judge_equilibrium(self.evidence, self.beta, n_sweeps)

    def drifting(self) -> np.ndarray:
        """Tell at each beta whether Monte Carlo is seen to be out of equilibrium.

        With sampled overlaps, their tests decide. Otherwise the mean energy is compared between the
        two halves of the runs, or what the record names as "drift_of". Other methods give False.
        """
        if (equilibration := self.equilibration()) is not None:
            return ~equilibration.passed
        if DRIFT not in self.total or DRIFT in self.observables:
            return np.zeros(self.beta.shape, bool)
        limit = scipy.special.stdtrit(max(1, self._count_independent() - 1), 1 - _FALSE_ALARMS)
        # All samples may share a float32 rounding error, which their spread would not show.
        floor = 1e-6 * np.abs(self.total["energy"])
        drifts = np.abs(self.total[DRIFT]) > limit * self.count * self.error(DRIFT) + floor
        return drifts if "drift_of" in self.record else extend_to_colder(drifts, self.beta)

    def samples(self) -> Values | None:
        """Give each sample's values by name, with the samples first, or None if none are kept."""
        if not self.chunks:
            return None
        return {name: np.concatenate([chunk[name] for chunk in self.chunks]) for name in self.total}

    def to_stored(self) -> tuple[Header, Values]:
        """Convert to the content of a file: (a header of JSON data, the arrays by name)."""
        header: Header = {"record": self.record, "count": self.count, "names": list(self.total)}
        arrays = _named_by_position(
            self.total,
            total=self.total,
            spread=self.spread,
            samples=self.samples(),
            groups=self.groups,
        )
        if (evidence := self.evidence) is not None:
            header["evidence"] = {"count": evidence.count, "names": list(evidence.total)}
            parts = _named_by_position(evidence.total, total=evidence.total, spread=evidence.spread)
            arrays |= prefixed("evidence_", parts)
        if (running := self.running) is not None:
            ends = [running.units.start, running.units.stop]
            header["running"] = {"units": ends, "time": running.time, "names": [*running.leaves]}
            arrays |= _named_by_position(running.leaves, running=running.leaves)
        if self.longer is not None:
            header["longer"], parts = self.longer.to_stored()
            arrays |= prefixed("longer_", parts)
        return header, arrays

    @classmethod
    def from_stored(cls, header: Header, arrays: Values) -> "RunningSums":
        """Rebuild the sums from the header and the arrays that `to_stored` gave."""

        def part(prefix: str, listing: Header = header) -> Values:
            return {name: arrays[f"{prefix}_{k}"].copy() for k, name in enumerate(listing["names"])}

        sums = cls(header["record"], header["count"], part("total"), part("spread"))
        fields: dict[str, Any] = {}
        if sums.count and sums.record["settings"]["keep_samples"]:
            fields["chunks"] = (part("samples"),)
        if sums.count and "groups_0" in arrays:
            fields["groups"] = part("groups")
        if entry := header.get("evidence"):
            totals_and_spreads = (part(f"evidence_{name}", entry) for name in ("total", "spread"))
            fields["evidence"] = SampleSums(entry["count"], *totals_and_spreads)
        if entry := header.get("running"):
            fields["running"] = UnfinishedChains(
                range(*entry["units"]), entry["time"], part("running", entry)
            )
        if entry := header.get("longer"):
            fields["longer"] = cls.from_stored(entry, unprefixed("longer_", arrays))
        return dataclasses.replace(sums, **fields)

    def save(self, path: PathLike) -> None:
        """Write the sums to a versioned file, which is replaced atomically."""
        save_archive(path, KIND, VERSION, *self.to_stored())

    @classmethod
    def load(cls, path: PathLike) -> "RunningSums":
        """Read the sums from a file that `save` wrote, in this or an earlier release."""
        with file_bytes(path) as content, reporting_damage():
            return cls.from_stored(*load_archive(content, KIND, VERSION))


@np.errstate(invalid="ignore", over="ignore")
def pooled(totals: np.ndarray, count: int) -> np.ndarray:
    """Merge the groups on the first axis into `count`: group g goes into group g mod `count`."""
    return totals.reshape(len(totals) // count, count, *totals.shape[1:]).sum(axis=0)


def _named_by_position(names: Values, **parts: Values | None) -> Values:
    """Flatten `parts` into one dict with the keys "PART_k", for the k-th of `names`.

    Empty parts are skipped. Positions are used since a user's name need not be a valid file name.
    """
    return {
        f"{part}_{k}": values[name]
        for part, values in parts.items()
        if values
        for k, name in enumerate(names)
    }
