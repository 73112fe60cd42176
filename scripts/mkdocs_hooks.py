"""Hooks of the site: the README as its home page, the notebooks, and equations as MathML."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
# What pymdownx.arithmatex leaves: \(...\) in a span, or \[...\] in a div.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# As identifiers, these would touch their neighbours.
FUNCTION = re.compile(r"<mi>(ln|log|exp|sinh?|cosh?|tanh?)</mi>")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in sorted(ROOT.glob("experiments/notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../experiments/notebooks/", "](notebooks/")


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:  # the converter passes unknown commands through
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}")
        return FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    return EQUATION.sub(typeset, content)
