"""Hooks of the site: the README and the notebooks as pages, and equations as MathML."""

import html
import re
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOK_LINK = re.compile(r"\]\((?:\.\./)*experiments/notebooks/(\w+)\.ipynb")
# What pymdownx.arithmatex leaves: \(...\) in a span, or \[...\] in a div.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# As identifiers, these would touch their neighbours.
FUNCTION = re.compile(r"<mi>(ln|log|exp|sinh?|cosh?|tanh?)</mi>")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    added = {"index.md": readme.replace("](docs/", "](")}
    for path in sorted(ROOT.glob("experiments/notebooks/*.ipynb")):
        added |= _tutorial_files(path)
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files


def _tutorial_files(path: Path) -> dict[str, Any]:
    """Turn a notebook into a page with its stored outputs, its pictures, and a file to download."""
    notebook = nbformat.read(path, as_version=4)
    del notebook.cells[0]  # it installs jaxloop on Colab
    text, extra = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    text = re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", text).replace("](../../docs/", "](../")
    title, _, rest = text.strip().partition("\n")
    page = (
        f"{title}\n\n[Download this notebook]({path.name}) to [run it yourself](index.md).\n{rest}"
    )
    files = {f"{path.stem}.md": page, path.name: path.read_bytes(), **extra["outputs"]}
    return {f"tutorials/{name}": content for name, content in files.items()}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point the links to notebooks at their pages."""
    folder = "../" * page.file.src_uri.count("/") + "tutorials"
    return NOTEBOOK_LINK.sub(rf"]({folder}/\1.md", markdown)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:  # the converter passes unknown commands through
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}")
        return FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    return EQUATION.sub(typeset, content)
