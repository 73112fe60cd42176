"""Regions for a lattice: each window of a family, at every place."""

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.graph import Graph, find_edges
from jaxloop.graphs.layout import Lattice
from jaxloop.methods.clusters.regions import Cells, RegionForm, Regions, Template, pack_templates
from jaxloop.methods.clusters.shapes import Window, WindowFamily

# By the number of axes. Wide windows need only rough messages, whose derivatives are also tamer.
_SWEEPS = {2: 16, 3: 36}


def _with_margins(graph: Graph, lattice: Lattice, margin: int) -> Int[np.ndarray, "*sides"]:
    """Give the lattice's array of spins, padded by `margin` places on every side.

    Periodic axes wrap around, and open ones are padded with N, which stands for no spin.
    """
    spins = lattice.places
    for axis, is_periodic in enumerate(lattice.periodic):
        widths = [(margin, margin) if k == axis else (0, 0) for k in range(spins.ndim)]
        if is_periodic:
            spins = np.pad(spins, widths, mode="wrap")
        else:
            spins = np.pad(spins, widths, constant_values=graph.n_spins)
    return spins


def _cells(graph: Graph, lattice: Lattice, spins: np.ndarray) -> Cells:
    """Build the tables of the spin and the edges at each place of the padded lattice."""
    axes = tuple(range(spins.ndim))
    far = np.stack([np.roll(spins, -step, axes).ravel() for step in lattice.steps], axis=1)
    near = np.broadcast_to(spins.reshape(-1, 1), far.shape)
    is_inside, arc = np.maximum(near, far) < graph.n_spins, np.full(far.shape, graph.n_edges)
    edge = find_edges(graph, near[is_inside], far[is_inside])
    backwards = (graph.n_edges + 1) * (graph.edges[edge, 0] != near[is_inside])
    arc[is_inside] = np.where(edge < 0, graph.n_edges, edge + backwards)
    tables = (np.append(spins, graph.n_spins), len(lattice.steps) * np.arange(spins.size), arc)
    return Cells(*(x.ravel().astype(np.int32) for x in tables))


def _origins(lattice: Lattice, window: Window, margin: int) -> list[slice]:
    """Give the range along each axis of the padded lattice at which a window's corner is placed.

    Windows also hang over open borders. One that goes right round an axis has one place on it.
    """
    ranges = []
    for axis, length in enumerate(lattice.places.shape):
        overhang = 0 if lattice.periodic[axis] else window.places[:, axis].max()
        ranges.append(slice(margin - overhang, margin + (1 if window.is_closed[axis] else length)))
    return ranges


def window_regions(graph: Graph, lattice: Lattice, family: WindowFamily) -> Regions:
    """Build the regions of a lattice, by placing each window of the family at every place.

    Windows that hold the same cells are merged, and dropped if their counts cancel.
    """
    margin = 1 + max((int(window.places.max()) for window, _ in family.windows), default=0)
    spins = _with_margins(graph, lattice, margin)
    numbers = np.arange(spins.size).reshape(spins.shape)
    # Windows that a border cuts to the same cells have the same sum of hashes, and are merged.
    hashes = np.random.default_rng(0).integers(1, 2**52, spins.size)
    hashes[spins.ravel() == graph.n_spins] = 0
    templates, rows = [], [np.zeros((0, 3), np.int64)]
    for kind, (window, _) in enumerate(family.windows):
        cells = np.ravel_multi_index(tuple(window.places.T), spins.shape)
        origins = numbers[tuple(_origins(lattice, window, margin))].ravel()
        contents = sum(hashes[origins + cell] for cell in cells)
        templates.append(Template(cells, window.links))
        rows.append(np.stack([origins, np.full_like(origins, kind), contents], 1)[contents > 0])
    origin, kind, contents = np.concatenate(rows).T
    _, first, group = np.unique(contents, return_index=True, return_inverse=True)
    count = np.bincount(group, np.array([count for _, count in family.windows])[kind], len(first))
    # Neighbours go together, so that their counts cancel before rounding piles up.
    kept = np.flatnonzero(count)
    kept = kept[np.lexsort((kind[first[kept]], origin[first[kept]]))]
    offsets = sorted({int(b - a) for template in templates for a, b, _ in template.links} or {1})
    n_steps = max((len(template.cells) for template in templates), default=1)
    return Regions(
        RegionForm(tuple(offsets), _SWEEPS[spins.ndim]),
        graph.edges.T,
        _cells(graph, lattice, spins),
        *pack_templates(templates, offsets, len(templates), n_steps),
        kind[first[kept]].astype(np.int32),
        origin[first[kept]].astype(np.int32),
        count[kept].astype(np.float32),
    )
