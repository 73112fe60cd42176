"""The one file that holds the running sums of all sizes of a study."""

from typing import Any

from jaxloop.disorder.checkpoints import Checkpoint
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.io.archive import load_archive, prefixed, reporting_damage, save_archive, unprefixed
from jaxloop.io.files import file_bytes
from jaxloop.paths import PathLike

KIND, VERSION = "jaxloop scaling", 2

SumsBySize = dict[int, RunningSums]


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
    with file_bytes(path) as content, reporting_damage():
        header, arrays = load_archive(content, KIND, VERSION)
        return {
            size: RunningSums.from_stored(own, unprefixed(f"size{size}_", arrays))
            for size, own in zip(header["sizes"], header["averages"], strict=True)
        }


class CheckpointOfSize(Checkpoint):
    """The checkpoint of one size, in a study's common file. All sizes share the dict `by_size`."""

    def __init__(self, path: PathLike, by_size: SumsBySize, size: int) -> None:
        super().__init__(path)
        self._by_size, self._size = by_size, size

    def load(self) -> RunningSums | None:
        """Give this size's sums from the shared dict, or None if it has none yet."""
        return self._by_size.get(self._size)

    def save(self, sums: RunningSums) -> None:
        """Replace this size's sums in the shared dict, and rewrite the file with all sizes."""
        self._by_size[self._size] = sums
        save_sums(self.path, self._by_size)
