"""The tutorials; the figures and the demo, in their quick modes."""

import importlib
import json
import re
import subprocess

import pytest

from tests.support import ROOT, slow, slow_in_ci

pyplot = pytest.importorskip("matplotlib.pyplot")

EXPERIMENTS = ROOT / "experiments"
FIGURES = [path.stem for path in sorted(EXPERIMENTS.glob("figures/[a-z]*.py"))]
NOTEBOOKS = sorted(EXPERIMENTS.glob("notebooks/*.ipynb"))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def code_cells(path):
    cells = json.loads(path.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize(
    "name",
    [name if name == "fig2" else pytest.param(name, marks=slow) for name in FIGURES],
)
def test_figure(name, tmp_path):
    module = importlib.import_module(f"experiments.figures.{name}")
    module.save_figure(module.draw, name, ["--quick"])
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert pyplot.gcf().axes[0].lines


@slow_in_ci
@pytest.mark.parametrize(
    "path", [pytest.param(x, id=x.stem, marks=pytest.mark.xdist_group(x.stem)) for x in NOTEBOOKS]
)
def test_a_tutorial_runs_and_draws_its_pictures(path):
    from experiments.tutorials import run_notebook

    def pictures(cells):
        return [sum("image/png" in x.get("data", ()) for x in y.get("outputs", ())) for y in cells]

    assert pictures(run_notebook(path).cells) == pictures(json.loads(path.read_text())["cells"])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_is_stored_with_its_outputs(path):
    cells = [x for x in json.loads(path.read_text())["cells"] if x["cell_type"] == "code"]
    assert [x["execution_count"] for x in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in x.get("data", ()) for x in outputs)
    assert not re.search(
        r"/tmp/|site-packages", "".join("".join(x.get("text", "")) for x in outputs)
    )


def test_the_first_cell_never_installs_by_name(monkeypatch, tmp_path):
    (cell,), commands = {code_cells(path)[0] for path in NOTEBOOKS}, []
    done = subprocess.CompletedProcess([], 0, "")
    monkeypatch.setattr("subprocess.run", lambda command, **_: commands.append(command) or done)

    def install(source):
        exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return commands[-1][-2]

    with pytest.raises(FileNotFoundError):
        install("jaxloop")
    (tmp_path / "jaxloop").mkdir()
    assert install("jaxloop") == str(tmp_path.resolve() / "jaxloop")
    assert install("https://example.org/jaxloop.git") == "git+https://example.org/jaxloop.git"
    over_ssh = "git+ssh://git@example.org/team/jaxloop.git"
    for source in ("git@example.org:team/jaxloop.git", over_ssh, over_ssh.removeprefix("git+")):
        assert install(source) == over_ssh
    assert install("git@example.org:team/jaxloop.git@v1") == f"{over_ssh}@v1"


def test_the_first_cell_shows_why_pip_failed(tmp_path, capsys):
    """A notebook shows only what Python itself prints, as `capsys` does."""
    pytest.importorskip("pip")
    cell = code_cells(NOTEBOOKS[0])[0].replace('SOURCE = ""', f"SOURCE = {str(tmp_path)!r}")
    with pytest.raises(subprocess.CalledProcessError):
        exec(cell, {})
    assert "is not installable" in capsys.readouterr().out


@slow
@pytest.mark.usefixtures("no_cache_afterwards")
def test_demo(tmp_path, capsys):
    importlib.import_module("experiments.demo").main(["--size", "7", "--samples", "4"])
    assert (tmp_path / "demo.png").exists()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    errors, averages = (row for row in rows if row[:1] == ["0.6"])
    assert float(errors[1]) > 3 * float(errors[2]) > 9 * float(errors[3])
    assert -1.4 < float(averages[1]) < -1.1
