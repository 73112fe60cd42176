"""Read and write model files. The content, not the name, tells the format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxloop.errors import InputError, check_choice, warn
from jaxloop.graphs.graph import Graph, spin_names
from jaxloop.io import uai
from jaxloop.io.archive import NPY_MARK, ZIP_MARK, load_array
from jaxloop.io.cells import Row, Tokens, content_lines, split_rows
from jaxloop.io.edge_list import format_edge_list, parse_edge_list
from jaxloop.io.factors import model_from_factors
from jaxloop.io.files import PathLike, as_path, decode, reading, write_text
from jaxloop.io.libdai import format_fg, parse_fg
from jaxloop.io.matrix import is_matrix, model_from_matrix, parse_matrix
from jaxloop.io.native import read_native, write_native
from jaxloop.io.options import MAX_SPINS, ReadOptions
from jaxloop.model import Ising, check_model, single_model
from jaxloop.numerics.arrays import is_traced
from jaxloop.solution import Solution

WITHOUT_SIGN = ("edges", "matrix")
_DELIMITERS = {".txt": " ", ".edges": " ", ".dat": " ", ".csv": ",", ".tsv": "\t"}
_SUFFIXES = {".uai": "uai", ".fg": "fg"} | dict.fromkeys(_DELIMITERS, "edges")


class Opened(NamedTuple):
    model: Ising
    format: str
    evidence: Path | None = None


def read(
    path: PathLike,
    convention: str = "physics",
    *,
    format: str | None = None,
    evidence: PathLike | bool = True,
    repeats: str = "error",
    decimal: str | None = None,
    encoding: str | None = None,
    max_spins: int = MAX_SPINS,
) -> Ising:
    r"""Read a model from a UAI or libDAI file, an edge list, a matrix, or jaxloop's own format.

    Args:
        path: The file. Its content, not its name, tells the format.
        convention: For edge lists and matrices: "physics" for E = -sum J s s - sum h s, or "plus"
            for E = +sum J s s + sum h s.
        format: "uai", "fg", "edges", "matrix" or "jaxloop", where the content leaves a doubt. None
            goes by the content.
        evidence: For UAI, a file of evidence. True takes PATH.evid if it exists, and False none.
        repeats: What a pair listed twice means: it is an "error", it counts "once", or its values
            "sum".
        decimal: The decimal mark, "." or ",", for numbers such as 1,234. With None, a file that
            leaves a doubt is refused.
        encoding: The code page of a text file. None takes UTF-8 or UTF-16, or else Windows-1252.
        max_spins: The most spins that a file may declare.

    Returns:
        The model. Only jaxloop's own format can give a batch.

    Examples:
        >>> from pathlib import Path
        >>> import jaxloop as jl
        >>> _ = Path("model.txt").write_text("a b 1.0\nb c -0.5\na a 0.25\n")
        >>> model = jl.read("model.txt")
        >>> model.graph.labels, model.J.tolist(), model.h.tolist()
        (('a', 'b', 'c'), [1.0, -0.5], [0.25, 0.0, 0.0])
    """
    options = ReadOptions(
        convention=convention,
        format=format,
        repeats=repeats,
        decimal=decimal,
        encoding=encoding,
        max_spins=max_spins,
    )
    return open_model(path, options, evidence).model


def open_model(path: PathLike, options: ReadOptions, evidence: PathLike | bool = True) -> Opened:
    with reading(path) as content:
        if options.format == "jaxloop" or content.startswith(ZIP_MARK):
            opened = Opened(read_native(content), "jaxloop")
        elif content.startswith(NPY_MARK):
            opened = Opened(model_from_matrix(load_array(content), None, options), "matrix")
        else:
            text, guessed = decode(content, options.encoding)
            opened = _parse(text, options, _evidence_file(as_path(path), evidence))
            if guessed:
                warn_about_code_page(path, spin_names(opened.model.graph))
        if options.convention != "physics" and opened.format not in WITHOUT_SIGN:
            raise InputError(
                f"A {opened.format} file fixes its own signs. Leave out the convention."
            )
        if not isinstance(evidence, bool) and opened.format != "uai":
            raise InputError("Evidence files go with UAI models. Use model.clamp (--clamp).")
    return opened


def warn_about_code_page(path: PathLike, names: object) -> None:
    if not repr(names).isascii():
        warn(
            f"{path} is not UTF-8, so its names were read as Windows-1252. "
            "If they look wrong, give the encoding (--encoding)."
        )


def _evidence_file(path: Path, evidence: PathLike | bool) -> Path | None:
    if not isinstance(evidence, bool):
        return as_path(evidence)
    beside = path.with_name(path.name + ".evid")
    return beside if evidence and beside.is_file() else None


def _parse(text: str, options: ReadOptions, evidence: Path | None) -> Opened:
    lines = content_lines(text)
    kind = options.format or _factor_format(lines)
    if kind == "fg":
        return Opened(model_from_factors(*parse_fg(Tokens(lines), options), {}), kind)
    if kind == "uai":
        factors, spins = uai.parse_uai(Tokens(lines), options)
        observed = {}
        if evidence is not None:
            with reading(evidence) as content:
                if (written := decode(content, options.encoding)[0]).strip():
                    observed = uai.parse_evidence(Tokens(content_lines(written)), len(spins))
        return Opened(model_from_factors(factors, spins, observed), kind, evidence)
    rows = _without_padding(split_rows(lines))
    if kind == "matrix" or (kind is None and is_matrix(rows)):
        return Opened(parse_matrix(rows, options), "matrix")
    return Opened(parse_edge_list(rows, options), "edges")


def _factor_format(lines: list[tuple[int, str]]) -> str | None:
    """UAI starts with a keyword, and .fg with two lines of one count each."""
    starts = [Tokens([line]).cells for line in lines[:2]]
    if starts[0] and starts[0][0].upper() in uai.KEYWORDS:
        return "uai"
    counts = [len(cells) == 1 and cells[0].isdecimal() for cells in starts]
    return "fg" if counts == [True, True] else None


def _without_padding(rows: list[Row]) -> list[Row]:
    """Spreadsheets fill short rows with empty cells."""
    for _, cells in rows:
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    return rows


def write(
    model: Ising | Solution,
    path: PathLike,
    convention: str = "physics",
    *,
    format: str | None = None,
) -> None:
    """Write a model to a file, in the format that the suffix names.

    .uai and .fg give those formats; .txt, .edges, .dat, .csv and .tsv an edge list; and any other
    suffix jaxloop's own format, which alone keeps everything. A model that the format cannot hold
    is refused.

    Args:
        model: The model; or the `Solution` of one instance, for the UAI result formats .PR and
            .MAR.
        path: The file, which is replaced atomically.
        convention: For an edge list: "physics" for E = -sum J s s - sum h s, or "plus" for the
            opposite signs.
        format: "jaxloop", "uai", "fg" or "edges"; for a `Solution`, "PR" or "MAR". None goes by the
            suffix.

    Examples:
        >>> import jaxloop as jl
        >>> jl.write(jl.Ising(jl.graphs.chain(3), J=[1.0, -0.5]), "model.npz")
        >>> jl.read("model.npz").J.tolist()
        [1.0, -0.5]
    """
    suffix, sign = as_path(path).suffix.lower(), ReadOptions(convention=convention).sign
    if is_traced(model):
        raise InputError("A file cannot be written inside jit, grad or vmap.")
    if isinstance(model, Solution):
        task = (format or suffix[1:]).upper()
        check_choice("result format", task, ["PR", "MAR"])
        return write_text(path, uai.format_result(model, task))
    kind = format or _SUFFIXES.get(suffix, "jaxloop")
    check_choice("format", kind, ["jaxloop", "uai", "fg", "edges"])
    if sign < 0 and kind != "edges":
        raise InputError(f"A {kind} file fixes its own signs. Leave out the convention.")
    if kind == "jaxloop":
        return write_native(check_model(model), path)
    model, graph = single_model(model, f"The {kind} format")
    if kind == "edges":
        return write_text(path, _edge_list(model, graph, sign, _DELIMITERS.get(suffix, " ")))
    labels = [x for x in spin_names(graph) if isinstance(x, int) and x >= 0]
    if kind == "uai" or labels != sorted(labels) or len(labels) < graph.n_spins:
        labels = list(range(graph.n_spins))
    if labels != list(spin_names(graph)):
        warn(
            f"The {kind} format numbers the spins from 0 in place of their labels; .npz keeps them."
        )
    return write_text(
        path, uai.format_uai(model, graph) if kind == "uai" else format_fg(model, graph, labels)
    )


def _edge_list(model: Ising, graph: Graph, sign: int, delimiter: str) -> str:
    if model.offset != 0 or (model.clamped is not None and np.any(model.clamped)):
        raise InputError("An edge list cannot hold an offset or clamps. Write a .npz or .uai file.")
    text = format_edge_list(model, graph, sign, delimiter)
    if graph.labels is not None:
        try:
            kept = spin_names(_parse(text, ReadOptions(format="edges"), None).model.graph)
        except InputError:
            kept = ()
        if set(kept) != set(graph.labels):
            raise InputError("These labels would not survive in an edge list. Write a .npz file.")
    return text
