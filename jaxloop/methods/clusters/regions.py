"""Regions as index tables, and their corrections to Bethe's ln Z."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.methods.clusters.band import band_log_z
from jaxloop.methods.surroundings import Messages, total_fields
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.batching import even_split
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.ising import log_2cosh, log_pair
from jaxloop.numerics.parts import Part, sum_of_parts

_FEWEST_LANES = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RegionForm:
    """The static settings that all regions share: their coupled offsets, and the sweeps of BP."""

    offsets: tuple[int, ...]  # the distances in a region's order at which spins may be coupled
    sweeps: int


class Template(NamedTuple):
    """The shape of a region: its cells in the order of their elimination, and its links."""

    cells: Int[np.ndarray, " n"]  # from its origin, or -1 for a gap
    links: Int[np.ndarray, "L 3"]  # the two positions in `cells`, and the first cell's link


class Cells(NamedTuple):
    """The spin and the links of each cell, a place at which a region's template can have a spin.

    A link leads to an arc: the edge e from its first spin, or e + E + 1 backwards.
    """

    spin: Int[Table, " cells"]  # or N
    first_link: Int[Table, " cells"]
    arc: Int[Table, " links"]  # or E


class Regions(NamedTuple):
    """The index tables of a graph's regions: each is a template at an origin, with a weight."""

    style: RegionForm
    ends: Int[Table, "2 E"]
    cells: Cells
    # For each kind of region, its template; -1 is none.
    cell: Int[Table, "kinds steps"]
    link: Int[Table, "kinds steps offsets"]
    # For each region.
    kind: Int[Table, " R"]
    origin: Int[Table, " R"]
    weight: Float[Table, " R"]  # how often it counts; those that are 0 come last


def pack_templates(
    templates: Sequence[Template], offsets: Sequence[int], n_kinds: int, n_steps: int
) -> tuple[Int[np.ndarray, "kinds steps"], Int[np.ndarray, "kinds steps offsets"]]:
    """Pack templates into two padded tables: each step's cell, and its link at each offset.

    Both hold -1 where there is none.
    """
    cell = np.full((n_kinds, n_steps), -1, np.int32)
    link = np.full((n_kinds, n_steps, len(offsets)), -1, np.int32)
    for kind, (cells, (first, second, own)) in enumerate((x.cells, x.links.T) for x in templates):
        cell[kind, : len(cells)] = cells
        link[kind, first, np.searchsorted(offsets, second - first)] = own
    return cell, link


def region_floats(regions: Regions) -> int:
    """Estimate the floats that the sum of one region and its gradient need."""
    return 3 * regions.cell.shape[1] * 2 ** regions.style.offsets[-1]


def with_room_for_regions(floats: int) -> int:
    """Raise an instance's footprint, so that an accelerator's block has room for the regions."""
    return floats * 3 // 2 if tuning().is_accelerator else floats


def _regions_at_once(regions: Regions, lanes: int) -> int:
    """Choose how many regions are summed together, so that their tables fit cache and memory."""
    limits = tuning()
    fast = max(_FEWEST_LANES, limits.window_floats // 8 >> regions.style.offsets[-1])
    memory = limits.block_floats // 2 if limits.is_accelerator else 4 * limits.block_floats
    room = min(fast, memory // region_floats(regions))
    return even_split(len(regions.weight), room // lanes)


def _group_of_regions(size: int, regions: Regions, number: Array) -> Part:
    """Give the `Part` that sums the corrections to Bethe's ln Z from one group of regions.

    The group is the one with this `number`, where each holds `size` regions.
    """
    offsets, n_edges, cells = regions.style.offsets, regions.ends.shape[1], regions.cells
    chosen = number * size + jnp.arange(size, dtype=jnp.int32)
    kind, origin, count = (
        jnp.asarray(x).at[chosen].get(mode="fill", fill_value=0)
        for x in (regions.kind, regions.origin, regions.weight)
    )
    cell, link = (jnp.moveaxis(take(x, kind), 0, -1) for x in (regions.cell, regions.link))
    at = origin + jnp.maximum(cell, 0)
    spin = jnp.where(cell < 0, cells.spin[-1], take(cells.spin, at))
    arc = take(cells.arc, take(cells.first_link, at)[:, None] + jnp.maximum(link, 0))

    def correction(of_spins: Float[Array, "steps R 2 W"], of_arcs: Array) -> Float[Array, " W"]:
        """Sum each region's exact ln Z minus its Bethe ln Z, times how often the region counts."""
        field, spin_terms = jnp.unstack(of_spins, axis=-2)
        K, near, far, edge_terms = jnp.unstack(of_arcs, axis=-2)
        # Only the messages from outside stay.
        field -= near.sum(axis=1)
        for k, offset in enumerate(offsets):
            field -= jnp.pad(far[:, k], ((offset, 0), (0, 0), (0, 0)))[: len(field)]
        exact = band_log_z(offsets, *(x.reshape(*x.shape[:-2], -1) for x in (field, K)))
        bethe = spin_terms.sum(axis=0) + edge_terms.sum(axis=(0, 1))
        return (count.astype(K.dtype)[:, None] * (exact.reshape(bethe.shape) - bethe)).sum(axis=0)

    return Part((spin, jnp.where(link < 0, n_edges, arc)), correction)


def regions_log_z(regions: Regions, B: Array, K: Array, u: Messages) -> Float[Array, " W"]:
    """Compute Bethe's ln Z in the messages `u`, plus the weighted corrections of all regions.

    A region's correction is its exact ln Z in the messages from outside, minus its Bethe ln Z.
    """
    field = jnp.pad(total_fields(regions.ends, B, u), ((0, 1), (0, 0)))
    spin_terms = log_2cosh(field)
    cavity = take(field, regions.ends) - u
    edge_terms = log_pair(K, cavity[0], cavity[1]) - take(spin_terms, regions.ends).sum(axis=0)
    log_z = spin_terms[:-1].sum(axis=0) + edge_terms.sum(axis=0)
    if not len(regions.weight):
        return log_z
    of_arcs = jnp.stack([jnp.stack([K, *x, edge_terms], axis=1) for x in (u, u[::-1])])
    of_arcs = jnp.pad(of_arcs, ((0, 0), (0, 1), (0, 0), (0, 0))).reshape(-1, *of_arcs.shape[2:])
    size = _regions_at_once(regions, B.shape[-1])
    n_parts = (jnp.count_nonzero(regions.weight).astype(jnp.int32) + size - 1) // size
    values = (jnp.stack([field, spin_terms], axis=1), of_arcs)
    part = functools.partial(_group_of_regions, size)
    return log_z + sum_of_parts(part, regions, n_parts, values)
