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
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import Seed
from jaxloop.trees.choose import max_weight_tree
from jaxloop.trees.rooted import Rooted, common_ancestor, root_tree

TreeChoice = str | ArrayLike

_MAX_MATRIX_SIDE = 2**15


def _tree_problem(model: Ising | Graph, tree: TreeChoice, seed: Seed) -> Problem:
    """Build the engine's problem for choosing a model's spanning tree. A `Graph` has J = 1."""
    model = Ising(model, 1.0) if isinstance(model, Graph) else check_model(model)
    single_graph(model.graph, "Loop geometry")
    return build_problem(model, 1.0, SpanningTree(tree=tree, seed=seed))


@bounded_jit
def _tree_mask(problem: Problem) -> Array:
    """Choose each sample's spanning tree, and return it as a boolean mask over the edges."""
    chosen = jax.vmap(max_weight_tree, (None, 0))(
        problem.tables.of_kernel, tree_inputs(problem).tree_weight
    )
    return chosen[:, : problem.J.shape[-1]].reshape(problem.J.shape)


def spanning_tree(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: Seed = 0
) -> Bool[Array, "*batch E"]:
    """Find the tree that a method with these options uses.

    Args:
        model: One model, a batch on one graph, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"`.

    Returns:
        A boolean mask of shape batch + (E,), true on the tree. The other edges are the loops.
    """
    return _tree_mask(_tree_problem(model, tree, seed))


@bounded_jit
def _root_and_measure(problem: Problem) -> tuple[Rooted, Array]:
    """Choose and root one model's spanning tree, and return it with the length of each loop.

    A loop's length is the number of tree edges between its two ends.
    """
    plan, sample = problem.tables.of_kernel, tree_inputs(problem)
    rooted = root_tree(
        plan, max_weight_tree(plan, sample.tree_weight[0]), sample.antiferromagnetic[0]
    )
    top = common_ancestor(rooted.parent, rooted.loop_ends[0], rooted.loop_ends[1])
    return rooted, rooted.depth[rooted.loop_ends].sum(axis=0) - 2 * rooted.depth[top]


def _tree_and_lengths(
    model: Ising | Graph, tree: TreeChoice, seed: Seed
) -> tuple[Rooted, np.ndarray]:
    """Give one model's rooted spanning tree and the length of each loop, as NumPy arrays."""
    if not isinstance(model, Graph):
        single_model(model, "Loop geometry")
    return jax.device_get(_root_and_measure(_tree_problem(model, tree, seed)))


def lengths(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: Seed = 0
) -> Int[np.ndarray, " L"]:
    """Count the tree edges between the two ends of each loop, l_ij.

    Args:
        model: One model, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|), "random" (the heaviest tree for random
            weights), "chain" (the snake through a lattice), or a boolean mask of a spanning forest,
            of shape (E,).
        seed: The seed of `tree="random"`.

    Returns:
        The lengths of the L loops in edge order, of shape (L,).
    """
    return _tree_and_lengths(model, tree, seed)[1]


def _distance_rows(rooted: Rooted) -> Iterator[Int[np.ndarray, " later"]]:
    """Yield, for each loop, its distances along the tree to all later loops.

    The distance of two loops is that of their nearest ends, or -1 if they lie in different
    components.
    """
    depth, ends = np.asarray(rooted.depth), np.asarray(rooted.loop_ends, np.intp)
    above, meeting = depth - 1, np.empty_like(depth)

    def from_node(node: int) -> np.ndarray:
        """Give the distance from `node` to every node, or len(depth) to another component."""
        # In preorder, the common ancestor of two nodes is the parent of the shallowest node that
        # follows the first, up to the second. `meeting` gets that ancestor's depth.
        np.minimum.accumulate(above[node + 1 :], out=meeting[node + 1 :])
        meeting[:node] = np.minimum.accumulate(above[node:0:-1])[::-1]
        meeting[node] = depth[node]
        return np.where(meeting > 0, depth + depth[node] - 2 * meeting, len(depth))

    for loop, (first, second) in enumerate(ends.T.tolist()):
        nearest = np.minimum(from_node(first), from_node(second))
        nearest[nearest == len(depth)] = -1
        yield np.minimum(nearest[ends[0, loop + 1 :]], nearest[ends[1, loop + 1 :]])


def distances(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: Seed = 0
) -> Int[np.ndarray, "L L"]:
    """Find the least tree distance between the ends of each two loops, d_ij,kl.

    Args:
        model: One model, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|), "random" (the heaviest tree for random
            weights), "chain" (the snake through a lattice), or a boolean mask of a spanning forest,
            of shape (E,).
        seed: The seed of `tree="random"`.

    Returns:
        A matrix of shape (L, L), for up to 32,768 loops in edge order. It holds -1 for loops in
        different components.
    """
    rooted = _tree_and_lengths(model, tree, seed)[0]
    n_loops = len(rooted.loops)
    if n_loops > _MAX_MATRIX_SIDE:
        raise InputError(f"A matrix of {n_loops} loops is too large. Use distance_distribution.")
    matrix = np.zeros((n_loops, n_loops), np.int32)
    for loop, row in enumerate(_distance_rows(rooted)):
        matrix[loop, loop + 1 :] = matrix[loop + 1 :, loop] = row
    return matrix


def _normalized(counts: np.ndarray) -> Float[np.ndarray, " n"]:
    """Turn a histogram into shares that add up to 1, and drop its trailing zeros."""
    return np.trim_zeros(counts, "b") / max(1, counts.sum())


def length_distribution(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: Seed = 0
) -> Float[np.ndarray, " n"]:
    """Compute P(l), the share of the loops that have each length.

    Args:
        model: One model, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|), "random" (the heaviest tree for random
            weights), "chain" (the snake through a lattice), or a boolean mask of a spanning forest,
            of shape (E,).
        seed: The seed of `tree="random"`.

    Returns:
        A vector indexed by l, up to the greatest length.
    """
    return _normalized(np.bincount(lengths(model, tree, seed=seed)))


def distance_distribution(
    model: Ising | Graph, tree: TreeChoice = "max_weight", *, seed: Seed = 0
) -> Float[np.ndarray, " n"]:
    """Compute P(d), the share of the pairs of loops that lie at each distance.

    Only pairs within one component count. The memory is linear in N.

    Args:
        model: One model, or a `Graph`, which counts as J = 1.
        tree: The spanning tree: "max_weight" (by |J|), "random" (the heaviest tree for random
            weights), "chain" (the snake through a lattice), or a boolean mask of a spanning forest,
            of shape (E,).
        seed: The seed of `tree="random"`.

    Returns:
        A vector indexed by d, up to the greatest distance.
    """
    rooted = _tree_and_lengths(model, tree, seed)[0]
    counts = np.zeros(2 * int(rooted.depth.max()) + 2, np.int64)
    for row in _distance_rows(rooted):
        counts += np.bincount(row + 1, minlength=len(counts))
    return _normalized(counts[1:])
