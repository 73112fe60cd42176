"""Edge lists: lines "i j J", where "i i h" is a field."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, first_repeat, pair_keys, spin_names
from jaxloop.io.cells import Row, check_limit, to_numbers
from jaxloop.io.files import format_csv, from_text_cell
from jaxloop.io.options import ReadOptions
from jaxloop.model import Ising, merge_terms
from jaxloop.text.values import shown, to_integer, to_number

_MAX_HEADER_ROWS = 20
_DAMAGED_VALUE = re.compile(r"[-+]?(nan|inf|infinity|n/?a|null|none|[#(\d].*)", re.IGNORECASE)
_VALUE_NAME = re.compile(r"J|(?i:j_?ij|w|weight|coupling|value|strength)")


def parse_edge_list(rows: list[Row], options: ReadOptions) -> Ising:
    declared, body = _split_header(rows, options)
    for line, cells in body:
        if len(cells) != 3 or not all(cells):
            raise InputError(
                f"Line {line} has {sum(map(bool, cells))} of the 3 values 'i j J'. The file is "
                "truncated or no edge list; format= (--format) names another format."
            )
    lines = [row.line for row in body]
    values = to_numbers([row.cells[2] for row in body], lines, options.decimal)
    labels, pairs = _number_spins(body, declared, options)
    is_field = pairs[:, 0] == pairs[:, 1]
    if len(declared) == 2 and declared[1] not in (len(body), int((~is_field).sum())):
        raise InputError(
            f"The header declares {declared[1]} edges, but {len(body)} follow, up to line "
            f"{rows[-1].line}. The file is truncated, or its header is wrong."
        )
    pairs, values = _settle_repeats(pairs, values, lines, labels, options.repeats)
    return model_from_terms(pairs, options.sign * values, labels)


def model_from_terms(
    pairs: Int[np.ndarray, "P 2"], values: Float[np.ndarray, " P"], labels: Sequence[Hashable]
) -> Ising:
    """A pair (i, i) is a field."""
    is_field = pairs[:, 0] == pairs[:, 1]
    h = np.bincount(pairs[is_field, 0], values[is_field], len(labels))
    return Ising(Graph(len(labels), pairs[~is_field], labels), values[~is_field], h)


def _split_header(rows: list[Row], options: ReadOptions) -> tuple[list[int], list[Row]]:
    """The counts of a line "n" or "n m", and the rows after that line, titles and column names."""
    declared: list[int] = []
    order = [0, 1, 2]
    for start, (line, cells) in enumerate(rows):
        counts = [to_integer(cell) for cell in cells]
        if not declared and len(cells) <= 2 and all(n is not None and n >= 0 for n in counts):
            declared = [n for n in counts if n is not None]
            check_limit(declared[0], options.max_spins, "the number of spins", line)
            check_limit(declared[-1], options.max_terms, "the number of edges", line)
        elif start == _MAX_HEADER_ROWS or _is_edge(rows, start):
            width, body = max(order) + 1, rows[start:]
            if order != [0, 1, 2]:
                body = [
                    Row(k, [row[c] for c in order] if len(row) == width else row[1:])
                    for k, row in body
                ]
            return declared, body
        else:
            order = _column_order(cells)
    if declared[1:] != [0] or len(rows) > 1:
        raise InputError(
            f"No line 'i j J' up to line {rows[-1].line}, and no other known format. "
            "A model is a UAI or .fg file, an edge list, a matrix, or a jaxloop file."
        )
    return declared, []


def _is_edge(rows: list[Row], index: int) -> bool:
    """A damaged first edge must not pass for a title."""
    cells = rows[index].cells
    if to_number(cells[0]) is not None:
        return True
    if len(cells) == 3 and (to_number(cells[2]) is not None or _DAMAGED_VALUE.fullmatch(cells[2])):
        return True
    later = (row.cells[:2] for row in rows[index + 1 :] if to_number(row.cells[-1]) is not None)
    named = to_number(rows[-1].cells[0]) is None
    return named and len(cells) > 1 and any(name in cells[:2] for pair in later for name in pair)


def _column_order(names: list[str]) -> list[int]:
    """Where a header puts i, j and J. A data frame's index comes first, without a name."""
    columns = list(range(len(names) == 4 and not names[0], len(names)))
    if len(columns) != 3:
        return [0, 1, 2]
    values = [k for k in columns if _VALUE_NAME.fullmatch(names[k])]
    value = values[-1] if values else columns[-1]
    return [*(k for k in columns if k != value), value]


