"""The jaxloop model format, which keeps batches, stacks, labels, offsets and clamps."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.io.archive import load_archive, reporting_damage, save_archive
from jaxloop.model import Ising
from jaxloop.paths import PathLike

KIND, VERSION = "jaxloop model", 1


def _check_label(label: Hashable) -> None:
    """Raise an InputError unless the label is None, text, a number, or a nested tuple of those."""
    if isinstance(label, tuple):
        for part in label:
            _check_label(part)
    elif label is not None and not isinstance(label, str | int | float):
        raise InputError(f"The label {label!r} cannot be stored. Use text, numbers or tuples.")


def label_from_json(stored: Any) -> Any:
    """Restore a label that was read from JSON, by turning its lists back into tuples."""
    return tuple(map(label_from_json, stored)) if isinstance(stored, list) else stored


def write_native(model: Ising, path: PathLike) -> None:
    """Write a model to a file in jaxloop's own .npz format."""
    graph = model.graph
    members = graph.members if isinstance(graph, GraphStack) else [graph]
    _check_label(tuple(member.labels for member in members))
    header = {
        "stacked": isinstance(graph, GraphStack),
        "graphs": [
            {"n_spins": g.n_spins, "n_edges": g.n_edges, "labels": g.labels} for g in members
        ],
    }
    arrays = {"edges": np.concatenate([member.edges for member in members])}
    for name in ("J", "h", "offset", *(() if model.clamped is None else ("clamped",))):
        arrays[name] = np.asarray(getattr(model, name))
    save_archive(path, KIND, VERSION, header, arrays)


@reporting_damage()
def read_native(content: bytes) -> Ising:
    """Parse the bytes of a file in jaxloop's own .npz format into a model."""
    header, arrays = load_archive(content, KIND, VERSION)
    stops = np.cumsum([entry["n_edges"] for entry in header["graphs"]])
    members = [
        Graph(entry["n_spins"], edges, label_from_json(entry["labels"]))
        for entry, edges in zip(
            header["graphs"], np.split(arrays["edges"], stops[:-1]), strict=True
        )
    ]
    graph: Graph | GraphStack = members[0]
    if header["stacked"]:
        graph = GraphStack(members, arrays["h"].shape[-1], arrays["J"].shape[-1])
    return Ising(graph, arrays["J"], arrays["h"], arrays["offset"], clamped=arrays.get("clamped"))
