"""What the readers of model files share."""

import dataclasses

from jaxloop.errors import check_choice, check_integer
from jaxloop.graphs.graph import MAX_SIZE

CONVENTIONS = {
    "physics": "E = -sum J s s - sum h s",
    "plus": "E = +sum J s s + sum h s",
}
FORMATS = ["jaxloop", "uai", "fg", "edges", "matrix"]
REPEATS = ["error", "once", "sum"]
MAX_SPINS = 10_000_000
_TERMS_PER_SPIN = 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    convention: str = "physics"
    format: str | None = None
    repeats: str = "error"
    decimal: str | None = None
    encoding: str | None = None
    max_spins: int = MAX_SPINS

    def __post_init__(self) -> None:
        check_choice("convention", self.convention, CONVENTIONS)
        check_choice("repeats", self.repeats, REPEATS)
        check_integer("max_spins", self.max_spins, 1, MAX_SIZE)
        if self.format is not None:
            check_choice("format", self.format, FORMATS)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, [".", ","])

    @property
    def sign(self) -> int:
        return -1 if self.convention == "plus" else 1

    @property
    def max_terms(self) -> int:
        """The limit on declared edges or factors."""
        return _TERMS_PER_SPIN * max(self.max_spins, MAX_SPINS)
