"""libDAI's factor graph format, in which the first variable of a table runs fastest."""

import numpy as np

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.io.formats.factors import Factor, check_arity, check_states, factors_of
from jaxloop.io.options import ReadOptions
from jaxloop.io.tables.cells import Tokens, check_limit
from jaxloop.model import Ising


def parse_fg(tokens: Tokens, options: ReadOptions) -> tuple[list[Factor], list[int]]:
    """Parse a libDAI .fg file, and return its factors and the sorted labels of its variables.

    The factors' scopes are indices into those labels.
    """
    scopes: list[list[int]] = []
    positions: dict[tuple[int, int], int] = {}
    for number in range(tokens.integer("the number of factors", options.max_terms)):
        what = f"factor {number}"
        size = tokens.integer(f"the size of {what}")
        check_arity(size, number, tokens.line)
        scopes.append([tokens.integer(f"a variable of {what}") for _ in range(size)])
        for label in scopes[-1]:
            check_states(tokens.integer(f"a number of states of {what}"), label, tokens.line)
        for _ in range(tokens.integer(f"the number of entries of {what}")):
            index = tokens.integer(f"an index of {what}")
            if index >= 2**size or (number, index) in positions:
                raise InputError(
                    f"Line {tokens.line}: entry {index} of {what} is repeated or out of range."
                )
            positions[number, index] = tokens.take(1, f"the table of {what}")[0]
    tokens.finish()
    labels = sorted({label for scope in scopes for label in scope})
    check_limit(len(labels), options.max_spins, "the number of variables", tokens.line)
    spin_of = {label: spin for spin, label in enumerate(labels)}
    tables = np.zeros((len(scopes), 4))
    places = np.array(list(positions), int).reshape(-1, 2)
    tables[places[:, 0], places[:, 1]] = tokens.numbers(list(positions.values()), options.decimal)
    factors = [
        Factor(
            tuple(spin_of[label] for label in scope),
            table[: 2 ** len(scope)].reshape((2,) * len(scope)).T.ravel(),
        )
        for scope, table in zip(scopes, tables, strict=True)
    ]
    return factors, labels


def format_fg(model: Ising, graph: Graph, labels: list[int]) -> str:
    """Format a model at beta = 1 as a libDAI .fg file, whose variables are numbered by `labels`."""
    blocks = [str(graph.n_spins + graph.n_edges)]
    for scope, table in factors_of(model, graph):
        # A pair's table is symmetric, so the order of its variables does not matter.
        lines = [str(len(scope)), " ".join(str(labels[spin]) for spin in scope)]
        lines += [" ".join("2" * len(scope)), str(len(table))]
        blocks.append("\n".join(lines + [f"{k} {x!r}" for k, x in enumerate(table.tolist())]))
    return "\n\n".join(blocks) + "\n"
