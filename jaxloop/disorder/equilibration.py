"""The tests of whether Monte Carlo is in equilibrium, on means over independent chain sets."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxloop.disorder.sums import SampleSums, Values
from jaxloop.sampling.overlaps import FROM_ENERGY, TESTED_BINS, bin_ends

MIN_CHAIN_SETS = 16  # with fewer, Student's t-test would let any drift pass
# Begins the name of a lower bound on the variance of a two-time overlap, in the evidence.
LEAST_VARIANCE = "least variance of two_time_"
OWN = "spin observable "  # begins the name of each of the user's functions, in the evidence
_TOLERANCE = 0.5  # a difference of this share of a value's error does no harm
_ROUNDING = 1e-5
_TESTED_FOR_DRIFT = ("energy", "q2", "q4", "link_overlap", "m2")


class _Test(NamedTuple):
    """One test of equilibrium: two means over the chain sets that must agree within errors."""

    title: str  # its key in `Equilibration.failed`
    value: str  # the name of the tested observable
    other: str | None  # what must agree with it; None for its own earlier bins
    false_alarms: float  # the one-sided chance that a comparison fails in equilibrium

    @property
    def gap(self) -> str:
        """The name under which the evidence holds the difference that this test needs to be 0."""
        prefix = "gap of " if self.value.startswith(OWN) else ""
        return f"{prefix}{self.value} against {self.other or 'its bins'}"


_TESTS = (
    *(_Test("bins", name, None, 1e-4) for name in _TESTED_FOR_DRIFT),
    _Test("two_times", "q2", "two_time_q2", 1e-4),
    _Test("two_times", "q", "two_time_q", 1e-4),
    # Its noise comes from the disorder, so a false alarm would persist however long the runs.
    _Test("identity", "link_overlap", FROM_ENERGY, 1e-6),
)


def _tests_of(names: Iterable[str]) -> list[_Test]:
    """List the tests of equilibrium, with one for each of the user's functions among `names`."""
    return [*_TESTS, *(_Test("bins", name, None, 1e-4) for name in names if name.startswith(OWN))]


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibration:
    """The evidence that a Monte Carlo average with overlaps is in equilibrium.

    Time is cut into 8 bins, each as long as all before it together. The means are over the runs
    that were made, which for few samples are more than were asked for.

    Attributes:
        sweeps: The sweep at which each bin ends, of shape (8,).
        mean: The mean in each bin by name, of beta's shape + (8,): "energy", "q2", "q4",
            "link_overlap" and "m2"; "two_time_q2", of a chain with its own earlier state; in fields
            also "q" and "two_time_q"; and for Gaussian couplings "link_overlap_from_energy". Spin
            observables are there too, with their own axes before the last.
        error: The standard errors of those means.
        failed: For each test that applies, where it fails, in beta's shape. The tests are "bins",
            "two_times" and "identity".
        passed: Where no test fails, at that beta or at a smaller one.
    """

    sweeps: Int[np.ndarray, " bins"]
    mean: dict[str, Float[np.ndarray, "*T bins"]]
    error: dict[str, Float[np.ndarray, "*T bins"]]
    failed: dict[str, Bool[np.ndarray, "*T"]]
    passed: Bool[np.ndarray, "*T"]


@np.errstate(invalid="ignore")
def with_tested_differences(history: dict[str, Float[np.ndarray, "runs *T bins+1"]]) -> Values:
    """Return `history` with the differences that the tests of equilibrium need to be 0.

    `history` has each chain set's means in each time bin, and lastly over the measured sweeps.
    Differences are taken within a chain set, so they are far less noisy than the values.
    """
    gaps = {}
    for test in (x for x in _tests_of(history) if {x.value, x.other or x.value} <= history.keys()):
        values = history[test.value]
        if test.other is None:  # the last bin against those before it, and against the result
            gaps[test.gap] = np.delete(values[..., -1 - TESTED_BINS :], -2, -1) - values[..., -2:-1]
        else:
            gaps[test.gap] = (history[test.other] - values)[..., -2:-1]
    return history | gaps


def extend_to_colder(failed: Bool[np.ndarray, "*T"], beta: np.ndarray) -> Bool[np.ndarray, "*T"]:
    """Mark every beta that is at least as large as the smallest one that `failed`.

    Where one beta still relaxes, a larger one may do so too slowly to show it.
    """
    return beta >= np.min(beta, where=failed, initial=np.inf)


def _error_of_gap(evidence: SampleSums, test: _Test) -> np.ndarray:
    """Give the standard error of a test's mean difference, with a floor for two-time tests."""
    if test.title != "two_times":
        return evidence.error(test.gap)
    # If no earlier state holds a rare excitation, the spread of the chain sets is too small.
    least = evidence.mean(LEAST_VARIANCE + test.value)[..., -2:-1] / evidence.count
    return np.maximum(evidence.error(test.gap), np.sqrt(least))


@np.errstate(invalid="ignore")
def judge_equilibrium(evidence: SampleSums, beta: np.ndarray, n_sweeps: int) -> Equilibration:
    """Run the tests of equilibrium at each beta, and return their verdicts and the binned means.

    `evidence` holds the sums of `with_tested_differences` over chain sets that each ran `n_sweeps`
    sweeps, burn-in included.
    """
    failed: dict[str, np.ndarray] = {}
    tests = _tests_of(evidence.total)
    for test in (x for x in tests if x.gap in evidence.total):
        n_entries = max(1, evidence.total[test.value][..., 0].size // beta.size)
        limit = scipy.special.stdtrit(evidence.count - 1, 1 - test.false_alarms / n_entries)
        value, noise = (x(test.value)[..., -1:] for x in (evidence.mean, evidence.error))
        allowed = (
            limit * _error_of_gap(evidence, test) + _TOLERANCE * noise + _ROUNDING * np.abs(value)
        )
        agrees = np.abs(evidence.mean(test.gap)) <= allowed
        if test.value.startswith(OWN):  # no longer run would mend a value that is not finite
            agrees |= ~np.isfinite(allowed)
        agrees = agrees.reshape(*beta.shape, -1).all(axis=-1)
        failed[test.title] = failed.get(test.title, np.False_) | ~agrees
    hidden = {name for test in tests for name in (test.gap, LEAST_VARIANCE + test.value)}
    names = sorted(evidence.total.keys() - hidden, key=lambda name: (name.startswith(OWN), name))
    mean, error = (
        {x.removeprefix(OWN): get(x)[..., :-1] for x in names}
        for get in (evidence.mean, evidence.error)
    )
    passed = ~extend_to_colder(np.any(list(failed.values()), axis=0), beta)
    return Equilibration(bin_ends(n_sweeps).astype(int), mean, error, failed, passed)
