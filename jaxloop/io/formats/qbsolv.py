"""qbsolv's .qubo files: "p qubo topology maxNodes nNodes nCouplers", and each term once."""

import re

import numpy as np

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.io.formats.entries import check_count, read_counts, read_entries, terms_from_entries
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import Lines, split_c_comments, to_numbers
from jaxloop.io.tables.skipped import warn_about_constants
from jaxloop.io.terms import Meaning, Terms, binary_terms, settle_repeats
from jaxloop.model import Ising

PROGRAM_LINE = re.compile(r'[\s"]*p[\s,;"]+qubo[\s,;"]+[^\s,;"]+([\s,;"].*)', re.IGNORECASE)
# The format has no constant term, so the offset goes into a comment, which other readers skip.
_OFFSET = "c jaxloop offset "


def parse_qubo(lines: Lines, options: ReadOptions) -> tuple[Terms, Meaning]:
    """Parse a qbsolv .qubo file, and return its terms and their meaning: 0/1 and minimised."""
    lines, comments = split_c_comments(lines)
    program = PROGRAM_LINE.match(lines[0][1]) if lines else None
    if program is None:
        raise InputError("A .qubo file starts with 'p qubo topology maxNodes nNodes nCouplers'.")
    line = lines[0][0]
    size, nodes, couplers = read_counts(
        (line, program[1]), ["places", "nodes", "couplers"], options
    )
    entries = read_entries(lines[1:], range(size), options)
    terms = terms_from_entries(entries, options)
    check_count(nodes, int(terms.is_linear.sum()), "nodes", line)
    check_count(couplers, int((~terms.is_linear).sum()), "couplers", line)
    ours = {k: text.removeprefix(_OFFSET) for k, text in comments if text.startswith(_OFFSET)}
    offset = to_numbers([x.strip(" ,;") for x in ours.values()], [*ours], options.decimal).sum()
    warn_about_constants((k, text) for k, text in comments if k not in ours)
    terms = settle_repeats(terms._replace(offset=float(offset)), entries.lines, options.repeats)
    return terms, Meaning(binary=True, sign=1)


def format_qubo(model: Ising, graph: Graph, labels: list[int]) -> str:
    """Format a model's energy in 0/1 variables as a qbsolv .qubo file.

    `labels` number the variables. They must ascend, so that each coupler has i < j.
    """
    linear, quadratic, offset = binary_terms(model, graph)
    pairs = [(k, k) for k in range(graph.n_spins)] + np.sort(graph.edges, axis=1).tolist()
    values = np.concatenate([linear, quadratic]).tolist()
    lines = [f"{_OFFSET}{offset!r}"] if offset else []
    lines.append(f"p qubo 0 {labels[-1] + 1} {graph.n_spins} {graph.n_edges}")
    lines += [f"{labels[i]} {labels[j]} {x!r}" for (i, j), x in zip(pairs, values, strict=True)]
    return "\n".join(lines) + "\n"
