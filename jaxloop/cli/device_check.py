"""Run the main jobs on the default device, and report their errors and speed."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxloop.cli.checked_jobs import JOBS, CheckedJob
from jaxloop.numerics.devices import tuning

_CPU_SAMPLES, _ACCELERATOR_SAMPLES = 16, 256
_REPEATS = 3


class JobReport(NamedTuple):
    """How one job went. If it raised an error, `failure` is its message and the numbers are NaN."""

    job: str
    error: float = np.nan  # the largest, against the exact values
    tolerance: float = np.nan
    repeats: bool = False  # whether all runs gave the same bits
    first_seconds: float = np.nan  # with compilation
    seconds: float = np.nan  # the median of the later runs
    per_second: float = np.nan
    unit: str = ""
    failure: str | None = None

    @property
    def is_right(self) -> bool:
        """Whether the job gave the exact values, within its tolerance."""
        return bool(self.error <= self.tolerance)


def _check_job(name: str, build: Callable[[int], CheckedJob]) -> JobReport:
    """Run one job a few times, and compare its results with the exact ones and with each other."""
    results, seconds = [], []
    try:
        job = build(_ACCELERATOR_SAMPLES if tuning().is_accelerator else _CPU_SAMPLES)
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            results.append(job.run())
            seconds.append(time.perf_counter() - start)
    except Exception as error:  # the other jobs' rows help to find the cause
        cause = str(error).strip().partition("\n")[0]
        return JobReport(name, failure=f"{type(error).__name__}: {cause}")
    later = statistics.median(seconds[1:])
    return JobReport(
        name,
        float(np.abs(np.array(results) - job.exact).max()),
        float(job.tolerance),
        all(x.tobytes() == results[0].tobytes() for x in results),
        seconds[0],
        later,
        job.work / later,
        job.unit,
    )


def check_device() -> list[JobReport]:
    """Run all jobs, with a progress bar if standard error is a terminal."""
    jobs = tqdm(JOBS.items(), "Checking", leave=False, unit="job", disable=None)
    return [_check_job(name, build) for name, build in jobs]


def markdown_table(reports: list[JobReport]) -> list[str]:
    """Lay out the reports as the lines of a Markdown table, with any failures below it."""
    rows = [["job", "right", "error", "allowed", "repeats", "first call", "later", "speed"]]
    for x in reports:
        right, repeats = ("yes" if flag else "NO" for flag in (x.is_right, x.repeats))
        times = [f"{x.first_seconds:.1f} s", f"{x.seconds:.3f} s", f"{x.per_second:.3g} {x.unit}/s"]
        cells = [f"{x.error:.1e}", f"{x.tolerance:.1e}", repeats, *times]
        rows.append([x.job, right, *(["-"] * len(cells) if x.failure else cells)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    return lines + [f"\n{x.job} failed with {x.failure}" for x in reports if x.failure]
