"""What a job's compiled program would do on a GPU, and whether that is within its budget."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from experiments.gpu.hlo import Module
from experiments.gpu.jobs import Job
from experiments.gpu.programs import program_of

BUDGETS = Path(__file__).with_name("budgets.json")
_ALLOWANCE = 1.05  # a count may pass its stored value by this factor


class Counts(NamedTuple):
    """The counts of one job. The last four are None unless it is a sampler."""

    scratch_mb: float
    assumed_mb: float
    launches: int
    waits: int
    moved_mb: float
    sweep_launches: int | None = None  # of a sweep alone
    launches_per_sweep: float | None = None  # with a share of the moves and measurements
    waits_per_sweep: float | None = None
    bytes_per_update: float | None = None


class Finding(NamedTuple):
    """A compiled job: its counts, where it adds floats in no fixed order, and its HLO."""

    counts: Counts
    scatter_adds: list[str]
    text: str


def compile_job(job: Job, gpu: str) -> Finding:
    """Compile a job's main program for a GPU, and count its work. Call it `as_accelerator`."""
    program = program_of(job.call, job.program, job.is_wanted)
    if n_callbacks := program.count_callbacks():
        raise RuntimeError(f"{n_callbacks} host callback(s), at each of which the GPU would stop")
    compiled = program.compile_for(gpu)
    module = Module(compiled.as_text())
    whole = module.whole()
    counts = Counts(
        round(compiled.memory_analysis().temp_size_in_bytes / 1e6, 1),
        round(4 * job.assumed_floats(*program.arguments) / 1e6, 1),
        whole.launches,
        whole.waits,
        round(whole.bytes / 1e6, 1),
    )
    if job.sweeps:
        sweeps, work = job.sweeps(*program.arguments), module.main_pass()
        counts = counts._replace(
            sweep_launches=module.launches_of_a_sweep(),
            launches_per_sweep=round(work.launches / sweeps.count, 1),
            waits_per_sweep=round(work.waits / sweeps.count, 3),
            bytes_per_update=round(work.bytes / sweeps.updates, 3),
        )
    return Finding(counts, module.scatter_adds(), module.text)


def read_budgets() -> dict[str, dict[str, Counts]]:
    """Give the stored counts, by GPU and job."""
    stored: dict[str, Any] = json.loads(BUDGETS.read_text())
    return {gpu: {job: Counts(**x) for job, x in jobs.items()} for gpu, jobs in stored.items()}


def record_budget(gpu: str, job: str, counts: Counts) -> None:
    stored = json.loads(BUDGETS.read_text())
    stored.setdefault(gpu, {})[job] = {k: x for k, x in counts._asdict().items() if x is not None}
    BUDGETS.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")


def faults_of(finding: Finding, budget: Counts | None) -> list[str]:
    """Say in which ways a job is over its budget."""
    counts = finding.counts
    faults = [f"a float scatter-add at {line}" for line in sorted(set(finding.scatter_adds))]
    if counts.scratch_mb > counts.assumed_mb:
        faults.append(f"{counts.scratch_mb} MB of scratch, where {counts.assumed_mb} were assumed")
    if budget is None:
        return [*faults, "no stored budget: run it with --record"]
    return faults + [
        f"{name} is {value}, over its budget of {stored}"
        for name, value, stored in list(zip(Counts._fields, counts, budget, strict=True))[2:]
        if stored is not None and (value is None or value > _ALLOWANCE * stored)
    ]
