"""The windows that fit a width on a lattice, and how often each counts."""

import collections
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxloop.graphs.bandwidth import bandwidth, reduce_bandwidth
from jaxloop.graphs.layout import Lattice

Sides = tuple[int, ...]


class Window(NamedTuple):
    """The shape of a region on a lattice: its places and the links between them."""

    places: Int[np.ndarray, "n axes"]  # from its corner, in the order of their elimination
    links: Int[np.ndarray, "L 3"]  # two positions in `places`, and the lattice's step between them
    is_closed: tuple[bool, ...]  # whether it goes right round each axis


class WindowFamily(NamedTuple):
    """The window shapes for one width, each with its count in the inclusion and exclusion."""

    windows: list[tuple[Window, float]]  # each at every place of the lattice, with this count
    reach: int  # about the length of the shortest loop that none holds, winding ones aside


def _window(lattice: Lattice, places: np.ndarray, is_closed: tuple[bool, ...]) -> Window:
    """Build the window on these places, in this order, with the lattice's links among them."""
    position = {place: k for k, place in enumerate(map(tuple, places.tolist()))}
    targets = places[:, None] + lattice.steps
    targets = np.where(is_closed, targets % lattice.places.shape, targets).tolist()
    links = [
        (first, position[tuple(target)], step)
        for first, row in enumerate(targets)
        for step, target in enumerate(row)
        if position.get(tuple(target), -1) > first
    ]
    return Window(places, np.array(links, int).reshape(-1, 3), is_closed)


def _diamond(lattice: Lattice, length: int, breadth: int) -> Window:
    """Build a window that is a rectangle along the diagonals of a square lattice.

    At equal width it has twice the spins of an upright square.
    """
    u, v = np.indices((length, breadth)).reshape(2, -1)
    places = np.stack([u + v, u - v], axis=1)[(u + v) % 2 == 0] // 2
    return _window(lattice, places - places.min(axis=0), (False, False))


def _diamonds(lattice: Lattice, width: int) -> WindowFamily:
    """Build the family of diagonal windows of this width on a square lattice, with their counts.

    Those on the black and those on the white sites each cover the lattice, and so count half.
    """
    large, small = 2 * width - 1, 2 * width - 3
    whole, across = _diamond(lattice, large, large), _diamond(lattice, small, large)
    along = _window(lattice, across.places * [1, -1] + [0, across.places[:, 1].max()], (False,) * 2)
    core = _diamond(lattice, small, small)
    return WindowFamily([(whole, 0.5), (across, -0.5), (along, -0.5), (core, 0.5)], 4 * width - 4)


def _orders(lattice: Lattice, places: np.ndarray, is_closed: tuple[bool, ...]) -> list[np.ndarray]:
    """List candidate elimination orders of a box, each as the position of every place.

    Those that go row by row, which is fast, come first, and then those along a diagonal.
    """
    axes = np.lexsort((is_closed, -places.max(axis=0)))[::-1]
    # A ring that is walked both ways at once has no long edge.
    both_ways = np.minimum(2 * places, 2 * (lattice.places.shape - places) - 1)
    folded = np.where(is_closed, both_ways, places)
    flips = list(itertools.product((1, -1), repeat=len(axes)))
    keys = [(x * flip).T[axes] for x in (places, folded) for flip in flips]
    keys += [places.T[list(order)] for order in itertools.permutations(axes)]
    keys += [np.vstack([key, key.sum(axis=0)]) for key in keys]
    return [np.argsort(np.lexsort(key)) for key in keys]


def _box(lattice: Lattice, sides: Sides, width: int) -> Window | None:
    """Build the box window with these sides in an order of bandwidth at most `width`, or give None.

    A side as long as a period of the lattice is closed into a ring.
    """
    is_closed = tuple((np.where(lattice.periodic, lattice.places.shape, 0) == sides).tolist())
    places = np.indices(sides).reshape(len(sides), -1).T
    pairs = _window(lattice, places, is_closed).links[:, :2]
    orders = _orders(lattice, places, is_closed)
    improved = (reduce_bandwidth(pairs, position, width) for position in orders[::-4])
    for position in itertools.chain(orders, improved):
        if bandwidth(pairs, position) <= width:
            return _window(lattice, places[np.argsort(position)], is_closed)
    return None


def _boxes(lattice: Lattice, width: int) -> WindowFamily:
    """Build the family of box windows that fit this width, with their counts.

    It takes the largest cube that fits, and all boxes that fit with sides up to one longer. A short
    period may be closed into a ring.
    """
    lengths, n_axes = np.array(lattice.places.shape), lattice.places.ndim
    side = 1
    while side < width and _box(lattice, tuple(np.minimum(side + 1, lengths).tolist()), width):
        side += 1
    longest = np.where(lattice.periodic & (lengths <= side + 2), lengths, side + 1)
    units = np.eye(n_axes, dtype=int)
    fitting: dict[Sides, Window] = {}
    for sides in itertools.product(*(range(1, n + 1) for n in np.minimum(longest, lengths))):
        smaller = (tuple(x) for x in sides - units if x.all())
        if all(x in fitting for x in smaller) and (box := _box(lattice, sides, width)):
            fitting[sides] = box
    corners = np.array(list(itertools.product((0, 1), repeat=n_axes)))
    signs = (-1) ** corners.sum(axis=1)
    counts: dict[Sides, int] = collections.Counter()
    for sides, box in fitting.items():
        # Inclusion and exclusion among the shapes, then among the places of one shape.
        weight = signs @ [tuple(x) in fitting for x in sides + corners]
        for corner, sign in zip(corners, signs, strict=True):
            if (sides - corner).all() and not (corner & box.is_closed).any():
                counts[tuple(sides - corner)] += weight * sign
    return WindowFamily([(fitting[x], count) for x, count in counts.items() if count], 2 * side + 4)


def windows_within(lattice: Lattice, width: int) -> WindowFamily:
    """Choose the windows of at most this elimination width for a lattice, with their counts.

    They are diamonds on a square lattice, unless a period is short, and otherwise boxes. Width 1
    has none.
    """
    if width == 1:
        return WindowFamily([], 0)
    is_square = lattice.places.ndim == 2 and len(lattice.steps) == 4
    can_close = (np.array(lattice.places.shape)[list(lattice.periodic)] <= width).any()
    if is_square and width > 2 and not can_close:
        return _diamonds(lattice, width)
    return _boxes(lattice, width)


def shortest_open_period(lattice: Lattice, family: WindowFamily) -> float:
    """Give the length of the shortest loop round a periodic axis that no window holds, or inf."""
    closed = np.any([window.is_closed for window, _ in family.windows] or False, axis=0)
    return np.where(lattice.periodic & ~closed, lattice.places.shape, np.inf).min()
