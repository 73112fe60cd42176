"""The examples of the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import main
from jaxloop.methods.built_in import METHODS, BlockMethod, named_method
from jaxloop.methods.route import RULES
from tests.support import (
    ROOT,
    assert_same,
    close,
    enumerate_model,
    optimized,
    random_model,
    slow,
    tolerate_flags,
)

pytest.importorskip("matplotlib")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += [ROOT / "docs/how-to/hysteresis.md", ROOT / "docs/tutorials/index.md"]
LONG_PAGES = ("README", "chains", "cli", "fitting", "methods", "planar", "sampling", "transitions")
LONG_PAGES += ("studies", "hysteresis")


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.stem, marks=optimized if x.stem in LONG_PAGES else ()) for x in PAGES],
)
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


HOW_TOS = [
    ("nishimori", lambda x: abs(x["found"].critical - 0.1092) < 0.001),
    ("stiffness", lambda x: abs(x["thetas"][1] + 0.279) < 0.02),
    ("random_field", lambda x: abs(x["found"].critical / 2.27 - 1) < 0.02),
    ("bethe_glass", lambda x: np.allclose(list(x["found"].values()), [1.519, 0.735], 0.01)),
    ("ageing", lambda x: (np.diff(x["large"], axis=0) > 0).all() and x["large"].min() > 0),
    ("spikes", lambda x: x["predicted"][x["test"] == 1].mean() > 0.04),
    ("distance", lambda x: abs(x["length"] - 80) < 10),
]


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("name", "is_right"),
    [
        pytest.param(*x, id=x[0], marks=[tolerate_flags] * (x[0] in ("spikes", "distance")))
        for x in HOW_TOS
    ],
)
def test_a_how_to_finds_the_known_answer(name, is_right, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = (ROOT / "docs" / "how-to" / f"{name}.md").read_text(), {}
    (code,) = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    exec(code, namespace)
    assert is_right(namespace)
    assert (tmp_path / f"{name}.png").exists()


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "line",
    [x for page in PAGES for x in re.findall(r"^```console\n(.*)\n```", page.read_text(), re.M)],
)
def test_a_long_command(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*shlex.split(line)[1:], "--no-cache"]) == 0


@slow
@tolerate_flags
@pytest.mark.usefixtures("float32")
def test_the_slurm_job_in_one_process(tmp_path, monkeypatch):
    """tests/disorder/test_devices.py joins several processes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    (line,) = re.findall(r"^srun jaxloop (.*)", (ROOT / "docs/devices.md").read_text(), re.M)
    assert main([*shlex.split(line), "-n", "8", "--no-cache"]) == 0
    assert jl.Averages.load("run.npz").n_samples == 8


def test_each_block_is_of_a_kind_that_a_test_runs():
    """`text` is output. Only one page has `py` blocks, which are files, and one has `bash`."""
    elsewhere = {"architecture": {"py"}, "devices": {"bash"}}
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        kinds = set(re.findall(r"^ *```(\w*)", page.read_text(), re.M)[::2]) - {"text"}
        if page in PAGES:
            assert kinds <= {"python", "sh", "console", *elsewhere.get(page.stem, ())}, page
        else:
            assert kinds == ({"python"} if page.stem in [x[0] for x in HOW_TOS] else set()), page


def test_each_term_of_the_glossary_is_linked():
    texts = [x.read_text() for x in (*PAGES, *ROOT.glob("experiments/notebooks/*.ipynb"))]
    linked = set(re.findall(r"glossary\.md#([\w-]+)", " ".join(texts)))
    terms = re.findall(r"^## (.*)", (ROOT / "docs/glossary.md").read_text(), re.M)
    assert linked == {term.lower().replace(" ", "-") for term in terms}


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text() for page in PAGES)
    modules = [jl, jl.graphs, jl.loops, jl.ensembles, jl.closed_forms, jl.interop, jl.plot]
    names = {name for module in modules for name in module.__all__}
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []


@pytest.fixture
def examples_of_extensions():
    """The names that the files of docs/architecture.md define. They leave the tables as found."""
    page, names, rules = (ROOT / "docs" / "architecture.md").read_text(), {}, list(RULES)
    with mock.patch.dict(METHODS):
        for block in re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
            exec(block, names)
        yield names
    RULES[:] = rules


def test_the_example_of_a_new_method(examples_of_extensions):
    model = random_model(jl.Graph(5, [(0, 3), (4, 1)]))
    solution, exact = jl.solve(model, 2.0), enumerate_model(model, 2.0)
    assert solution.method.name == "dimers"
    assert_same(solution, exact)
    close(jl.susceptibility(model, 2.0), exact.susceptibility)
    assert jl.solve(random_model(jl.graphs.chain(3))).method == jl.SpanningTree()
    with pytest.raises(jl.InputError, match="share no spin"):
        jl.solve(random_model(jl.graphs.chain(3)), 1.0, "dimers")
    with pytest.raises(ValueError, match="'dimers', which is taken"):
        named_method(type("Other", (BlockMethod,), {"name": "dimers"}))


def test_the_example_of_a_new_average(examples_of_extensions):
    ensemble = jl.Ensemble(jl.graphs.chain(10), 1.0, jl.ensembles.Gaussian())
    result = examples_of_extensions["field_strength"](ensemble, [1.0, 2.0], 500)
    assert (abs(result.mean["strength"] - [1, 4]) < 4 * result.error["strength"]).all()
