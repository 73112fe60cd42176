"""Ready-made graphs."""

from jaxloop.graphs.lattices import chain, complete, cubic, honeycomb, square, triangular
from jaxloop.graphs.random import erdos_renyi, random_regular

__all__ = [
    "chain",
    "complete",
    "cubic",
    "erdos_renyi",
    "honeycomb",
    "random_regular",
    "square",
    "triangular",
]
