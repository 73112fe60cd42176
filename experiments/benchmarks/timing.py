"""Timers, and jobs that need a process of their own."""

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

import jaxloop as jl

# The job, and what was measured.
Row = tuple[str, str]


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def timed_solve(model: jl.Ising, beta: Any, method: Any = "auto") -> tuple[jl.Solution, float]:
    solutions = []
    time = seconds(lambda: solutions.append(jl.solve(model, beta, method)) or solutions)
    return solutions[0], time


def median_times(*jobs: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The jobs take turns, so that a noisy machine treats them alike. Compilation is left out."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def peak_memory() -> int:
    """In bytes: the device's peak if it keeps one, and else the process's."""
    usage = jax.devices()[0].memory_stats() or {}
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        usage.get("peak_bytes_in_use") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    )


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """For figures that earlier work would change: first calls, and peak memory."""
    script = (
        f"import json, warnings, jaxloop, {function.__module__} as module;"
        "warnings.simplefilter('ignore', jaxloop.JaxloopWarning);"
        f"print(json.dumps(module.{function.__name__}(*{arguments!r})))"
    )
    # Through a shell that forks, since a child would otherwise inherit this process's peak.
    command = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, "-c", script]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
