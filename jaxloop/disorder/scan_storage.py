"""The running sums of all points of a scan, and the file that holds them."""

import dataclasses

from jaxloop.disorder.running_sums import Header, RunningSums
from jaxloop.disorder.sums import Values
from jaxloop.io.archive import load_archive, prefixed, reporting_damage, save_archive, unprefixed
from jaxloop.io.files import file_bytes
from jaxloop.paths import PathLike

KIND, VERSION = "jaxloop scan", 1


@dataclasses.dataclass(frozen=True)
class ScanSums:
    """The name of a scan's parameter, and the running sums at each of its values."""

    parameter: str
    by_value: dict[float, RunningSums]

    @property
    def count(self) -> int:
        """The finished samples of all points together."""
        return sum(sums.count for sums in self.by_value.values())

    def to_stored(self) -> tuple[Header, Values]:
        """Convert to the content of a file: (a header of JSON data, the arrays by name)."""
        headers = []
        arrays: Values = {}
        for k, sums in enumerate(self.by_value.values()):
            header, own = sums.to_stored()
            headers.append(header)
            arrays |= prefixed(f"point{k}_", own)
        points = {"parameter": self.parameter, "values": list(self.by_value)}
        return points | {"averages": headers}, arrays

    @classmethod
    def from_stored(cls, header: Header, arrays: Values) -> "ScanSums":
        """Rebuild the sums from the header and the arrays that `to_stored` gave."""
        points = enumerate(zip(header["values"], header["averages"], strict=True))
        return cls(
            header["parameter"],
            {
                x: RunningSums.from_stored(own, unprefixed(f"point{k}_", arrays))
                for k, (x, own) in points
            },
        )

    def save(self, path: PathLike) -> None:
        """Write the sums to a versioned file, which is replaced atomically."""
        save_archive(path, KIND, VERSION, *self.to_stored())

    @classmethod
    def load(cls, path: PathLike) -> "ScanSums":
        """Read the sums from a file that `save` wrote."""
        with file_bytes(path) as content, reporting_damage():
            return cls.from_stored(*load_archive(content, KIND, VERSION))
