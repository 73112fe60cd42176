"""`scripts/compile-for-gpu`: its reading of HLO, its budgets, and that it can fail."""

import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments.gpu.counts import Counts, Finding, compile_job, faults_of, read_budgets
from experiments.gpu.hlo import Module
from experiments.gpu.jobs import Job, all_jobs
from experiments.gpu.programs import GPUS
from tests.support import ROOT, slow

SPARSE = ("mc", "odd-torus", "triangular", "random-graph", "stack", "packed", "overlaps", "chains")
VALUES = np.ones(1000, np.float32)


def module_of(function, *arguments):
    """The CPU's HLO has the same form."""
    return Module(jax.jit(function).lower(*arguments).compile().as_text())


def test_loops_are_counted_by_their_trips():
    def fixed(n):
        return module_of(lambda x: lax.fori_loop(0, n, lambda _, x: jnp.sin(x), x), VALUES).whole()

    assert fixed(200).waits == 0
    assert fixed(200).launches - fixed(100).launches >= 100
    assert 8000 <= (fixed(200).bytes - fixed(100).bytes) / 100 < 2.1 * 8000  # with a copy or not
    open_loop = module_of(lambda x: lax.while_loop(lambda x: x[0] > 0.5, jnp.sin, x), VALUES)
    assert open_loop.whole().waits == open_loop.main_pass().waits == 1


@pytest.mark.parametrize(
    "callback",
    [
        lambda x: jax.debug.print("{}", x),
        lambda x: jax.debug.callback(print, x),
        lambda x: jax.pure_callback(np.sin, x, x),
    ],
)
def test_a_callback_is_refused(callback):
    def program(x):
        return lax.scan(lambda x, _: (x, callback(x)), x, length=2)

    with pytest.raises(RuntimeError, match="1 host callback"):
        compile_job(Job(lambda: jax.jit(program)(VALUES), "program", len), "t4")


def test_each_budget_can_be_passed():
    budget = Counts(10, 20, 100, 4, 50, 5, 7.0, 0.01, 0.5)
    assert faults_of(Finding(budget, [], ""), budget) == []
    assert "no stored budget" in faults_of(Finding(budget, [], ""), None)[0]
    for name in set(Counts._fields) - {"assumed_mb"}:
        counts = budget._replace(**{name: 3 * getattr(budget, name)})
        (fault,) = faults_of(Finding(counts, [], ""), budget)
        assert name.removesuffix("_mb") in fault


@pytest.mark.parametrize("gpu", GPUS)
def test_the_stored_budgets_keep_the_manuals_promises(gpu):
    budgets = read_budgets()[gpu]
    assert budgets.keys() == all_jobs().keys()
    assert all(x.scratch_mb <= x.assumed_mb for x in budgets.values())
    assert all(budgets[x].sweep_launches <= 12 for x in SPARSE)
    assert all(budgets[x].waits_per_sweep <= 0.1 for x in SPARSE)
    assert budgets["dense"].sweep_launches <= 256
    assert budgets["packed"].bytes_per_update <= 0.7


def test_the_manual_gives_the_stored_counts():
    page = (ROOT / "docs/performance.md").read_text()
    for job, x in read_budgets()["t4"].items():
        memory = f"{x.scratch_mb:,.0f} / {x.assumed_mb:,.0f}"
        launches = f"{x.launches:,}"
        if x.launches_per_sweep:
            launches = f"{x.sweep_launches or '-'}, {x.launches_per_sweep}"
        assert re.search(rf"^\| `{job}` \|.*\| {memory} \| {launches} \|", page, re.M), job


def compile_for_gpu(*arguments, **options):
    script = ROOT / "scripts/compile-for-gpu"
    return subprocess.run([script, *arguments], capture_output=True, text=True, **options)


@slow
@pytest.mark.parametrize("job", all_jobs())
@pytest.mark.parametrize("gpu", GPUS)
def test_a_job_is_within_its_budget(gpu, job):
    result = compile_for_gpu(gpu, job)
    assert result.returncode == 0, result.stderr
    assert f"| {job} |" in result.stdout


@slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("B.at[(99 * B[..., 0]).astype(int) % 7].add(B)", "float scatter-add"),
        ("jax.debug.callback(print, B) or B", "host callback"),
    ],
)
def test_a_fault_that_is_put_in_on_purpose_is_caught(change, message):
    assert compile_for_gpu("--help").returncode == 0  # which installs the compiler
    script = f"""
import runpy, jax
from jaxloop.engine import moments
solve_at = moments.solve_at
moments.solve_at = lambda problem, B, K: solve_at(problem, {change}, K)
runpy.run_module("experiments.gpu", run_name="__main__")
"""
    command = ["env", "JAX_PLATFORMS=cpu", ROOT / ".venv-gpu/bin/python", "-c", script, "t4", "lbp"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 1
    assert message in result.stderr.partition("FAILED lbp: ")[2]
