"""Tree-structured expectation propagation (Minka and Qi, 2004)."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloop.errors import check_number
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan, direct_estimate
from jaxloop.methods.tree.on_tree import OnTree, split_block, tree_floats
from jaxloop.numerics.arrays import Table, add_rows, take
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_2cosh, log_or_nan, log_pair, message
from jaxloop.trees.contract import tree_fields, tree_log_z
from jaxloop.trees.measure import SplitModel, Tree, regauge
from jaxloop.trees.rings import (
    STRETCH,
    Rings,
    Transfer,
    lay_out_rings,
    products_around,
    products_before,
    transfer_matrix,
)
from jaxloop.trees.scaffold import Scaffold, scaffold

# What each loop adds to the couplings and to the fields along its path.
Corrections = Float[Array, "2 C W"]
Tables = tuple[Tree, Rings]


class TreeEPTables(NamedTuple):
    """The tables of the spanning tree, and the length of the array that holds all loops' paths."""

    scaffold: Scaffold
    path_slots: Int[Table, "C 0"]  # only its shape matters: C entries for all paths together


class _Paths(NamedTuple):
    """For each entry of a loop's ring: its share of ln Z, and its cavity coupling and field.

    They follow from the tree's beliefs along the path, without that loop's own corrections.
    """

    log_z: Float[Array, "C W"]  # each entry's share of ln Z of the path alone
    coupling: Float[Array, "C W"]
    field: Float[Array, "C W"]


def _corrected(rings: Rings, split: SplitModel, corrections: Corrections) -> tuple[Array, Array]:
    """Give the tree's fields and couplings (B, K), with the corrections of all loops added."""
    B = add_rows(split.B, rings.node, corrections[1])
    return B, add_rows(split.K, rings.child, corrections[0])


def _paths(tables: Tables, split: SplitModel, corrections: Corrections) -> _Paths:
    """Reduce the corrected tree to each loop's ring, and take out that loop's own corrections."""
    tree, rings = tables
    B, K = _corrected(rings, split, corrections)
    fields = tree_fields(tree.contraction, B, K)
    upward, downward = message(K, fields.subtree), fields.total - fields.subtree
    above = take(fields.total, tree.rooted.parent) - upward
    rising, on_tree = (rings.child == rings.node)[:, None], (rings.child > 0)[:, None]
    upward, downward = (jnp.where(on_tree, take(x, rings.child), 0) for x in (upward, downward))
    here, ahead = jnp.where(rising, downward, upward), jnp.where(rising, upward, downward)
    field = take(fields.total, rings.node) - here - jnp.roll(ahead, 1, axis=0)
    coupling = jnp.where(on_tree, take(K, rings.child), take(split.loop_K, rings.loop))
    inner = jnp.where(rings.first[:, None], 0, take(log_2cosh(fields.total), rings.node))
    log_z = jnp.where(on_tree, take(log_pair(K, fields.subtree, above), rings.child) - inner, 0)
    return _Paths(log_z, coupling - corrections[0], field - corrections[1])


def _update(tables: Tables, split: SplitModel, corrections: Corrections) -> Corrections:
    """Compute each loop's new corrections, which give its path the marginals of the closed ring."""
    rings = tables[1]
    _, K, B = _paths(tables, split, corrections)
    before, after = products_around(transfer_matrix(B, K), rings)
    rest = transfer_matrix(jnp.zeros_like(K), K).then(after).rolled(-1).then(before)
    a, b, c, d = (jnp.log(jnp.where(rings.last[:, None], 1, x)) for x in rest[:4])
    through, on_near = ((a + d) - (b + c)) / 4, ((a - d) + (c - b)) / 4
    on_far = jnp.roll(((a - d) + (b - c)) / 4, 1, axis=0)
    passed = jnp.roll(message(K + through, B + on_near), 1, axis=0)
    field = jnp.where(rings.first[:, None], on_near, on_near - passed)
    field = jnp.where(rings.last[:, None], on_far, field)
    # Padding, and the loops that pad a stack, have no path.
    return jnp.stack([through, jnp.where((rings.node > 0)[:, None], field, 0)])


def _expand(tables: Tables, split: SplitModel, corrections: Corrections) -> tuple:
    """Extend the corrections by the paths' beliefs, to the state in which ln Z is stationary.

    Returns the corrections, the transfer matrix of each loop's path, the field at its last spin,
    and the sum of the paths' own ln Z.
    """
    rings = tables[1]
    log_z, K, B = _paths(tables, split, corrections)
    path = Transfer(
        *(take(x, rings.closing) for x in products_before(transfer_matrix(B, K), rings.first))
    )
    end = take(B, rings.closing)
    return corrections, path, end, log_z.sum(axis=0)


