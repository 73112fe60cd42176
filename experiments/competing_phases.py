"""Random models with competing phases, too wide for `exact`, and their exact answers.

A model is made of blocks of equal units. A unit is a few spins, and other units see only the sum of
its outer spins. So a block counts only through its total spin, and those few totals are summed out.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

import jaxloop as jl


class Unit(NamedTuple):
    """A few spins. The first `n_outer` are alike, and couple to other units."""

    h: tuple[float, ...]
    bonds: tuple[tuple[int, int, float], ...] = ()
    n_outer: int = 1


class Blocks:
    """Blocks of equal units, and the coupling between all outer spins of any two of them."""

    def __init__(self) -> None:
        self.units: list[Unit] = []
        self.counts: list[int] = []
        self.couplings: dict[tuple[int, int], float] = {}

    def add(self, unit: Unit, count: int, inner: float = 0.0) -> int:
        self.units.append(unit)
        self.counts.append(count)
        number = len(self.units) - 1
        self.couple(number, number, inner * (count > 1))
        return number

    def couple(self, first: int, second: int, J: float) -> None:
        if J:
            self.couplings[min(first, second), max(first, second)] = J

    def detach(self, block: int) -> int:
        """Make a block of one of this block's units, which can then have links of its own."""
        if self.counts[block] == 1:
            return block
        single = self.add(self.units[block], 1)
        for pair, J in list(self.couplings.items()):
            if block in pair:
                self.couple(single, sum(pair) - block, J)
        self.counts[block] -= 1
        if self.counts[block] == 1:
            self.couplings.pop((block, block), None)
        return single


