"""The tree's measure, the geometry of the loops, and the loop expansions themselves."""

from jaxloop.loops.averages import tree_average, tree_probability
from jaxloop.loops.expansions import Expansion, expansion
from jaxloop.loops.geometry import (
    distance_distribution,
    distances,
    length_distribution,
    lengths,
    spanning_tree,
)
from jaxloop.loops.parts import Parts, even_odd, presence

__all__ = [
    "Expansion",
    "Parts",
    "distance_distribution",
    "distances",
    "even_odd",
    "expansion",
    "length_distribution",
    "lengths",
    "presence",
    "spanning_tree",
    "tree_average",
    "tree_probability",
]
