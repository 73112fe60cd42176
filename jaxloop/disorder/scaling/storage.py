"""The one file that holds the running sums of all sizes of a study."""

from typing import Any

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.scan_storage import ScanSums
from jaxloop.io.archive import load_archive, prefixed, reporting_damage, save_archive, unprefixed
from jaxloop.io.files import file_bytes
from jaxloop.paths import PathLike

KIND, VERSION = "jaxloop scaling", 3

SumsBySize = dict[int, RunningSums | ScanSums]


def save_sums(path: PathLike, by_size: SumsBySize) -> None:
    """Write the running sums of all sizes to one versioned file."""
    headers = []
    arrays: dict[str, Any] = {}
    for size, sums in by_size.items():
        header, own = sums.to_stored()
        headers.append(header)
        arrays |= prefixed(f"size{size}_", own)
    save_archive(path, KIND, VERSION, {"sizes": list(by_size), "averages": headers}, arrays)


def load_sums(path: PathLike) -> SumsBySize:
    """Read the running sums of each size from a file that `save_sums` wrote."""
    by_size: SumsBySize = {}
    with file_bytes(path) as content, reporting_damage():
        header, arrays = load_archive(content, KIND, VERSION)
        for size, own in zip(header["sizes"], header["averages"], strict=True):
            kind = ScanSums if "parameter" in own else RunningSums
            by_size[size] = kind.from_stored(own, unprefixed(f"size{size}_", arrays))
    return by_size
