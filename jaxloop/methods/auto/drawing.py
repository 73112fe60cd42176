"""The routes by which `sample` draws states from a boundary MPS."""

import numpy as np

from jaxloop.errors import InputError
from jaxloop.graphs.layout import open_grid
from jaxloop.methods.mps.boundary_mps import BoundaryMPS
from jaxloop.methods.mps.draws import DrawingContraction
from jaxloop.methods.mps.grid import upright_places
from jaxloop.methods.route import Route
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.seeds import Seed, seed_array
from jaxloop.request import Request

_SPINS = (100, 2**16)  # the sizes of lattice on which the default draws from an MPS
_WEAKEST_COUPLING = 0.35  # the RMS of K. On a warmer lattice, chains forget their state at once
_BOND_DIMS, _MOST_BOND_ENTRIES = (16, 32, 64), 2**24


def contracted_draws(
    request: Request, method: BoundaryMPS, count: int, seed: Seed, by_columns: bool = False
) -> Route:
    """Give the route that draws `count` states of each instance from the MPS of `method`."""
    if len(upright_places(request.single_graph)) < 2:
        raise InputError("'mps' needs at least two spins to draw states. Use method='mc'.")
    kernel = DrawingContraction(method.bond_dim, method.bond_dim, method.tol, count, by_columns)
    return Route(method, kernel, constants=seed_array(seed))


def default_draws(request: Request, count: int, seed: Seed) -> list[Route]:
    """List the routes that the default tries before Monte Carlo: none but on a cold open lattice.

    They take rows and columns in turn, since a domain wall can defeat one direction. They work in
    float64, since a boundary loses each phase that falls below its rounding on the way.
    """
    graph, J, beta = request.single_graph, request.J, request.beta
    if not request.is_concrete or is_traced(seed):
        return []  # under jit, every route would be compiled, and none could change to float64
    if not _SPINS[0] <= graph.n_spins <= _SPINS[1] or open_grid(graph) is None:
        return []
    if np.asarray(beta).max() * np.sqrt(np.mean(np.square(J))) < _WEAKEST_COUPLING:
        return []
    bond_dims = [x for x in _BOND_DIMS if graph.n_spins * x**2 <= _MOST_BOND_ENTRIES]
    routes = [
        contracted_draws(request, BoundaryMPS(bond_dim=x), count, seed, k % 2 == 1)
        for k, x in enumerate(bond_dims)
    ]
    return [x._replace(in_float64=request.h.dtype != np.float64) for x in routes]
