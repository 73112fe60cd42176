"""The default method: on the standard models, in a small sweep, and at a million spins."""

import subprocess
import sys
from collections.abc import Iterator

import numpy as np

import jaxloop as jl
from experiments.benchmarks.timing import Row, median_times, seconds, timed_solve
from experiments.common import moment_gap, random_models, rms, standard_models

SWEEP = "sweep -g cubic -L 4 -p -J pm:0.5 -T 0.9 1.1 1.5 2.5 -n 8"


def on_standard_models() -> Iterator[Row]:
    first, again, flagged, gaps, ratios = [], [], [], [], []
    for model, case in standard_models():
        solution, time = timed_solve(model, case["beta"])
        first.append(time)
        again.append(timed_solve(model, case["beta"])[1])
        flagged += np.ravel(~(solution.converged & solution.physical)).tolist()
        totals = [np.abs(getattr(solution, x) - np.array(case[x])) for x in ("energy", "log_z")]
        gaps.append([moment_gap(solution, case), *(x / case["n_spins"] for x in totals)])
        for name in ("energy", "log_z", "magnetization", "correlation"):
            gap, error = (
                getattr(solution, name) - np.array(case[name]),
                getattr(solution, f"{name}_error"),
            )
            gap, error = (rms(x, 0) if x.ndim > 1 else np.abs(x) for x in (gap, error))
            combined = np.hypot(error, case[f"{name}_error"])
            ratios += (gap[combined > 0] / combined[combined > 0]).tolist()
    title = f"{len(flagged)} cells of {len(first)} standard models"
    yield title, f"{sum(flagged)} flagged; {sum(first):.0f} s, or {sum(again):.0f} s once compiled"
    yield (
        "a compiled model's time: median and largest",
        f"{np.median(again):.1f} s, {max(again):.0f} s",
    )
    largest = np.concatenate(gaps, axis=1).max(axis=1)
    yield (
        "largest difference: moments, energy and ln Z per spin",
        ", ".join(f"{x:.2g}" for x in largest),
    )
    covered = f"{np.mean(np.array(ratios) <= 2):.0%}; the largest is {max(ratios):.1f} errors"
    yield "differences within two combined errors", covered


def whole_jobs() -> Iterator[Row]:
    command = [sys.executable, "-m", "jaxloop", *SWEEP.split(), "--no-cache"]
    time = seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
    yield f"`jaxloop {SWEEP}`, with compilation", f"{time:.0f} s"
    model = random_models(jl.graphs.square(20), 1)[0]
    ours, exact = median_times(*(lambda x=x: jl.solve(model, 1.0, x) for x in ("auto", "exact")))
    yield "an open 20x20 lattice, and the same by `exact`", f"{ours:.2f} s, {exact:.1f} s"
    for kind, periodic in (("open", False), ("periodic", True)):
        solution, time = timed_solve(random_models(jl.graphs.square(1000, periodic), 1)[0], 0.5)
        verdict = "meets the target" if solution.converged else "flagged"
        title = f"1000x1000, {kind}, β = 0.5, with compilation"
        yield title, f"{time:.0f} s by `{solution.method.name}`, {verdict}"
