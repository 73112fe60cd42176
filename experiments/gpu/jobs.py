"""The jobs that are compiled: calls as a user makes them, most with a full block of instances."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxloop as jl
from experiments.common import random_models, suited_to
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.ground import runs
from jaxloop.ground.tabu import runs as tabu_runs
from jaxloop.inverse.optimizers import descent, sampled_steps
from jaxloop.methods import METHODS, as_method
from jaxloop.methods.sampling.chain_sets import ChainSets
from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.sampler import Sampler, samples_per_chain_set
from jaxloop.numerics.control import BURST
from jaxloop.numerics.devices import tuning
from jaxloop.sampling import held
from jaxloop.sampling.driver import HOT_SWEEPS
from jaxloop.sampling.schedules import rounds_in_a_burst

# CI compiles these.
QUICK = ("lbp", "packed", "chains", "fit-pseudolikelihood")


class Sweeps(NamedTuple):
    """What one pass of a sampler's main loop does."""

    count: int
    updates: int  # of single spins, in all samples, chains and rungs


class Job(NamedTuple):
    """A call, and the name of its main program. The functions take that program's arguments."""

    call: Callable[[], Any]
    program: str
    assumed_floats: Callable[..., int]  # the working memory that the batching allows for it
    sweeps: Callable[..., Sweeps] | None = None
    is_wanted: Callable[..., Any] = lambda *_: True  # if the call runs several of that name


