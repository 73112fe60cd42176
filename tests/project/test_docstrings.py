"""Each public name explains itself and is in the reference, and the examples are true."""

import doctest
import inspect
import re

import pytest

import jaxloop as jl
from tests.project.interface import (
    RETURNED,
    has_public_constructor,
    is_property,
    parameters_of,
    public_members,
    public_objects,
)
from tests.support import ROOT, optimized, slow

ENTRY_POINTS = [
    *(jl.solve, jl.log_z, jl.fit, jl.disorder_average, jl.sample, jl.compare, jl.bounds),
    *(jl.susceptibility, jl.specific_heat, jl.read, jl.write, jl.read_samples, jl.stack),
    *(jl.Ising, jl.Graph, jl.Ensemble, jl.Method),
]
NAMED = {path: value for path, value in public_objects().items() if callable(value)} | {
    f"{cls.__module__}.{cls.__name__}": cls for cls in RETURNED
}
MEMBERS = {
    f"{path}.{name}": member
    for path, cls in NAMED.items()
    if inspect.isclass(cls)
    for name, member in public_members(cls).items()
    if inspect.isfunction(member) or inspect.ismethod(member) or is_property(member)
}
DOCUMENTED = NAMED | MEMBERS


def docstring_of(value):
    """A class needs its own. A method may inherit one."""
    return (
        inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value)
    )


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    return found[1] if found else ""


def entries(text, title):
    return re.findall(r"^    \*{0,2}(\w+): \S", section(text, title), re.MULTILINE)


@pytest.mark.parametrize("path", DOCUMENTED)
def test_docstring(path):
    value = DOCUMENTED[path]
    text = docstring_of(value) or ""
    assert re.fullmatch(r"[A-Z].*\.", text.split("\n\n")[0]), "Begin with one line of its own."
    arguments, attributes = entries(text, "Args"), entries(text, "Attributes")
    if inspect.isclass(value):
        # A result is described by its attributes, and what users construct by its arguments.
        is_result = attributes and not arguments
        if has_public_constructor(value) and not is_result:
            assert arguments == list(parameters_of(value))
        members = public_members(value)
        assert set(attributes) <= set(members)
        inherited = {"name"} if issubclass(value, jl.Method) else set()
        fields = {name for name in members if f"{path}.{name}" not in MEMBERS} - inherited
        assert fields <= {*arguments, *attributes}
    elif not is_property(value):
        assert arguments == list(parameters_of(value))
        returns = inspect.signature(value).return_annotation is not None
        assert bool(section(text, "Returns")) == returns


def test_entry_points_have_examples():
    assert [x for x in ENTRY_POINTS if ">>>" not in section(docstring_of(x), "Examples")] == []


WITH_EXAMPLES = {x: path for path, x in DOCUMENTED.items() if ">>>" in (docstring_of(x) or "")}


@pytest.mark.parametrize("value", WITH_EXAMPLES, ids=WITH_EXAMPLES.get)
@pytest.mark.parametrize(
    "bits", [pytest.param(32, marks=optimized), pytest.param(64, marks=slow)], indirect=True
)
def test_examples(value, bits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    test = doctest.DocTestParser().get_doctest(docstring_of(value), names, value.__name__, None, 0)
    report = []
    failed = doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed
    assert not failed, "".join(report)


def test_the_reference_shows_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    shown = re.findall(r"^::: (\S+)", pages, re.MULTILINE)
    assert set(shown) <= set(NAMED)
    assert {NAMED[path] for path in shown} == set(NAMED.values())
