"""Carry out runs of the tabu search, in slices short enough to show progress and to stop."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int8

from jaxloop.graphs.graph import degrees
from jaxloop.ground.landscape import Landscape, Landscapes
from jaxloop.ground.low_states import descend
from jaxloop.ground.runs import SLICE_WORK, fixed_cost, runs_that_fit, sweep_size
from jaxloop.ground.tabu import walk
from jaxloop.ground.tabu.problem import MOST_SPINS, Encoding, Problem, pose
from jaxloop.numerics.arrays import precision
from jaxloop.numerics.batching import vmap_unless_single
from jaxloop.numerics.compiling import bounded_jit, signature_of
from jaxloop.numerics.seeds import Seed
from jaxloop.sampling.layout import is_dense

_LANES = 8
_EPISODE = 10  # steps for each of the problem's choices
_CACHED_ENTRIES = 2**26  # of the matrices of the samples that were posed last
_LATTICE_DEGREE, _BIASED_FIELDS = 6, 0.25


@bounded_jit
def advance_walks(
    problems: Problem, kept: walk.Best, walkers: walk.Walkers, keys: Any, steps: Any
) -> tuple[walk.Best, walk.Walkers]:
    """Apply `walk.advance` to each run of a group. All take the same `steps`."""
    advance = functools.partial(walk.advance, steps=steps)
    return vmap_unless_single(advance)(problems, kept, walkers, keys)


def could_have_penalties(landscape: Landscape) -> bool:
    """Tell whether the tabu search is worth a trial on a sample.

    It is not on sparse glasses: at zero field, or with few neighbours in fields of both signs.
    """
    graph, J, h = landscape
    if graph.n_spins > MOST_SPINS or not J.any():
        return False
    fields = h[np.unique(graph.edges[J != 0])]
    is_biased = abs(fields.sum()) > _BIASED_FIELDS * np.abs(J).sum()
    has_hubs = degrees(graph).max() > _LATTICE_DEGREE
    return bool(is_dense(graph) or is_biased or (has_hubs and fields.any()))


def run_floats(n_spins: int) -> int:
    """Estimate the floats of working memory that one run needs."""
    return 4 * n_spins**2 + 2**13


def _step_work(problem: Problem) -> int:
    """Estimate the work of one step of all lanes, in the units of a sweep's work."""
    shape, n_sums = problem.shape, len(problem.inequalities.shift)
    listed = len(problem.Q) + 3 * shape.side**2 + shape.n_pivots * shape.n_free // 2
    return 25_000 + _LANES * (20 * len(problem.Q) + (20 + 8 * n_sums) * listed)


def _random_states(problem: Problem, rng: np.random.Generator) -> Bool[np.ndarray, "L M"]:
    """Draw a state for each lane, with a random permutation and one-hot groups."""
    shape, lanes = problem.shape, np.arange(_LANES)[:, None]
    draws = np.where(problem.is_padding, 0, rng.random((_LANES, len(problem.Q))))
    first, last = shape.starts
    x = (draws > 0.5) & (np.arange(draws.shape[1]) >= last)
    x[lanes, shape.side * np.arange(shape.side) + draws[:, : shape.side].argsort(axis=1)] = True
    if shape.n_groups:
        chosen = draws[:, first:last].reshape(_LANES, shape.n_groups, -1).argmax(axis=2)
        x[lanes, first + shape.group_size * np.arange(shape.n_groups) + chosen] = True
    return x


def _start(problems: Problem, x: np.ndarray) -> tuple[walk.Best, walk.Walkers]:
    """Give the state before the first episode of a group of runs, which starts at x."""
    walkers = jax.eval_shape(jax.vmap(walk.walkers_at), problems, x)
    blank = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), walkers)
    return walk.Best(*jax.device_put((x, np.full(x.shape[:2], np.inf)))), blank


class TabuRunner:
    """Makes runs of the tabu search on the samples of a batch, in float64."""

    def __init__(
        self, landscapes: Landscapes, seed: Seed, numbers: np.ndarray, finds_constraints: bool
    ) -> None:
        self.landscapes, self.seed, self.numbers = landscapes, int(seed), numbers
        n_cached = max(2, _CACHED_ENTRIES // landscapes.graph.n_spins**2)
        self._cached = functools.lru_cache(n_cached)(
            lambda k: pose(landscapes[k], finds_constraints)
        )
        self._lock = threading.Lock()

    def posed(self, sample: int) -> tuple[Problem, Encoding]:
        """Give a sample as a `Problem`, and the way back to its spins."""
        with self._lock:  # or each worker would pose the same sample
            return self._cached(int(sample))

    def kind_of(self, sample: int) -> Hashable:
        """Give a key that is equal for the samples whose runs can share a group."""
        return signature_of(self.posed(sample)[0])

    def group_size(self, n_runs: int) -> int:
        """Choose how many runs are vmapped together: a power of two."""
        return runs_that_fit(run_floats(self.landscapes.graph.n_spins), n_runs)

    def compile(self, run_ids: np.ndarray) -> None:
        """Compile the program of a group of runs."""
        self.run(run_ids, -fixed_cost(self.landscapes.graph), lambda _: False, False)

    def run(
        self,
        run_ids: np.ndarray,
        sweeps: int,
        should_continue: Callable[[float], bool],
        wants_all: bool,
    ) -> list[Int8[np.ndarray, "n N"]]:
        """Make a run for each row (sample, run), with about the work of `sweeps` annealing sweeps.

        It gives each run's best state and, if it `wants_all`, then the best of each episode.
        """
        graph, posed = self.landscapes.graph, [self.posed(k) for k in run_ids[:, 0]]
        rngs = [np.random.default_rng([self.seed, self.numbers[k], run]) for k, run in run_ids]
        problem, work = posed[0][0], (sweeps + fixed_cost(graph)) * sweep_size(graph).work
        episode, per_slice = _EPISODE * problem.shape.n_choices, SLICE_WORK // _step_work(problem)
        total, done, met = 1 + work // _step_work(problem), 0, []
        with precision(is_double=True):
            problems = jax.device_put(
                jax.tree.map(
                    lambda *x: np.stack(x) if len(x) > 1 else x[0][None], *(p for p, _ in posed)
                )
            )
            x = np.stack([_random_states(p, rng) for (p, _), rng in zip(posed, rngs, strict=True)])
            kept, walkers = _start(problems, x)
            keys: Any = None
            while done < total:
                first = done % episode
                count = min(max(1, per_slice), episode - first, total - done)
                if not first:
                    keys = np.stack([rng.integers(2**32, size=_LANES, dtype="I") for rng in rngs])
                steps = np.array([first, first + count], np.int32)
                kept, walkers = jax.block_until_ready(
                    advance_walks(problems, kept, walkers, keys, steps)
                )
                done += count
                if wants_all:
                    met.append(np.asarray(walkers.best.x))
                if not should_continue(count / total):
                    break
        best = np.asarray(kept.x)[np.arange(len(x)), np.asarray(kept.energy).argmin(axis=1)]
        states = np.concatenate([best[:, None], *met], axis=1)
        found = [encoding.spins(own) for (_, encoding), own in zip(posed, states, strict=True)]
        for k, spins in zip(run_ids[:, 0], found, strict=True):
            # If the penalties are too weak, a state that breaks a constraint is lower.
            spins[0] = descend(self.landscapes[k], spins[0], self.landscapes.resolution.tie[k])
        return found
