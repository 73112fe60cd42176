"""Count the work of a compiled GPU program, from the text of its optimized HLO.

A launch is one kernel, library call or copy on the device. The host waits at each `conditional`,
and at each test of a loop whose trip count the compiler does not know, called an open loop here.
A launch moves the bytes of its result and of what it reads, with no allowance for caches.
"""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": 2}  # of the operations that work in place
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of the result. A library's workspace, which is last, does not count."""
        arrays = _ARRAY.findall(re.sub(r", s8\[\d+\]\{0\}\)$", "", self.shape))
        return sum(
            max(1, int(bits or 8) // 8) * math.prod(map(int, filter(None, sizes.split(","))))
            for bits, sizes in arrays
        )

    def called(self, *roles: str) -> list[str]:
        """Name the computations that it calls in these roles, such as "body"."""
        lists = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(lists))

    @property
    def trip_count(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None


@dataclasses.dataclass(frozen=True)
class Work:
    launches: int = 0
    waits: int = 0
    bytes: int = 0

    def __add__(self, other: "Work") -> "Work":
        return Work(*map(sum, zip(*map(dataclasses.astuple, (self, other)), strict=True)))

    def __mul__(self, count: int) -> "Work":
        return Work(*(count * x for x in dataclasses.astuple(self)))


class Module:
    """The computations of a compiled program, each a dict of its instructions by name."""

    def __init__(self, text: str) -> None:
        self.text, self.computations = text, {}
        for is_entry, name, body in re.findall(r"^(ENTRY )?%(\S+) .*\n((?:  .*\n)+)", text, re.M):
            self.computations[name] = {}
            for line in body.splitlines():
                if not (found := _INSTRUCTION.match(line)):
                    raise ValueError(f"Cannot read this line of HLO: {line[:200]}")
                own, shape, kind, operands, attributes = found.groups("")
                names = re.findall(r"%([\w.-]+)", operands)
                self.computations[name][own] = Instruction(own, shape, kind, names, attributes)
            if is_entry:
                self.entry = name

    def _instructions(self) -> Iterator[Instruction]:
        return (x for computation in self.computations.values() for x in computation.values())

    def whole(self) -> Work:
        """Count one run, with one pass of each open loop and the longest branch of each choice."""
        return self._work(self.entry, enters_open_loops=True)

    def main_pass(self) -> Work:
        """Count one pass of the open loop that moves the most bytes, less open loops within it."""
        return max((self._one_pass(x, False) for x in self._open_loops()), key=lambda x: x.bytes)

    def launches_of_a_sweep(self) -> int | None:
        """Count the launches of a sampler's sweep without its moves, if a loop runs single ones."""
        loops = (x for x in self._open_loops() if re.search(r'sweeps\)*/while"', x.attributes))
        counts = [self._one_pass(x, False).launches for x in loops]
        return min(counts, default=None)

    def _open_loops(self) -> Iterator[Instruction]:
        return (x for x in self._instructions() if x.kind == "while" and x.trip_count is None)

    def _one_pass(self, loop: Instruction, enters_open_loops: bool) -> Work:
        parts = [self._work(x, enters_open_loops) for x in loop.called("body", "condition")]
        return sum(parts, Work(waits=1))

    def _work(self, name: str, enters_open_loops: bool) -> Work:
        computation = self.computations[name]
        return sum((self.work_of(x, name, enters_open_loops) for x in computation.values()), Work())

    def work_of(self, x: Instruction, owner: str, enters_open_loops: bool) -> Work:
        """Count the work of one instruction of the computation `owner`."""
        inner = functools.partial(self._work, enters_open_loops=enters_open_loops)
        if x.kind in _NO_LAUNCH or x.kind.endswith("-done"):
            return Work()
        if x.kind == "while" and x.trip_count is not None:
            return inner(*x.called("body")) * x.trip_count
        if x.kind == "while":
            return self._one_pass(x, True) if enters_open_loops else Work(waits=1)
        if x.kind == "conditional":
            branches = x.called("branch_computations", "true_computation", "false_computation")
            return max(map(inner, branches), key=lambda x: x.launches) + Work(waits=1)
        if x.kind == "call":
            return inner(*x.called("to_apply"))
        if x.kind == "fusion":
            return Work(1, 0, self._fusion_bytes(*x.called("calls")))
        return Work(1, 0, x.size + sum(self.computations[owner][y].size for y in x.operands))

    def _fusion_bytes(self, name: str) -> int:
        """Count what a fused kernel reads and writes. No entry of an input is read twice."""
        inside, users = self.computations[name], collections.defaultdict(list)
        for x in inside.values():
            for operand in x.operands:
                users[operand].append(x)

        def read(x: Instruction) -> int:
            return min(x.size, sum(read_by(user, x) for user in users[x.name]))

        def read_by(user: Instruction, x: Instruction) -> int:
            if user.kind == "bitcast":
                return read(user) if users[user.name] else x.size
            if user.operands[0] != x.name:
                return x.size
            if user.kind in _UPDATE_OPERAND:
                return written(user) if user.kind == "scatter" else 0
            return user.size if user.kind in _READS_A_PART else x.size

        def written(x: Instruction) -> int:
            if x.kind in ("tuple", "bitcast"):
                return sum(written(inside[y]) for y in x.operands)
            is_in_place = x.kind in _UPDATE_OPERAND
            return inside[x.operands[_UPDATE_OPERAND[x.kind]]].size if is_in_place else x.size

        *_, root = inside.values()
        return written(root) + sum(read(x) for x in inside.values() if x.kind == "parameter")

    def scatter_adds(self) -> list[str]:
        """List where in the source each scatter adds floats at indices that may collide."""
        return [
            self.source_of(x)
            for x in self._instructions()
            if x.kind == "scatter"
            and re.search(r"\b(?:b?f|c)\d+\[", x.shape)
            and "unique_indices=true" not in x.attributes
            and any(
                y.kind in ("add", "subtract", "multiply")
                for y in self.computations[x.called("to_apply")[0]].values()
            )
        ]

    @functools.cached_property
    def _frames(self) -> dict[int, tuple[str, int]]:
        """Give "file:line" and the caller of each stack frame. Callers are printed one too high."""
        names = self.text.partition("FileNames\n")[2].partition("\n\n")[0]
        files = dict(re.findall(r'^(\d+) "(.*)"', names, re.M))
        places = re.findall(r"^(\d+) \{file_name_id=(\d+) \S+ line=(\d+)", self.text, re.M)
        lines = {k: f"{files[file].rpartition('/jaxloop/')[2]}:{line}" for k, file, line in places}
        frames = re.findall(r"^(\d+) \{file_location_id=(\d+) \w+=(\d+)", self.text, re.M)
        return {int(k): (lines[place], int(caller) - 1) for k, place, caller in frames}

    def source_of(self, x: Instruction) -> str:
        """Name the line of source that made an instruction, or that called the array helpers."""
        found = re.search(r"stack_frame_id=(\d+)", x.attributes)
        line, caller = self._frames.get(int(found[1]) if found else 0, ("unknown", 0))
        while line.startswith("numerics/arrays.py") and caller in self._frames:
            line, caller = self._frames[caller]
        return line
