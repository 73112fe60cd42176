"""Compile the programs that users run for a GPU, count their work, and check it against budgets."""

import argparse
import sys
from pathlib import Path

from experiments.gpu.counts import Finding, compile_job, faults_of, read_budgets, record_budget
from experiments.gpu.jobs import QUICK, all_jobs
from experiments.gpu.programs import GPUS, as_accelerator

_HEADER = (
    "| job | scratch / assumed, MB | launches | host waits | moved, MB | float scatter-adds "
    "| launches a sweep: alone, in all | waits a sweep | bytes an update |\n" + "| --- " * 9 + "|"
)


def _row(name: str, finding: Finding) -> str:
    x = finding.counts
    cells = [name, f"{x.scratch_mb:,.0f} / {x.assumed_mb:,.0f}", f"{x.launches:,}", f"{x.waits:,}"]
    cells += [f"{x.moved_mb:,.0f}", len(finding.scatter_adds), "", "", ""]
    if x.launches_per_sweep is not None:
        launches = f"{x.sweep_launches or '-'}, {x.launches_per_sweep}"
        cells[-3:] = launches, x.waits_per_sweep, x.bytes_per_update
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    jobs = all_jobs()
    parser = argparse.ArgumentParser(prog="scripts/compile-for-gpu", description=__doc__)
    parser.add_argument("gpu", choices=GPUS)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"quick, or any of {', '.join(jobs)}; default: all"
    )
    parser.add_argument("--record", action="store_true", help="store the counts as the budgets")
    parser.add_argument("--hlo", type=Path, metavar="FOLDER", help="write each job's HLO there")
    arguments = parser.parse_args()
    names = [x for name in arguments.jobs or jobs for x in (QUICK if name == "quick" else [name])]
    if unknown := [name for name in names if name not in jobs]:
        parser.error(f"unknown job {unknown[0]!r}; choose from quick, {', '.join(jobs)}")

    faults: list[str] = []
    print(_HEADER, flush=True)
    for name in names:
        try:
            with as_accelerator():
                finding = compile_job(jobs[name], arguments.gpu)
        except Exception as error:  # the other jobs are still worth compiling
            faults.append(f"{name}: {type(error).__name__}: {error}")
            continue
        print(_row(name, finding), flush=True)
        if arguments.hlo:
            arguments.hlo.mkdir(parents=True, exist_ok=True)
            (arguments.hlo / f"{name}.hlo").write_text(finding.text)
        if arguments.record:
            record_budget(arguments.gpu, name, finding.counts)
        budget = read_budgets().get(arguments.gpu, {}).get(name)
        faults += [f"{name}: {fault}" for fault in faults_of(finding, budget)]
    for fault in faults:
        print(f"FAILED {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
