"""Formats that jaxloop does not read, so that they are refused by name and never misread."""

import re

from jaxloop.errors import InputError

_AS_NETWORK = "Load it with networkx, and use jl.interop.from_networkx"
_AS_BQM = "Load it with dimod, and use jl.interop.from_dimod"
_AS_TEXT = "Export it as CSV"
_BINARY_FORMATS = [
    (rb"DIMOD", "dimod's binary format", _AS_BQM),
    (rb"\xd0\xcf\x11\xe0", "an .xls or a protected workbook", "Save it as plain .xlsx or CSV"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is never loaded", _AS_TEXT),
    (rb"PAR1\x15|ARROW1\0", "a Parquet or Arrow table", _AS_TEXT),
    (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", _AS_TEXT),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", "Unpack it"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "packed with zstd, 7-Zip or RAR", "Unpack it"),
    (rb"%PDF-", "a PDF", _AS_TEXT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull"),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the raw file"),
]
# Each pattern is searched for at the start of each line near the top of the file.
_TEXT_FORMATS = [
    (r"<(\?xml|graphml|gexf)", "XML, such as GraphML", _AS_NETWORK),
    (r"graph\s*\[", "GML", _AS_NETWORK),
    (r"(strict\s+)?(di)?graph\b[^\n]*\{", "Graphviz DOT", _AS_NETWORK),
    (r"\*(vertices|network)\b", "a Pajek network", _AS_NETWORK),
    (r"\S+\s+\S+\s+\{('[^\n]*)?\}$", "networkx's list with attributes", _AS_NETWORK),
    (r"p[ \t]+(?!qubo)[a-z]+([ \t]+\d+){2,}\s*$", "a DIMACS problem", "Write it as lines 'i j J'"),
    (r"m(in|ax)(imi[sz]e)?\s+(obj\w*:|\[)", "an LP file", _AS_BQM),
    (r"ROWS\s+N\s", "an MPS file", "Write its objective as a matrix Q"),
    (r"[LDCQ][CBMIG][NBLDCQ]\b[^\n]*\n\s*m(in|ax)imize", "a QPLIB file", "Write it as a matrix Q"),
]
_LENGTH_INSPECTED = 8192


def _refuse(name: str, advice: str) -> None:
    """Raise an InputError that names an unsupported format and gives advice."""
    raise InputError(f"This is {name}; jaxloop does not read that. {advice}.")


def refuse_foreign_bytes(content: bytes) -> None:
    """Raise an InputError if the bytes start like a known unsupported file, such as a pickle."""
    for mark, name, advice in _BINARY_FORMATS:
        if re.match(mark, content[:_LENGTH_INSPECTED]):
            _refuse(name, advice)


def refuse_foreign_model(text: str) -> None:
    """Raise an InputError if the text looks like an unsupported model format, such as GraphML."""
    for mark, name, advice in _TEXT_FORMATS:
        if re.search(rf"^[ \t]*{mark}", text[:_LENGTH_INSPECTED], re.IGNORECASE | re.MULTILINE):
            _refuse(name, advice)
