"""QUBOs that encode constraints by penalties: what is found in them, and the tabu search."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxloop as jl
from experiments import penalty_problems as problems
from jaxloop.ground.landscape import Landscape
from jaxloop.ground.portfolio import ANNEALING, TABU, Portfolio
from jaxloop.ground.tabu import walk
from jaxloop.ground.tabu.problem import pose
from jaxloop.ground.tabu.runs import _random_states, could_have_penalties
from jaxloop.numerics import devices
from tests.ground.cases import glass, lowest
from tests.support import DATA, close, slow, slow_in_ci, tolerate_flags


def model_of(qubo):
    return jl.interop.from_qubo(qubo.Q, offset=qubo.offset)


def landscape_of(model):
    return Landscape(model.graph, np.asarray(model.J), np.asarray(model.h))


def shuffled(qubo):
    order = np.random.default_rng(0).permutation(len(qubo.Q))
    return qubo._replace(Q=qubo.Q[np.ix_(order, order)])


def everything_at_once():
    """A permutation of 3, groups of 3 and 4, four free variables and an inequality over all."""
    rng, A = np.random.default_rng(0), np.zeros((8, 24))
    A[:6, :9] = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    A[6, 9:12] = A[7, 12:16] = 1
    objective = np.pad(rng.normal(size=(20, 20)) * (A.T @ A == 0)[:20, :20], (0, 4))
    Q, offset = problems.with_equations(objective, A, np.ones(8), 50)
    weights = np.append(rng.integers(1, 5, 20), [1, 2, 4, 6])
    Q, more = problems.with_equations(Q, weights[None], [16], 30)
    return problems.Qubo(Q, offset + more)


def rectangular():
    A = np.kron(np.eye(3), np.ones(5))
    in_one_column = 20 * np.kron(np.triu(np.ones((3, 3)), 1), np.eye(5))
    costs = np.diag(np.random.default_rng(0).random(15))
    return problems.with_equations(costs + in_one_column, A, np.ones(3), 10)


# The side of the permutation, the number of groups, and that of the inequalities.
STRUCTURES = {
    "tour": (lambda: problems.tour(6), (6, 0, 0)),
    "assignment": (lambda: problems.quadratic_assignment(5), (5, 0, 0)),
    "rectangular": (rectangular, (5, 0, 0)),
    "colouring": (lambda: problems.colouring(30, 0.2, 3), (0, 30, 0)),
    "knapsack": (lambda: problems.knapsack(20), (0, 0, 1)),
    "three limits": (lambda: problems.knapsack(20, 3), (0, 0, 3)),
    "everything": (everything_at_once, (3, 2, 1)),
    "independent set": (lambda: problems.independent_set(200, 0.03), (0, 0, 0)),
    "market split": (lambda: problems.market_split(3), (0, 0, 0)),
    "five of twenty": (
        lambda: problems.with_equations(np.diag(np.arange(20.0)), np.ones((1, 20)), [5], 100),
        (0, 0, 0),
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_constraints_are_found_in_any_order_scale_and_sign(name):
    make, expected = STRUCTURES[name]
    for qubo, scale, sign in [(make(), 1, 1), (shuffled(make()), 0.37, -1)]:
        graph, J, h = landscape_of(model_of(qubo))
        problem = pose(Landscape(graph, scale * J, sign * scale * h), True)[0]
        shape = problem.shape
        assert (shape.side, shape.n_groups, len(problem.inequalities.shift)) == expected


def test_a_walk_keeps_the_constraints_and_its_energy():
    model = model_of(shuffled(everything_at_once()))
    problem, encoding = pose(landscape_of(model), True)
    x = _random_states(problem, np.random.default_rng(0))
    start, keys = walk.walkers_at(problem, x), np.arange(len(x), dtype=np.uint32)
    kept, walkers = jax.jit(walk.advance)(problem, start.best, start, keys, np.array([0, 300], "i"))
    close(walkers.energy, walk.walkers_at(problem, walkers.x).energy, 1e-8)
    square = np.asarray(walkers.x)[:, :9].reshape(-1, 3, 3)
    assert (square.sum(axis=1) == 1).all() and (square.sum(axis=2) == 1).all()
    close(model.energy(encoding.spins(np.asarray(kept.x))).min(), jl.ground_state(model).energy)
    # The slack bits are the best ones, so only a constant is left.
    for states, energies in (start.best, kept):
        excess = model.energy(encoding.spins(np.asarray(states))) - energies
        assert np.ptp(excess) < 1e-7


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 10))])
def test_the_defaults_find_the_shortest_tour_of_14_cities(seed):
    found = jl.ground_state(jl.read(DATA / "tour14.qubo.xz"), seed=seed)
    assert (found.energy, found.converged) == (347, True)  # by Held and Karp's recursion


@slow_in_ci
def test_the_lowest_assignments_equal_enumeration():
    qubo = problems.quadratic_assignment(7)
    x = np.eye(7)[list(itertools.permutations(range(7)))].reshape(-1, 49)
    energies = np.sort(((x @ qubo.Q) * x).sum(axis=1) + qubo.offset)
    close(jl.ground_state(model_of(qubo), n_states=10).energies, energies[:10])


@slow_in_ci
@pytest.mark.parametrize("n_limits", [1, pytest.param(3, marks=slow)])
def test_knapsacks_equal_integer_programming(n_limits):
    values, weights, limits = problems.knapsack_items(30, n_limits, 0)
    best = scipy.optimize.milp(
        -values, integrality=np.ones(30), bounds=(0, 1), constraints=(weights, -np.inf, limits)
    )
    assert jl.ground_state(model_of(problems.knapsack(30, n_limits))).energy == round(best.fun)


@slow_in_ci
def test_a_planted_market_split():
    assert jl.ground_state(model_of(problems.market_split(4))).energy == 0


@slow
@pytest.mark.parametrize("penalty", [0.5, 5, 15])
def test_penalties_too_weak_to_hold(penalty):
    distances = problems.city_distances(4, 0)
    model = model_of(problems.assignment(np.roll(np.eye(4), 1, axis=1), distances, penalty))
    assert jl.ground_state(model, "search").energy == lowest(model).energy


@slow
@tolerate_flags
@pytest.mark.parametrize("penalty", [50, 1e6, 1e9, 1e12])
def test_an_equation_that_looks_like_groups_or_slack(penalty):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        costs, weights = np.diag(rng.uniform(-10, 10, 12)), rng.integers(1, 30, (1, 12))
        model = model_of(problems.with_equations(costs, weights, [70], penalty))
        found = jl.ground_state(model, "search", max_sweeps=2000)
        is_right = abs(found.energy - jl.ground_state(model).energy) < 1e-6
        assert is_right or (penalty > 1e6 and not found.converged)


@slow
@tolerate_flags
@pytest.mark.parametrize("tuning", ["_CPU", "_ACCELERATOR"])
def test_stacks_of_different_problems_with_clamps(tuning, monkeypatch):
    monkeypatch.setattr(devices, "_CPU", getattr(devices, tuning))
    qubos = [problems.tour(4), problems.tour(4, 1), rectangular(), problems.knapsack(8)]
    models = [model_of(x) for x in qubos] + [model_of(qubos[0]).clamp({1: 1})]
    found = jl.ground_state(jl.stack(models), "search", max_sweeps=200)
    close(found.energy, [lowest(model).energy for model in models])


def test_sparse_glasses_are_left_to_annealing():
    lattice, rng = jl.graphs.cubic(6, periodic=True), np.random.default_rng(0)
    in_fields = jl.Ising(lattice, glass(lattice).J, rng.normal(size=216))
    for model in (in_fields, glass(jl.graphs.erdos_renyi(200, 20, 0))):
        assert not could_have_penalties(landscape_of(model))
    assert could_have_penalties(landscape_of(model_of(problems.independent_set(100, 0.03))))


def test_the_portfolio_follows_progress():
    def after(portfolio, **reached):
        for name, energies in reached.items():
            for energy in energies:
                portfolio.add(name, energy)
        portfolio.end_round()
        plan = portfolio.plan(4)
        return plan.count(ANNEALING), plan.count(TABU)

    portfolio = Portfolio([ANNEALING, TABU], tie=0)
    assert after(portfolio, annealing=[9, 8], tabu=[8, 9]) == (2, 2)
    assert after(portfolio, annealing=[5, 6], tabu=[2, 3]) == (1, 3)  # on course to catch up
    assert after(portfolio, annealing=[2], tabu=[2, 2, 3]) == (2, 2)
    assert after(portfolio, annealing=[1, 1], tabu=[2, 2]) == (4, 0)
