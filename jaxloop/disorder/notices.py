"""The warnings at the end of an average."""

import numpy as np

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.wanted import Wanted
from jaxloop.engine.flags import TRAPPED_ADVICE
from jaxloop.errors import warn


def warn_if_flagged(tally: RunningSums, method: str, wanted: Wanted, any_trapped: bool) -> None:
    counts = {name: tally.total[name].sum() for name in ("unconverged", "unphysical")}
    if any(counts.values()):
        listed = " and ".join(f"{count:.0f} are {name}" for name, count in counts.items() if count)
        warn(
            f"{method}: of {tally.count * tally.beta.size} instances, {listed}. They are part of "
            "the averages; .unconverged and .unphysical give their share at each beta."
        )
    if any_trapped:
        warn(
            f"{method}: some instances stopped {TRAPPED_ADVICE}. They are part of the "
            "averages, and .unstable counts them."
        )
    if (drifting := tally.drifting()).any():
        where = f"at {np.sum(drifting)} of {tally.beta.size} temperatures"
        warn(f"{method}: {where} {_out_of_equilibrium(tally)}")
    if tally.noise == "common":
        warn(
            f"{method}: this checkpoint was begun by a release in which all samples shared "
            "their noise, and the errors omit that noise. Where samples hardly differ, start anew."
        )
    if wanted.is_padded and wanted.functions and tally.record.get("sees_padding", True):
        warn(
            "This checkpoint was begun by a release in which observables saw the zeros that pad "
            "a random graph's edges. If yours depend on the number of edges, start anew."
        )


def _out_of_equilibrium(tally: RunningSums) -> str:
    evidence = tally.equilibration()
    if evidence is None:
        return (
            "the mean energy still drifts, so the samples are not in equilibrium, and all count as "
            "unconverged. Raise burn_in and sweeps."
        )
    tests = " and ".join(repr(name) for name, failed in evidence.failed.items() if failed.any())
    return (
        f"the samples are not in equilibrium after {evidence.sweeps[-1]} sweeps, by the test "
        f"{tests}, and all count as unconverged. Raise max_sweeps above "
        f"{tally.record['length']['sweeps']}; .equilibration has the evidence."
    )
