"""Pictures, with matplotlib. Each draws into given axes, or into a new figure, and returns them."""

from jaxloop.plot.disorder import averages, equilibration, overlap_distribution, scaling
from jaxloop.plot.models import couplings, graph, magnetization, moments

__all__ = [
    "averages",
    "couplings",
    "equilibration",
    "graph",
    "magnetization",
    "moments",
    "overlap_distribution",
    "scaling",
]