def _functional(tables: Tables, split: SplitModel, state: tuple) -> Array:
    """Compute ln Z of the corrected tree, plus each loop's ln Z of its ring minus that of its path.

    It is NaN if the paths do not fit their array.
    """
    tree, rings = tables
    corrections, path, end, paths_log_z = state
    B, K = _corrected(rings, split, corrections)
    closed = path.then(transfer_matrix(end, split.loop_K))
    # A loop that pads a stack is a ring of one free spin.
    spare = (tree.rooted.loop_ends[0] == 0)[:, None]
    rings_log_z = jnp.where(spare, 0, closed.log_scale + log_or_nan(closed.a + closed.d))
    gain = jnp.where(rings.fits, rings_log_z.sum(axis=0) - paths_log_z, jnp.nan)
    return tree_log_z(K, tree_fields(tree.contraction, B, K)) + gain


_TREE_EP = Equations(_update, _functional, _expand)


@named_method
class TreeEP(Iterative, OnTree):
    """Tree expectation propagation, "tree_ep": independent loops made self-consistent.

    Each loop corrects the couplings and fields along its path. It is exact for one loop.

    Args:
        tree: The spanning tree: "max_weight" (by |J|, for each sample), "random" (the heaviest tree
            for random weights), "chain" (the snake through a lattice), or a boolean mask of a
            spanning forest, of shape (..., E).
        seed: The seed of `tree="random"` and of `init="random"`.
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        mean_length: The paths share one array, with room for this many spins for each loop. None is
            about 2 sqrt(N). A sample whose paths do not fit gives NaN, flagged.
    """

    mean_length: float | None = None

    name: ClassVar[str] = "tree_ep"
    stability_damping: ClassVar[float] = 0.5
    advice: ClassVar[str] = f"{Iterative.advice} If ln Z is NaN, raise mean_length."

    def __post_init__(self) -> None:
        """Check the inherited options, and that `mean_length` is None or at least 1."""
        super().__post_init__()
        if self.mean_length is not None:
            check_number("mean_length", self.mean_length, 1)

    def path_capacity(self, graph: Graph | GraphStack) -> int:
        """Give the number of entries in the array that holds the tree paths of all loops."""
        n_spins = graph.n_spins
        n_loops = scaffold(graph).ends.shape[-1] - n_spins
        wanted = (self.mean_length or 2 * math.sqrt(n_spins)) * n_loops + 4 * n_spins
        return STRETCH * ceil_div(int(min(wanted, n_loops * n_spins)), STRETCH)

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables of the spanning tree, and fix the size of the array for the paths."""
        capacity = self.path_capacity(graph)
        path_slots = np.zeros((*scaffold(graph).ends.shape[:-2], capacity, 0), np.int32)
        return Plan(TreeEPTables(scaffold(graph), path_slots), tree_floats(graph) + 60 * capacity)

    def estimate(self, tables: TreeEPTables, block: Block) -> Estimate:
        """Iterate the loops' corrections to a fixed point, and give the ln Z of tree EP."""
        tree, split = split_block(tables.scaffold, block)
        if not len(tables.path_slots):
            fields = tree_fields(tree.contraction, split.B, split.K)
            estimate = direct_estimate(tree_log_z(split.K, fields))
            estimate.extras["messages"] = block.B[:0]
            if "leading_eigenvalue" in block.wanted:
                estimate.extras["leading_eigenvalue"] = estimate.residual
            return estimate
        rings = lay_out_rings(tree.rooted, len(tables.path_slots))

        def polarized(m: Array) -> Corrections:
            """Build the first corrections: only a field |K| m at both ends of each loop."""
            at_ends = ((rings.first | rings.last) & (rings.node > 0))[:, None]
            field = jnp.abs(take(split.loop_K, rings.loop)) * regauge(tree.rooted, m, rings.node)
            return jnp.stack([jnp.zeros_like(m), jnp.where(at_ends, field, 0)])

        start = self.first_messages(block, rings.node.shape, polarized)
        run = self.find_fixed_point(_TREE_EP, (tree, rings), split, start)
        return self.estimate_at(_TREE_EP, (tree, rings), split, run, block)
