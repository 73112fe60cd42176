"""Programs written against a release keep working: the interface only grows."""

import argparse
import json
from collections import namedtuple

import pytest

import jaxloop as jl
from jaxloop.cli import info
from jaxloop.methods import METHODS
from tests.project import interface
from tests.project.interface import describe_interface, find_additions, find_breaks

RELEASED = json.loads(interface.LISTING.read_text())


def test_the_released_interface_still_holds():
    assert find_breaks(RELEASED, describe_interface()) == []


def test_additions_are_recorded():
    assert find_additions(RELEASED, describe_interface()) == [], (
        "If these are to stay public for good, run `python -m tests.project.interface`."
    )


def test_the_hooks_of_methods_are_not_listed():
    listed = {entry.split(".")[2] for entry in RELEASED if entry.startswith("jaxloop.LoopyBP.")}
    assert {"name", "log_z", "damping"} <= listed
    assert not {"route", "plan", "estimate", "lanes", "advice"} & listed


def test_removals_from_the_package_are_caught(monkeypatch):
    monkeypatch.setattr(jl.graphs, "__all__", [x for x in jl.graphs.__all__ if x != "cubic"])
    monkeypatch.delattr(jl.Fit, "bootstrap")
    monkeypatch.delattr(jl.Graph, "labels")
    monkeypatch.delitem(jl.Ising.__annotations__, "offset")
    monkeypatch.delitem(METHODS, "trw")
    monkeypatch.setattr(info, "add_arguments", lambda parser: parser.add_argument("topic"))
    assert set(find_breaks(RELEASED, describe_interface())) >= {
        "jaxloop.graphs.cubic is gone",
        "jaxloop.Fit.bootstrap is gone",
        "jaxloop.Graph.labels is gone",
        "jaxloop.Ising.offset is gone",
        "method name trw is gone",
        "$ jaxloop info: argument 0 is new and required",
    }


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        (lambda a, b=1: 0, "f: c is gone"),
        (lambda x, b=1, *, c=2: 0, "f: a is gone"),
        (lambda a, c=2, b=1: 0, "f: b has lost 'position 1'"),
        (lambda a, *, b=1, c=2: 0, "f: b has lost 'position 1'"),
        (lambda a, /, b=1, *, c=2: 0, "f: a has lost 'keyword'"),
        (lambda a, b=3, *, c=2: 0, "f: b has lost 'default 1'"),
        (lambda a, b, *, c=2: 0, "f: b has lost 'optional'"),
        (lambda a, b=1, *, c=2, d: 0, "f: d is new and required"),
        (lambda a, b=1, *, d=0, c=2: 0, None),
        (lambda a, b=1, c=2: 0, None),
        (lambda a=0, b=1, *, c=2: 0, None),
    ],
)
def test_changes_of_a_signature(changed, reason):
    before, after = (interface.describe_object("f", f) for f in (lambda a, b=1, *, c=2: 0, changed))
    if reason:
        assert reason in find_breaks(before, after)
    else:
        assert find_additions(before, after)
        assert find_breaks(before, after) == []


def test_a_tuple_cannot_grow():
    before, after = (
        interface.describe_object("T", namedtuple("T", fields, defaults=[0, 0]))
        for fields in ("a b", "a b c")
    )
    assert "T has lost 'unpacks to a, b'" in find_breaks(before, after)


def test_changes_of_a_flag():
    def command(*flags, choices="ab", **options):
        parser = argparse.ArgumentParser()
        parser.add_argument(*flags, choices=list(choices), **options)
        return interface.describe_command("c", parser)

    before = command("-k", "--kind")
    assert find_breaks(before, command("--kind")) == ["c: -k is gone"]
    assert "c: --kind is gone" in find_breaks(before, command("-k", "--sort"))
    for options, lost in [
        ({"choices": "a"}, "choice b"),
        ({"default": "a"}, "default None"),
        ({"required": True}, "optional"),
    ]:
        after = command("-k", "--kind", **options)
        assert f"c: --kind has lost '{lost}'" in find_breaks(before, after)
    assert find_breaks(before, command("-k", "--kind", "--sort", choices="abc")) == []


def test_recording_only_adds(tmp_path):
    path = tmp_path / "interface.json"
    path.write_text('{"f": ["function"]}')
    grown = {"f": ["function"], "g": ["class"]}
    interface.record_additions(path, grown)
    with pytest.raises(SystemExit, match="f is gone"):
        interface.record_additions(path, {"g": ["class"], "h": ["class"]})
    assert json.loads(path.read_text()) == grown