def instances_in_a_block(model: jl.Ising, method: Any) -> int:
    problem = build_problem(model, 1.0, as_method(method))
    if isinstance(problem.kernel, Sampler):
        return problem.kernel.max_group_size(model.graph) * samples_per_chain_set(problem.kernel)
    return max(1, tuning().block_floats // problem.footprint)


def _full_block(graph: jl.Graph, method: Any) -> jl.Ising:
    example = suited_to(method, random_models(graph, 1))
    return suited_to(method, random_models(graph, instances_in_a_block(example, method)))


def _floats_of_problem(problem: Problem, *_: Any) -> int:
    return math.prod(problem.shape) * problem.footprint


def _one_block(*_: Any) -> int:
    return tuning().block_floats


def _solving(method: str, graph: jl.Graph) -> Job:
    """`solve`, whose program holds the gradient of ln Z too."""

    def call() -> Any:
        return jl.solve(_full_block(graph, method), 1.0, method)

    return Job(call, "solve_problem", _floats_of_problem)


def _in_jit(method: str, graph: jl.Graph) -> Job:
    """A user's own program. `solve` alone would cut a full block of a slow method into parts."""

    def moments(models: jl.Ising) -> Any:
        solution = jl.solve(models, 1.0, method)
        return solution.log_z, solution.magnetization, solution.correlation, solution.converged

    return Job(lambda: jax.jit(moments)(_full_block(graph, method)), "moments", _one_block)


def _sweeps_of_design(design: Design, n_samples: int, n_spins: int) -> Sweeps:
    interval, (n_rungs, n_hot) = design.usual_intervals[-1], design.rungs
    rung_sweeps = (n_rungs - n_hot) * interval + n_hot * min(interval, HOT_SWEEPS)
    n_rounds, n_copies = rounds_in_a_burst(interval), design.n_chains * n_samples
    return Sweeps(n_rounds * interval, n_rounds * rung_sweeps * n_copies * n_spins)


def _sampling(models: Callable[[], jl.Ising]) -> Job:
    def floats(sets: ChainSets, *_: Any) -> int:
        sampler, layout = Sampler(sets.design, len(sets.beta)), sets.layout or sets.own.layout
        sizes = (sets.own.B.shape[-1], sets.own.K.shape[-1])
        return sets.group * sampler.chain_set_floats(*sizes, not layout.steps)

    def sweeps(sets: ChainSets, *_: Any) -> Sweeps:
        return _sweeps_of_design(sets.design, sets.own.numbers.size, sets.own.B.shape[-1])

    return Job(lambda: jl.solve(models(), 1.0, "mc"), "advance", floats, sweeps)


def _packed_average(program: str, problem_in: Callable[..., Problem], **options: Any) -> Job:
    def call() -> Any:
        cubes = jl.Ensemble(jl.graphs.cubic(8, periodic=True), jl.ensembles.PlusMinus())
        betas = np.linspace(0.5, 1.0, 8)
        return jl.disorder_average(cubes, betas, 4096, "mc", chunk_size=4096, **options)

    def sweeps(*arguments: Any) -> Sweeps:
        problem = problem_in(*arguments)
        return _sweeps_of_design(problem.kernel.design, problem.offset.size, problem.h.shape[-1])

    return Job(call, program, lambda *x: _floats_of_problem(problem_in(*x)), sweeps)


def _chains(n_samples: int, tempering: bool) -> Job:
    def call() -> Any:
        models = random_models(jl.graphs.square(33, periodic=True), n_samples)
        return jl.Chains.start(0, models, 1.0, tempering=tempering).advance(models, 10 * BURST)

    def states(chains: jl.Chains) -> jax.Array:
        return max(jax.tree.leaves(chains), key=np.size)

    def floats(chains: jl.Chains, inputs: held.Sample, _: Any) -> int:
        return n_samples * held.sample_floats(inputs, states(chains).shape[-1])

    return Job(call, "_advance", floats, lambda x, *_: Sweeps(BURST, BURST * states(x).size))


def _fitting(method: str, graph: jl.Graph | None = None, **options: Any) -> Job:
    """A step of 16 fits at once, each to 2,000 rows."""

    def call() -> Any:
        rows = np.random.default_rng(0).choice([-1, 1], (16, 2000, graph.n_spins if graph else 100))
        return jl.fit(rows, graph=graph, method=method, l2=0.01, **options)

    def is_main_descent(_: Any, constants: Any, *__: Any) -> bool:
        return (constants.problem is None) == (method == "pseudolikelihood")

    if method == "mc":
        return Job(call, "run_steps", lambda *x: 16 * sampled_steps.step_floats(*x[4:]))
    return Job(
        call, "_step_all", lambda *x: 16 * descent.step_floats(*x[1:4]), None, is_main_descent
    )


def _searching(graph: jl.Graph, program: str, run_floats: int) -> Job:
    def call() -> Any:
        return jl.ground_state(random_models(graph, 16), "search")

    return Job(call, program, lambda _, per_run, *__: len(per_run[0]) * run_floats)


def all_jobs() -> dict[str, Job]:
    graphs, torus = jl.graphs, partial(jl.graphs.square, periodic=True)
    jobs = {x: _solving(x, graphs.square(32)) for x in sorted(METHODS.keys() - {"auto", "mc"})}
    jobs["exact"] = _solving("exact", graphs.square(10))
    jobs["clusters"] = _in_jit("clusters", graphs.square(32))
    sampled = {
        "mc": graphs.square(32),
        "odd-torus": torus(33),
        "triangular": graphs.triangular(32, periodic=True),
        "random-graph": graphs.erdos_renyi(1000, 3.0, seed=0),
        "dense": graphs.complete(256),
        "bipartite": jl.Graph(256, [(i, 128 + j) for i, j in np.ndindex(128, 128)]),
    }
    jobs |= {name: _sampling(partial(_full_block, x, "mc")) for name, x in sampled.items()}
    regular = jl.Ensemble(jl.ensembles.RandomRegular(1000, 3), jl.ensembles.Gaussian())
    cube, complete = graphs.cubic(10, periodic=True), graphs.complete(200)
    return jobs | {
        "stack": _sampling(partial(regular.draw, 64)),
        "packed": _packed_average("_measure_sharded", lambda *x: x[2]),
        "overlaps": _packed_average("advance", lambda *x: x[1].problem, overlaps=True),
        "chains": _chains(256, tempering=False),
        "tempered-chains": _chains(16, tempering=True),
        "fit-pseudolikelihood": _fitting("pseudolikelihood"),
        "fit-sparse": _fitting("pseudolikelihood", torus(16)),
        "fit-lbp": _fitting("lbp", torus(16)),
        "fit-mc": _fitting("mc"),
        "fit-mc-sparse": _fitting("mc", torus(16)),
        "fit-hidden": _fitting("mc", hidden=20),
        "search": _searching(cube, "advance_group", runs.run_floats(cube)),
        "tabu": _searching(complete, "advance_walks", tabu_runs.run_floats(complete.n_spins)),
    }
