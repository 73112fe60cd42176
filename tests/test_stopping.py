"""Progress, time limits and Ctrl-C. How soon a call stops is measured by the benchmark."""

import signal
import time

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop import monitor
from jaxloop.numerics import devices
from tests.support import close, enumerate_model, optimized, python, random_model, slow

MODEL = random_model(jl.graphs.triangular(3))
ENDLESS = jl.MonteCarlo(sweeps=10**8)
ROWS = np.random.default_rng(0).choice([-1, 1], (300, 5))


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at a clock takes one of its seconds, whatever the machine's speed."""

    def seconds(clock):
        clock.looks = getattr(clock, "looks", 0) + 1
        return clock.looks

    monkeypatch.setattr(monitor._Clock, "seconds", seconds)


def cut_short():
    return pytest.warns(jl.JaxloopWarning, match="time limit of")


@pytest.mark.usefixtures("slow_clock")
def test_a_run_that_is_cut_short_is_flagged_and_keeps_what_it_measured():
    with cut_short():
        solution = jl.solve(MODEL, 1.0, ENDLESS, time_limit=4)
    assert not solution.converged
    assert 1000 < solution.iterations < 10**6
    close(solution.magnetization, enumerate_model(MODEL).magnetization, 0.5)
    with cut_short():
        at_once = jl.solve(MODEL, 1.0, ENDLESS, time_limit=0)
    assert not at_once.converged
    assert np.isfinite(at_once.log_z)


def test_a_generous_limit_changes_nothing_and_the_bar_counts_sweeps(capsys):
    solution = jl.solve(MODEL, 1.0, "mc", time_limit=1e4, progress=True)
    assert "1500/1500" in capsys.readouterr().err
    close(solution.magnetization, jl.solve(MODEL, 1.0, "mc").magnetization, 0)
    assert not capsys.readouterr().err


@slow
@pytest.mark.usefixtures("slow_clock")
def test_the_samples_of_a_batch_share_the_time():
    models = random_model(jl.graphs.square(6), batch=(6,))
    with cut_short():
        solution = jl.solve(
            models, 1.0, jl.MonteCarlo(target=1e-5, max_sweeps=10**8), time_limit=200
        )
    assert not solution.converged.any()
    close(solution.magnetization, jl.solve(models, 1.0, "exact").magnetization, 0.05)


@slow
@pytest.mark.usefixtures("slow_clock")
def test_states_that_are_cut_short_keep_their_shape():
    with pytest.warns(jl.JaxloopWarning, match="time limit.*out of equilibrium"):
        states = np.asarray(jl.sample(MODEL, 0.3, 500, method=ENDLESS, time_limit=3))
    assert states.shape == (500, 9)
    assert (abs(states) == 1).all()
    assert len(np.unique(states, axis=0)) > 150


@pytest.mark.usefixtures("slow_clock")
def test_other_methods_stop_between_the_parts_of_a_batch(monkeypatch, capsys):
    monkeypatch.setattr(devices, "_CPU", devices._CPU._replace(block_floats=2**10))
    models = random_model(jl.graphs.chain(5), batch=(40,))
    with cut_short():
        solution = jl.solve(models, 1.0, "lbp", time_limit=3, progress=True)
    assert "/40" in capsys.readouterr().err
    is_done = np.asarray(solution.converged)
    assert 0 < is_done.sum() < 40
    assert np.isnan(solution.log_z[~is_done]).all()
    close(
        solution.log_z[is_done], [enumerate_model(models[k]).log_z for k in np.flatnonzero(is_done)]
    )


@pytest.mark.usefixtures("slow_clock")
def test_a_stack_stops_between_its_members():
    members = [random_model(jl.graphs.chain(n)) for n in (3, 3, 4)]
    with cut_short():
        solution = jl.solve(jl.stack(members), 1.0, "exact", time_limit=2)
    assert solution.converged.tolist() == [True, True, False]
    close(solution.log_z[1], enumerate_model(members[1]).log_z)
    assert np.isnan(solution.magnetization[2]).all()


@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l2": "cv"},
        pytest.param({"l1": "ebic"}, marks=slow),
        pytest.param({"method": "mc"}, marks=slow),
        pytest.param(
            {"method": "mc", "time_limit": 100, "tol": 1e-9, "max_iter": 10**6}, marks=slow
        ),
        pytest.param({"samples": np.where(np.eye(300, 5), np.nan, ROWS)}, marks=slow),
    ],
)
def test_a_fit_that_is_cut_short_is_flagged(options):
    with cut_short():
        result = jl.fit(**{"samples": ROWS, "time_limit": 2} | options)
    assert not result.converged
    assert "time limit" in result.message
    close(result.moment_errors.correlation, 0, 0.2)


def test_compilation_does_not_count():
    clock = monitor._Clock()
    start = time.time() - 100
    clock._start = start
    for span in ((10, 20), (25, 30), (22, 40), (35, 60)):
        clock.pause(*(start + x for x in span))
    assert 52 <= clock.seconds() < 90
    watched = monitor.Monitor(time_limit=1)
    jax.jit(lambda x: x + 0.123)(1.0)
    assert watched._clock._pauses


def test_an_infinite_limit_is_no_limit():
    triangle = jl.Ising(jl.graphs.complete(3), -1.0)
    assert jl.ground_state(triangle, time_limit=np.inf).energy == -1
    assert jl.solve(triangle, time_limit=np.inf).converged


def test_a_limit_is_checked_and_refused_inside_jit():
    for limit in (-1, np.nan, "1"):
        with pytest.raises(jl.InputError, match="time_limit must"):
            jl.solve(MODEL, time_limit=limit)
    with pytest.raises(jl.InputError, match="cannot watch the clock"):
        jax.jit(lambda beta: jl.solve(MODEL, beta, "mc", time_limit=1))(1.0)


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(
            "jl.solve(model, method=jl.MonteCarlo(sweeps=10**8), progress=True)", marks=optimized
        ),
        pytest.param(
            "jl.solve(models, method=jl.MonteCarlo(sweeps=10**8), progress=True)", marks=slow
        ),
        pytest.param(
            "jl.sample(model, method=jl.MonteCarlo(sweeps=10**8), progress=True)", marks=slow
        ),
        pytest.param(
            "jl.fit(rows, method='mc', tol=1e-9, max_iter=10**8, progress=True)", marks=slow
        ),
    ],
)
def test_ctrl_c_ends_an_endless_call_and_the_process_exits_cleanly(call):
    script = f"""
import signal, numpy as np, jaxloop as jl
from jaxloop.monitor import Monitor
signal.signal(signal.SIGINT, signal.default_int_handler)
update, seen = Monitor.update, []
def announce(monitor, count):
    seen.append(count)
    if sum(seen) > 3000:
        print(flush=True)
    update(monitor, count)
Monitor.update = announce
models = jl.Ising(jl.graphs.square(6), np.ones((2, 60)), 0.1)
model, rows = models[0], np.random.default_rng(0).choice([-1, 1], (300, 5))
{call}
"""
    process = python("-c", script)
    try:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=300)[1]
    finally:
        process.kill()
    assert process.returncode == -signal.SIGINT
    assert errors.endswith("KeyboardInterrupt\n")
