"""Which edges are loops, how long they are, and how far apart they lie on the tree."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxloop.engine.clamps import tree_inputs
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, single_graph
from jaxloop.methods.tree.spanning_tree import SpanningTree
from jaxloop.model import Ising, check_model, single_model
from jaxloop.trees.choose import max_weight_tree
from jaxloop.trees.rooted import Rooted, common_ancestor, root_tree

TreeChoice = str | ArrayLike

_MAX_MATRIX_SIDE = 2**15


def _posed(model: Ising | Graph, tree: TreeChoice, seed: int) -> Problem:
    model = Ising(model, 1.0) if isinstance(model, Graph) else check_model(model)
    single_graph(model.graph, "Loop geometry")
    return build_problem(model, 1.0, SpanningTree(tree=tree, seed=seed))


@jax.jit
def _mask(problem: Problem) -> Array:
    chosen = jax.vmap(max_weight_tree, (None, 0))(
        problem.tables.plan, tree_inputs(problem).tree_weight
    )
    return chosen[:, : problem.J.shape[-1]].reshape(problem.J.shape)


def spanning_tree(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: int = 0
) -> Bool[Array, "*batch E"]:
    """The mask of the tree that a method with these options uses. The other edges are the loops."""
    return _mask(_posed(model, tree, seed))


@jax.jit
def _root(problem: Problem) -> tuple[Rooted, Array]:
    plan, sample = problem.tables.plan, tree_inputs(problem)
    rooted = root_tree(
        plan, max_weight_tree(plan, sample.tree_weight[0]), sample.antiferromagnetic[0]
    )
    top = common_ancestor(rooted.parent, rooted.loop_ends[0], rooted.loop_ends[1])
    return rooted, rooted.depth[rooted.loop_ends].sum(axis=0) - 2 * rooted.depth[top]


def _rooted(model: Ising | Graph, tree: TreeChoice, seed: int) -> tuple[Rooted, np.ndarray]:
    if not isinstance(model, Graph):
        single_model(model, "Loop geometry")
    return jax.device_get(_root(_posed(model, tree, seed)))


def lengths(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: int = 0
) -> Int[np.ndarray, " L"]:
    """l_ij: the number of tree edges between the ends of each loop, in edge order."""
    return _rooted(model, tree, seed)[1]


def _distance_rows(rooted: Rooted) -> Iterator[Int[np.ndarray, " later"]]:
    """From each loop to the later ones; -1 for another component."""
    depth, ends = np.asarray(rooted.depth), np.asarray(rooted.loop_ends, np.intp)
    above, meeting = depth - 1, np.empty_like(depth)

    def from_node(node: int) -> np.ndarray:
        # In preorder, two nodes meet just above the shallowest node between them.
        np.minimum.accumulate(above[node + 1 :], out=meeting[node + 1 :])
        meeting[:node] = np.minimum.accumulate(above[node:0:-1])[::-1]
        meeting[node] = depth[node]
        return np.where(meeting > 0, depth + depth[node] - 2 * meeting, len(depth))

    for loop, (first, second) in enumerate(ends.T.tolist()):
        nearest = np.minimum(from_node(first), from_node(second))
        nearest[nearest == len(depth)] = -1
        yield np.minimum(nearest[ends[0, loop + 1 :]], nearest[ends[1, loop + 1 :]])


def distances(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: int = 0
) -> Int[np.ndarray, "L L"]:
    """d_ij,kl: the least tree distance between the ends of two loops; -1 across components."""
    rooted = _rooted(model, tree, seed)[0]
    n_loops = len(rooted.loops)
    if n_loops > _MAX_MATRIX_SIDE:
        raise InputError(f"A matrix of {n_loops} loops is too large. Use distance_distribution.")
    matrix = np.zeros((n_loops, n_loops), np.int32)
    for loop, row in enumerate(_distance_rows(rooted)):
        matrix[loop, loop + 1 :] = matrix[loop + 1 :, loop] = row
    return matrix


def _normalized(counts: np.ndarray) -> Float[np.ndarray, " n"]:
    return np.trim_zeros(counts, "b") / max(1, counts.sum())


def length_distribution(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: int = 0
) -> Float[np.ndarray, " n"]:
    """P(l), indexed by l."""
    return _normalized(np.bincount(lengths(model, tree, seed=seed)))


def distance_distribution(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: int = 0
) -> Float[np.ndarray, " n"]:
    """P(d), indexed by d, over all pairs of loops in one component. Its memory is linear in N."""
    rooted = _rooted(model, tree, seed)[0]
    counts = np.zeros(2 * int(rooted.depth.max()) + 2, np.int64)
    for row in _distance_rows(rooted):
        counts += np.bincount(row + 1, minlength=len(counts))
    return _normalized(counts[1:])