def _number_spins(
    body: list[Row], declared: list[int], options: ReadOptions
) -> tuple[Sequence[Hashable], Int[np.ndarray, "P 2"]]:
    """Integer labels are sorted, and names keep the order in which they appear."""
    cells = [cell for row in body for cell in row.cells[:2]]
    label_of: dict[str, int | str] = {}
    for cell in dict.fromkeys(cells):
        number = to_integer(cell)
        if number is None and to_number(cell) is not None:
            raise InputError(
                f"Line {body[cells.index(cell) // 2].line}: {shown(cell)} is no spin. "
                "The columns are 'i j J', with whole numbers or names for i and j."
            )
        label_of[cell] = from_text_cell(cell) if number is None else number
    labels: Sequence[Hashable] = list(dict.fromkeys(label_of.values()))
    numbers = sorted(label for label in labels if isinstance(label, int))
    if len(numbers) == len(labels):
        labels = numbers
    elif numbers:
        odd = next(cell for cell, label in label_of.items() if isinstance(label, str))
        raise InputError(
            f"Line {body[cells.index(odd) // 2].line}: {shown(odd)} is a name, but other spins "
            "are numbers. Use only numbers or only names."
        )
    if declared and declared[0] != len(labels):
        # Spins that no line mentions: "n m" headers count from 1, unless a 0 says otherwise.
        first = int(0 not in numbers[:1] and (len(declared) == 2 or declared[0] in numbers[-1:]))
        labels = range(first, first + declared[0])
        outside = next(
            (
                cell
                for cell, label in label_of.items()
                if not isinstance(label, int) or label not in labels
            ),
            None,
        )
        if outside is not None:
            raise InputError(
                f"Line {body[cells.index(outside) // 2].line}: spin {shown(outside)} does not "
                f"fit the header, which declares {declared[0]} spins. Correct or remove the header."
            )
    if body:
        check_limit(len(labels), options.max_spins, "the number of spins", body[-1].line)
    index = {label: spin for spin, label in enumerate(labels)}
    spin_of = {cell: index[label] for cell, label in label_of.items()}
    return labels, np.array([spin_of[cell] for cell in cells], np.int64).reshape(-1, 2)


def _settle_repeats(
    pairs: np.ndarray,
    values: np.ndarray,
    lines: list[int],
    labels: Sequence[Hashable],
    repeats: str,
) -> tuple[np.ndarray, np.ndarray]:
    keys = pair_keys(pairs, len(labels))
    repeat = first_repeat(keys)
    if repeat is None:
        return pairs, values
    if repeats == "sum":
        return merge_terms(pairs, values, len(labels))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    differs = np.flatnonzero(values != values[first[group]])
    if repeats == "once" and not differs.size:
        return pairs[np.sort(first)], values[np.sort(first)]
    if repeats == "once":
        repeat = (first[group[differs[0]]], differs[0])
    a, b = (labels[spin] for spin in pairs[repeat[1]])
    how = "twice" if pairs[repeat[0], 0] == pairs[repeat[1], 0] else "in both directions"
    raise InputError(
        f"Lines {lines[repeat[0]]} and {lines[repeat[1]]} list the pair ({a}, {b}) {how}. Pass "
        "repeats='sum' (--repeats sum) to add the values, or repeats='once' if equal values "
        "describe one coupling."
    )


def format_edge_list(model: Ising, graph: Graph, sign: int, delimiter: str) -> str:
    """Every spin gets a field line, so that lone spins are kept; the header exposes truncation."""
    names = spin_names(graph)
    pairs = [(spin, spin) for spin in range(graph.n_spins)] + graph.edges.tolist()
    values = sign * np.concatenate([np.asarray(model.h, float), np.asarray(model.J, float)])
    rows = ((names[i], names[j], x) for (i, j), x in zip(pairs, values.tolist(), strict=True))
    return format_csv([(graph.n_spins, len(pairs)), *rows], delimiter)
