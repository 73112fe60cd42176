"""Studies of several sizes, against published and exact values."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxloop as jl
from experiments.benchmarks.timing import Row, seconds
from jaxloop.text.values import with_error

GLASS = "-g cubic -p --sizes 4 6 8 -T 1:1.6:7 -n 4096"
FERROMAGNET = "-g square -p -J 1 --sizes 8 16 32 -T 2.1:2.5:9 -n 1024"
SK = "-g sk --sizes 64 128 256 -T 0.7:1.3:7 -n 512"
# The validation run of PeaBrane/peapods: xi / L and U4 with their errors, at these temperatures.
PUBLISHED_AT = [0, 1, 2, 4, 6]
PUBLISHED = {
    4: (
        ([0.6852, 0.6205, 0.5627, 0.4624, 0.3792], [44, 38, 33, 26, 20]),
        ([1.4277, 1.4924, 1.5642, 1.7347, 1.9405], [53, 55, 58, 62, 63]),
    ),
    6: (
        ([0.7128, 0.6362, 0.5665, 0.4436, 0.3413], [40, 33, 28, 21, 16]),
        ([1.4165, 1.4859, 1.5681, 1.7844, 2.0744], [44, 46, 50, 54, 57]),
    ),
    8: (
        ([0.7319, 0.6446, 0.5635, 0.4204, 0.3036], [42, 35, 30, 21, 13]),
        ([1.4090, 1.4860, 1.5834, 1.8565, 2.2359], [48, 50, 54, 66, 65]),
    ),
}


def _run(arguments: str) -> tuple[jl.Scaling, Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.npz"
        command = [sys.executable, "-m", "jaxloop", "sweep", *arguments.split(), "--no-cache"]
        command += ["-c", str(path)]
        time = seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
        study = jl.Scaling.load(path)
    evidence = [x.equilibration for x in study.averages.values()]
    verdict = "in" if all(x.passed.all() for x in evidence) else "NOT in"
    lengths = ", ".join(str(x.sweeps[-1]) for x in evidence)
    figure = f"{time:.0f} s; {verdict} equilibrium after {lengths} sweeps"
    return study, (f"`jaxloop sweep {arguments}`", figure)


def _estimates(study: jl.Scaling, truth: str) -> Iterator[Row]:
    for found in map(study.transition, study.quantities):
        crossings = ", ".join(with_error(*x) for x in found.crossings.values())
        tc = with_error(found.temperature, found.temperature_error)
        figure = f"crossings {crossings}; Tc = {tc}, nu = {with_error(found.nu, found.nu_error)}"
        yield f"by `{found.quantity}` ({truth})", "; ".join([figure, *found.doubts])


def _against_published(study: jl.Scaling) -> Row:
    gaps = []
    for size, averages in study.averages.items():
        mean, error = averages.mean, averages.error
        length = mean["correlation_length"] / size, error["correlation_length"] / size
        ours = (length, (3 - 2 * mean["binder"], 2 * error["binder"]))
        for (value, own_error), (theirs, digits) in zip(ours, PUBLISHED[size], strict=True):
            combined = np.hypot(own_error[PUBLISHED_AT], 1e-4 * np.array(digits))
            gaps += (np.abs(value[PUBLISHED_AT] - theirs) / combined).tolist()
    figure = f"{np.sum(np.array(gaps) < 2)} of {len(gaps)}; the largest is {max(gaps):.1f} errors"
    return "ξ / L and U4 within two combined errors of peapods' published run", figure


def of_standard_models() -> Iterator[Row]:
    study, row = _run(GLASS)
    yield from (row, _against_published(study), *_estimates(study, "Tc = 1.10 at large L"))
    for arguments, truth in ((FERROMAGNET, "Tc = 2.2692, nu = 1"), (SK, "Tc = 1, nu = 3")):
        study, row = _run(arguments)
        yield from (row, *_estimates(study, truth))
