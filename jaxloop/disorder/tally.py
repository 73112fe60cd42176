"""Running sums over samples, in float64, and the file that holds them."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxloop.io.archive import damage_reported, load_archive, save_archive
from jaxloop.io.files import PathLike, reading

KIND, VERSION = "jaxloop average", 1

Values = dict[str, Float[np.ndarray, "..."]]


@dataclasses.dataclass(frozen=True)
class Tally:
    """`record` holds the settings. Adding makes a new tally, so none is ever half done."""

    record: dict[str, Any]
    count: int = 0
    total: Values = dataclasses.field(default_factory=dict)
    spread: Values = dataclasses.field(default_factory=dict)  # squared deviations from the mean
    chunks: tuple[Values, ...] = ()  # the samples themselves, if they are kept

    def add(self, chunk: Values) -> "Tally":
        """The pairwise update of Chan, Golub and LeVeque. A NaN spreads, and is never left out."""
        size = len(next(iter(chunk.values())))
        total, spread = {}, {}
        with np.errstate(invalid="ignore", over="ignore"):
            for name, stored in chunk.items():
                values = stored.astype(float)
                total[name] = values.sum(axis=0)
                spread[name] = ((values - total[name] / size) ** 2).sum(axis=0)
                if self.count:
                    shift = total[name] / size - self.total[name] / self.count
                    spread[name] += self.spread[name] + shift**2 / (1 / size + 1 / self.count)
                    total[name] += self.total[name]
        chunks = (*self.chunks, chunk) if self.record["settings"]["keep_samples"] else ()
        return Tally(self.record, self.count + size, total, spread, chunks)

    def samples(self) -> Values | None:
        if not self.chunks:
            return None
        return {name: np.concatenate([chunk[name] for chunk in self.chunks]) for name in self.total}

    def save(self, path: PathLike) -> None:
        parts = {"total": self.total, "spread": self.spread, "samples": self.samples() or {}}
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
            return cls(header["record"], header["count"], part("total"), part("spread"), chunks)
