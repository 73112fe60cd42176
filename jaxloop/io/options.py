"""What the readers of model files share."""

import dataclasses
from collections.abc import Sequence

from jaxloop.errors import InputError, check_choice, check_integer
from jaxloop.graphs.graph import MAX_SIZE
from jaxloop.io.compression import MAX_BYTES
from jaxloop.io.terms import Meaning

CONVENTIONS = {
    "physics": "E = -sum J s s - sum h s",
    "plus": "E = +sum J s s + sum h s",
}
FORMATS = ["jaxloop", "uai", "fg", "edges", "matrix"]
FORMATS += ["coo", "dimod", "bqpjson", "qubo", "orlib", "mtx"]
REPEATS = ["error", "once", "sum", "mean"]
VARTYPES = ["SPIN", "BINARY"]
SENSES = ["min", "max"]
MAX_SPINS = 10_000_000
_TERMS_PER_SPIN = 10


class Default(str):
    """The value of an option that was left out. It yields to what a file declares."""


PHYSICS, ERROR = Default("physics"), Default("error")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    convention: str = PHYSICS
    format: str | None = None
    qubo: str | None = None
    vartype: str | None = None
    problem: int | None = None
    columns: Sequence[str | int] | None = None
    key: str | None = None
    repeats: str = ERROR
    decimal: str | None = None
    encoding: str | None = None
    max_spins: int = MAX_SPINS
    max_bytes: int = MAX_BYTES

    def __post_init__(self) -> None:
        check_choice("convention", self.convention, CONVENTIONS)
        check_choice("repeats", self.repeats, REPEATS)
        check_integer("max_spins", self.max_spins, 1, MAX_SIZE)
        for name, value, choices in [
            ("format", self.format, FORMATS),
            ("qubo", self.qubo, SENSES),
            ("vartype", self.vartype, VARTYPES),
            ("decimal mark", self.decimal, [".", ","]),
        ]:
            if value is not None:
                check_choice(name, value, choices)
        if self.problem is not None:
            check_integer("problem", self.problem, 1)
        if self.columns is not None and (
            not isinstance(self.columns, list | tuple) or len(self.columns) != 3
        ):
            raise InputError(f"columns names the three columns i, j and J; got {self.columns!r}.")
        if self.qubo and (
            self.vartype == "SPIN" or (self.states_sign and self.sign_of_qubo != self.sign)
        ):
            raise InputError(
                f"qubo={self.qubo!r} sets the sign and the variables. "
                "Leave out the convention and the vartype."
            )

    @property
    def sign(self) -> int:
        """With which the numbers enter the energy."""
        return 1 if self.convention == "plus" else -1

    @property
    def sign_of_qubo(self) -> int:
        return 1 if self.qubo == "min" else -1

    @property
    def states_sign(self) -> bool:
        return not isinstance(self.convention, Default)

    def meaning(self, declared: Meaning) -> Meaning:
        """What the file declares, unless an option says otherwise."""
        if self.qubo:
            return Meaning(binary=True, sign=self.sign_of_qubo)
        return Meaning(
            binary=self.vartype == "BINARY" if self.vartype else declared.binary,
            sign=self.sign if self.states_sign else declared.sign,
        )

    def repeats_or(self, rule: str) -> str:
        """`rule` is what the format does with a pair that is listed twice."""
        return rule if isinstance(self.repeats, Default) else self.repeats

    def choose_problem(self, count: int, what: str) -> int:
        """The index of the one that is wanted."""
        if (self.problem is None and count > 1) or (self.problem or 1) > count:
            raise InputError(
                f"It holds {count} {what}. Choose one with problem= (--problem), from 1 to {count}."
            )
        return (self.problem or 1) - 1

    @property
    def max_terms(self) -> int:
        """The limit on declared edges or factors."""
        return _TERMS_PER_SPIN * max(self.max_spins, MAX_SPINS)
