"""Planar graphs and tori, and couplings of the usual kinds."""

import itertools

import numpy as np
import scipy.spatial

import jaxloop as jl

LATTICES = {"square": (4, 5), "triangular": (4, 5), "honeycomb": (3, 3)}
BOUNDARIES = list(itertools.product([False, True], repeat=2))
KINDS = ("gaussian", "plus_minus", "nishimori", "ferromagnet", "antiferromagnet")


def triangulation(n_spins, seed=0):
    points = np.random.default_rng(seed).random((n_spins, 2))
    triangles = scipy.spatial.Delaunay(points).simplices
    sides = np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    return jl.Graph(n_spins, np.unique(np.sort(sides, axis=1), axis=0))


def diluted(graph, share, seed=0):
    is_kept = np.random.default_rng(seed).random(graph.n_edges) > share
    return jl.Graph(graph.n_spins, graph.edges[is_kept])


def shuffled(graph, seed=0):
    rng = np.random.default_rng(seed)
    edges = rng.permutation(graph.n_spins)[rng.permutation(graph.edges)]
    return jl.Graph(graph.n_spins, rng.permuted(edges, axis=1))


def couplings(kind, graph, seed=0):
    rng, size = np.random.default_rng(seed), graph.n_edges
    return {
        "gaussian": rng.normal(size=size),
        "plus_minus": rng.choice([-1.0, 1.0], size),
        "nishimori": rng.choice([-1.0, 1.0], size, p=[0.11, 0.89]),
        "ferromagnet": np.ones(size),
        "antiferromagnet": -np.ones(size),
    }[kind]


def of_all_kinds(graph, seed=0):
    return jl.Ising(graph, np.stack([couplings(kind, graph, seed) for kind in KINDS]))
