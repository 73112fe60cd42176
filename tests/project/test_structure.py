"""The rules of docs/architecture.md that no linter states."""

import ast
import lzma
import pickle
import re
import tomllib

import numpy as np

import jaxloop as jl
from jaxloop.methods.base import options_of
from tests.support import DATA, ROOT, close

NAMEDTUPLE_API = {"_replace", "_fields", "_asdict"}


def underscored(name):
    return name.startswith("_") and not name.startswith("__")


def foreign_members(source):
    """Underscored names that a module imports, or reads without defining them."""
    defined, used, imported = set(NAMEDTUPLE_API), set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                used.add(name)
            case ast.ImportFrom(names=names):
                imported.update(alias.name for alias in names)
    return set(filter(underscored, (used - defined) | imported))


def test_no_module_reaches_into_another():
    assert foreign_members("from a import _b\nx._c\nself._d = y._d") == {"_b", "_c"}
    paths = [*ROOT.glob("jaxloop/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    assert {path: names for path in paths if (names := foreign_members(path.read_text()))} == {}


def test_the_manual_shows_the_layers_of_the_linter():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    page = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| \d+ \| (.*?) \|", page, re.MULTILINE)
    shown = [" | ".join(re.findall(r"`(\w+)(?:/|\.py)`", row)) for row in rows]
    assert shown == [layer for x in contracts["contracts"] for layer in x.get("layers", [])]


def test_pickles_from_before_the_modules_moved():
    """Each object is about two spins with J = 0.5, or about data with a correlation of 0.5."""
    old = pickle.loads((DATA / "objects_0.1.0.pickle").read_bytes())
    # Its MonteCarlo holds plain counts, which an average keeps, and so is not today's default.
    assert all(options_of(type(x)()) == options_of(x) for x in old["methods"])
    close(old["solution"].correlation, [np.tanh(0.5)])
    close(old["bounds"].upper, jl.log_z(old["model"]))
    close(old["comparison"].rows[0].log_z, np.log(4 * np.cosh(0.5)))
    close(old["average"].mean["energy"], -0.25 * np.tanh(0.5))
    for result in (old["fit"], jl.fit(old["moments"]), jl.fit(old["samples"])):
        close(result.model.J, [np.arctanh(0.5)], 1e-5)
    close(old["fit"].standard_errors().J, [1 / np.sqrt(8 * 0.75)], 1e-5)


def test_pickles_from_before_the_classes_were_renamed():
    """The same two spins and data, and small tori for the overlaps."""
    old = pickle.loads(lzma.decompress((DATA / "objects_before_jobs.pickle.xz").read_bytes()))
    assert old["ground_state"].energy == -0.5
    close(old["solution"].correlation, [np.tanh(0.5)])
    close(old["formula"].model.J, [np.arctanh(0.5)], 1e-5)
    close(old["fit"].standard_errors().J, [1 / np.sqrt(8 * 0.75)], 1e-5)
    close(old["check"].model_activity, [3 / 8, 2 / 8, 3 / 8], 1e-5)
    close(old["log_likelihood"].value, 0.75 * np.log(3 / 8) + 0.25 * np.log(1 / 8), 1e-5)
    close(old["average"].mean["energy"], -0.25 * np.tanh(0.5))
    assert old["overlaps"].equilibration.mean["q2"].shape == (8,)
    assert list(old["scaling"].averages) == [3, 4]
    model = jl.Ising(jl.graphs.chain(2), 0.5)
    assert old["chains"].advance(model, 2).spins.tolist() == [[-1, -1], [-1, -1], [1, 1], [1, 1]]
