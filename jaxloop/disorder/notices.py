"""The warnings at the end of an average."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.errors import JaxloopWarning, warn
from jaxloop.text.summaries import AVERAGE_ADVICE


def warnings_about(sums: RunningSums) -> Iterator[str]:
    """Yield the warnings about finished sums: flagged samples, no equilibrium, or an old file."""
    counts = {name: sums.total[name].sum() for name in ("unconverged", "unphysical")}
    if any(counts.values()):
        listed = " and ".join(f"{count:.0f} are {name}" for name, count in counts.items() if count)
        items, where = (
            ("samples", "") if np.isnan(sums.beta).all() else ("instances", " at each beta")
        )
        yield (
            f"of {sums.count * sums.beta.size} {items}, {listed}. They are part of "
            f"the averages; .unconverged and .unphysical give their share{where}. "
            + " ".join(AVERAGE_ADVICE[name] for name, count in counts.items() if count)
        )
    if (drifting := sums.drifting()).any():
        yield f"at {np.sum(drifting)} of {sums.beta.size} temperatures {_out_of_equilibrium(sums)}"
    if sums.noise == "common":
        yield (
            "this checkpoint was begun by a release in which all samples shared their noise, "
            "and the errors omit that noise. Where samples hardly differ, start anew."
        )


def _out_of_equilibrium(sums: RunningSums) -> str:
    """Word the end of the warning about equilibrium: which test failed, and what to raise."""
    evidence = sums.equilibration()
    if evidence is None:
        return (
            f"the mean {sums.record.get('drift_of', 'energy')} still drifts, so the samples are "
            "not in equilibrium, and all count as unconverged. Raise burn_in and sweeps."
        )
    tests = " and ".join(repr(name) for name, failed in evidence.failed.items() if failed.any())
    return (
        f"the samples are not in equilibrium after {evidence.sweeps[-1]} sweeps, by the test "
        f"{tests}, and all count as unconverged. Raise max_sweeps above "
        f"{sums.record['length']['sweeps']}; .equilibration has the evidence."
    )


@contextlib.contextmanager
def warnings_prefixed(prefix: str) -> Iterator[None]:
    """Collect the warnings of a `with` block, and reissue jaxloop's with `prefix` in front."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxloopWarning)
        yield
    for each in caught:
        if issubclass(each.category, JaxloopWarning):
            warn(f"{prefix}{each.message}")
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