def cores_with_leaves(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """Cooling orders the core along its own field. Its leaves then favour the opposite phase."""
    size, n_leaves = int(rng.integers(26, 37)), int(rng.integers(1, 4))
    J, h = rng.uniform(0.7, 1.3), -rng.uniform(0.7, 1.3)
    passed = np.log(np.cosh(beta * (h + J)) / np.cosh(beta * (h - J))) / (2 * beta)
    own = -n_leaves * passed - _advantage(rng) / (2 * beta * size)
    unit = Unit((own, *[h] * n_leaves), tuple((0, 1 + k, J) for k in range(n_leaves)))
    return [blocks.add(unit, size, rng.uniform(2, 4) / size)]


def opposed_magnets(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """A strong magnet orders along its field. A weaker one orders later, and then turns it."""
    sizes = rng.integers(26, 41, 2)
    link = rng.uniform(0.2, 0.9) * sizes.min()  # the energy of all couplings between the two
    fields = (link - _advantage(rng) / (2 * beta), -rng.uniform(1.05, 2) * link)
    strengths = (rng.uniform(3, 6), rng.uniform(1, 2))
    parts = zip(sizes, fields, strengths, strict=True)
    first, second = (blocks.add(Unit((h / n,)), int(n), J / n) for n, h, J in parts)
    blocks.couple(first, second, link / sizes.prod())
    return [first, second]


def first_order(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """A phase of higher entropy gives way to one of lower energy, at about this temperature."""
    size = int(rng.integers(26, 37))
    if rng.random() < 0.5:  # the Blume-Capel model, with two spins for each spin of -1, 0 or 1
        J = rng.uniform(5, 12) / beta
        anisotropy = J / 2 - (np.log(2) + _advantage(rng) / size) / beta
        unit = Unit((rng.choice([0, 0.01]),) * 2, ((0, 1, -anisotropy / 2),), n_outer=2)
        return [blocks.add(unit, size, J / (4 * size))]
    # Loose spins are free in one phase of the core, and pinned in the other.
    n_loose, J = int(rng.integers(8, 30)), rng.uniform(0.7, 1.3)
    gain = n_loose * np.log(np.cosh(2 * beta * J))
    own = (gain - _advantage(rng)) / (2 * beta * size)
    core = blocks.add(Unit((own,)), size, rng.uniform(3, 5) / size)
    loose = blocks.add(Unit((-J,)), n_loose)
    blocks.couple(core, loose, J / size)
    return [core, loose]


def planted_states(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """Three patterns are stored by Hebb's rule. A field points to one that is stored weakly."""
    patterns = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1]])
    sizes = rng.integers(8, 15, 4)
    strengths = rng.uniform(2, 3) * np.array([1, *rng.uniform(0.75, 0.98, 2)])
    field = (strengths[0] - strengths[1]) / 2 - _advantage(rng) / (beta * sizes.sum())
    J = patterns.T * strengths @ patterns / sizes.sum()
    own = [blocks.add(Unit((field * x,)), int(n)) for x, n in zip(patterns[1], sizes, strict=True)]
    for a, b in itertools.combinations_with_replacement(range(4), 2):
        blocks.couple(own[a], own[b], J[a, b])
    return own


def _small_magnet(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """A few strongly coupled spins in a field, which forbid a flip of the whole model."""
    return [blocks.add(Unit((rng.uniform(1, 5),)), int(rng.integers(4, 9)), rng.uniform(1, 5))]


def _small_glass(rng: np.random.Generator, beta: float, blocks: Blocks) -> list[int]:
    """A ladder with Gaussian couplings and fields."""
    spins = [blocks.add(Unit((0.3 * rng.normal(),)), 1) for _ in range(12)]
    for a, b in jl.graphs.square((3, 4)).edges:
        blocks.couple(spins[a], spins[b], rng.normal())
    return spins


def _advantage(rng: np.random.Generator) -> float:
    """Draw roughly by how much ln Z favours the phase that cooling misses: a tie, or a lead."""
    return rng.uniform(-3, 3) if rng.random() < 0.4 else rng.uniform(3, 25)


FAMILIES = (cores_with_leaves, opposed_magnets, first_order, planted_states)


class Truth(NamedTuple):
    log_z: float
    energy: float
    magnetization: np.ndarray
    correlation: np.ndarray


def draw_model(seed: int) -> tuple[jl.Ising, float, Truth]:
    """Draw a model of family `seed` modulo 4, with further parts, and its beta and answer."""
    rng, blocks = np.random.default_rng(seed), Blocks()
    beta = float(np.exp(rng.uniform(np.log(1.5), np.log(6))))
    others: list[Callable[..., list[int]]] = [_small_magnet]
    others += [_small_glass] * (rng.random() < 0.4)
    others += [FAMILIES[rng.integers(4)]] * (rng.random() < 0.4)
    parts = [add(rng, beta, blocks) for add in (FAMILIES[seed % 4], *others)]
    for part, other in itertools.pairwise(parts):
        for _ in range(rng.integers(1, 3)):
            ends = (blocks.detach(rng.choice(x)) for x in (part, other))
            blocks.couple(*ends, rng.choice([-1, 1]) * rng.uniform(0.01, 0.2))
    model, truth = solve_blocks(blocks, beta)
    gauge, order = rng.choice([-1, 1], len(model.h)), rng.permutation(len(model.h))
    signs, new = gauge[model.graph.edges].prod(axis=1), np.argsort(order)
    graph = jl.Graph(len(order), new[model.graph.edges])
    m, c = (gauge * truth.magnetization)[order], signs * truth.correlation
    model = jl.Ising(graph, signs * np.asarray(model.J), (gauge * np.asarray(model.h))[order])
    return model, beta, truth._replace(magnetization=m, correlation=c)


def _log_convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    size = len(first) + len(second) - 1
    rows = [
        np.pad(first + x, (k, size - len(first) - k), constant_values=-np.inf)
        for k, x in enumerate(second)
    ]
    return logsumexp(rows, axis=0)


def _block_tables(unit: Unit, count: int, J: float, beta: float) -> tuple[np.ndarray, ...]:
    """Give a unit's states, a block's totals and their log weights, and P(state | total)."""
    states = np.array(list(itertools.product([-1, 1], repeat=len(unit.h))))
    outer = states[:, : unit.n_outer].sum(axis=1)
    weight = states @ unit.h + sum(x * states[:, i] * states[:, j] for i, j, x in unit.bonds)
    weight = beta * (weight - J * outer**2 / 2)  # the unit does not couple to itself
    n_up = (outer + unit.n_outer) // 2
    one = np.array([logsumexp(weight[n_up == k]) for k in range(unit.n_outer + 1)])
    rest = functools.reduce(_log_convolve, [one] * (count - 1), np.zeros(1))
    joint = [
        np.pad(rest + x, (k, unit.n_outer - k), constant_values=-np.inf)
        for x, k in zip(weight, n_up, strict=True)
    ]
    of_total = logsumexp(joint, axis=0)
    totals = 2 * np.arange(len(of_total)) - count * unit.n_outer
    return states, totals, of_total + beta * J * totals**2 / 2, np.exp(joint - of_total)


def _marginals(factors: dict[tuple[int, ...], np.ndarray]) -> tuple[float, Callable[..., Any]]:
    """Sum out all variables of these log factors. Give ln Z, and a function for their marginals."""
    sizes = {
        x: n for scope, table in factors.items() for x, n in zip(scope, table.shape, strict=True)
    }

    def spread(scope: tuple[int, ...], table: np.ndarray, onto: tuple[int, ...]) -> np.ndarray:
        return table.reshape([sizes[x] if x in scope else 1 for x in onto])

    def around(x: int) -> tuple[int, ...]:
        return tuple(sorted({y for scope, _ in waiting if x in scope for y in scope}))

    waiting, steps, left = list(factors.items()), [], set(sizes)
    while left:
        x = min(sorted(left), key=lambda x: np.prod([float(sizes[y]) for y in around(x)]))
        scope, rest = around(x), tuple(y for y in around(x) if y != x)
        table = sum(spread(*factor, scope) for factor in waiting if x in factor[0])
        summed = logsumexp(table, axis=scope.index(x))
        steps.append((scope, rest, np.exp(table - spread(rest, summed, scope))))
        waiting = [factor for factor in waiting if x not in factor[0]] + [(rest, summed)]
        left.remove(x)
    joints: list[tuple[tuple[int, ...], np.ndarray]] = [((), np.ones(()))]

    def marginal(wanted: tuple[int, ...]) -> np.ndarray:
        scope, joint = next(x for x in joints if set(wanted) <= set(x[0]))
        return joint.sum(axis=tuple(k for k, x in enumerate(scope) if x not in wanted))

    for scope, rest, conditional in reversed(steps):
        joints.append((scope, conditional * spread(rest, marginal(rest), scope)))
    return float(sum(table for _, table in waiting)), marginal


def solve_blocks(blocks: Blocks, beta: float) -> tuple[jl.Ising, Truth]:
    """Write these blocks out as a model, and solve it through the blocks' total spins."""
    kinds = list(zip(blocks.units, blocks.counts, strict=True))
    inner = [blocks.couplings.get((k, k), 0.0) for k in range(len(kinds))]
    tables = [_block_tables(*kind, J, beta) for kind, J in zip(kinds, inner, strict=True)]
    factors = {(k,): table[2] for k, table in enumerate(tables)}
    between = {pair: J for pair, J in blocks.couplings.items() if pair[0] != pair[1]}
    factors |= {
        (a, b): beta * J * np.outer(tables[a][1], tables[b][1]) for (a, b), J in between.items()
    }
    log_z, marginal = _marginals(factors)
    h, m, outer, edges = [], [], [], []  # an edge is (i, j, J, its correlation)
    for k, ((unit, count), (states, totals, _, given)) in enumerate(
        zip(kinds, tables, strict=True)
    ):
        spins, p = (
            len(h) + np.arange(count * len(unit.h)).reshape(count, -1),
            given @ marginal((k,)),
        )
        h, m = h + list(unit.h) * count, m + list(p @ states) * count
        outer.append(spins[:, : unit.n_outer])
        for i, j, J in unit.bonds:
            edges += [(x[i], x[j], J, p @ (states[:, i] * states[:, j])) for x in spins]
        if inner[k]:
            own = count * p @ states[:, : unit.n_outer].sum(axis=1) ** 2
            c = (marginal((k,)) @ totals**2 - own) / (count * (count - 1) * unit.n_outer**2)
            for x, y in itertools.combinations(outer[k], 2):
                edges += [(i, j, inner[k], c) for i in x for j in y]
    for (a, b), J in between.items():
        c = tables[a][1] @ marginal((a, b)) @ tables[b][1] / (outer[a].size * outer[b].size)
        edges += [(i, j, J, c) for i in outer[a].ravel() for j in outer[b].ravel()]
    i, j, J, c = np.transpose(edges)
    model = jl.Ising(jl.Graph(len(h), np.c_[i, j].astype(int)), J, h)
    return model, Truth(log_z, -J @ c - np.dot(h, m), np.array(m), c)


def errors_off(solution: jl.Solution, truth: Truth) -> float:
    """Give the most stated errors by which ln Z, the energy or the moments (as an RMS) are off."""
    ratios = []
    for name, value in truth._asdict().items():
        gap, error = np.asarray(getattr(solution, name)) - value, getattr(solution, f"{name}_error")
        ratios.append(np.linalg.norm(gap) / (np.linalg.norm(error) + 1e-9))
    return float(max(ratios))
