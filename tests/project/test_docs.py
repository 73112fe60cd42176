"""The examples of the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import shutil

import jax
import pytest

import jaxloop as jl
from jaxloop.cli import main
from tests.support import ROOT

pytest.importorskip("matplotlib")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_and_links(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for language, block in re.findall(
        r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(block, namespace)
        for line in re.findall(r"^jaxloop (.*)", block, re.MULTILINE):
            assert main([*shlex.split(line, comments=True), "--no-cache"]) == 0, line
            jax.config.update("jax_enable_x64", False)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text() for page in PAGES)
    modules = [jl, jl.graphs, jl.loops, jl.ensembles, jl.closed_forms, jl.interop, jl.plot]
    names = {name for module in modules for name in module.__all__}
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []
