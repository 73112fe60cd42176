"""OR-Library's bqp files: a count of problems, each "n m" and a triangle of Q, to be maximised."""

from jaxloop.io.formats.entries import check_count, read_counts, read_entries
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import Lines
from jaxloop.io.terms import Meaning, Terms, symmetric_q_terms


def parse_orlib(lines: Lines, options: ReadOptions) -> tuple[Terms, Meaning]:
    """Parse the chosen problem of an OR-Library file, and return its terms and their meaning.

    The variables are 0/1, and x'Qx is to be maximised, so the energy is minus the terms.
    """
    (count,) = read_counts(lines[0], ["OR-Library problems"], ReadOptions())
    problems, start = [], 1
    while start < len(lines):
        size, length = read_counts(lines[start], ["variables", "entries"], options)
        body = lines[start + 1 : start + 1 + length]
        check_count(length, len(body), "entries", lines[start][0])
        problems.append((size, body))
        start += 1 + length
    check_count(max(1, count), len(problems), "OR-Library problems", lines[0][0])
    size, body = problems[options.choose_problem(count, "OR-Library problems")]
    labels = range(1, size + 1)
    entries = read_entries(body, labels, options)
    terms = Terms(entries.pairs - 1, entries.values, labels)
    return symmetric_q_terms(terms, entries.lines, options.repeats), Meaning(binary=True, sign=-1)
