"""The jackknife and the bootstrap over groups of samples, for several averages at once.

Averages with one seed share their samples. Each resample therefore changes the same groups in all
of them, which is right for independent averages too.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxloop.disorder.order import Scales, with_ratio_values
from jaxloop.disorder.running_sums import FEWEST_GROUPS, RunningSums, pooled
from jaxloop.disorder.sums import Values
from jaxloop.errors import InputError
from jaxloop.numerics.arrays import precision


class Groups(NamedTuple):
    """The totals of one average in each of G groups of samples with independent noise."""

    totals: Values
    sizes: Int[np.ndarray, " G"]  # some may be 0
    scales: Scales | None  # for the ratios of order parameters

    @np.errstate(all="ignore")
    def means_with(self, weights: np.ndarray) -> Values:
        """Compute the means and their ratios, if group g is counted `weights[g]` times."""
        count = weights @ self.sizes
        means = {name: np.tensordot(weights, x, 1) / count for name, x in self.totals.items()}
        return with_ratio_values(means, self.scales)

    def jackknife_weights(self) -> Iterator[np.ndarray]:
        """Yield the weights that leave out each group in turn.

        The group keeps a little weight, such that the squared shifts of a mean add up to the square
        of its error, even if the groups differ in size.
        """
        n_groups, count = np.count_nonzero(self.sizes), self.sizes.sum()
        factor = math.sqrt(n_groups / (n_groups - 1)) if n_groups > 1 else math.nan
        for group, size in enumerate(self.sizes):
            yield 1 + factor * (size / count - (np.arange(len(self.sizes)) == group))


def common_groups(
    all_sums: Sequence[RunningSums], names: Collection[str] | None = None
) -> list[Groups]:
    """Give the groups of several averages, such that sample k is in the same group in each.

    They hold the observables among `names`, or all. Groups that are empty in all are left out.
    """
    parts = [
        sums.all_groups(x for x in sums.observables if names is None or x in names)
        for sums in all_sums
    ]
    count = min(len(sizes) for _, sizes in parts)
    # Samples that share their noise are grouped in another way, which agrees only in few groups.
    count = count if len({sums.noise == "grouped" for sums in all_sums}) == 1 else FEWEST_GROUPS
    is_used = sum(pooled(sizes, count) for _, sizes in parts) > 0
    return [
        Groups(
            {name: pooled(x, count)[is_used] for name, x in totals.items()},
            pooled(sizes, count)[is_used],
            sums.scales,
        )
        for sums, (totals, sizes) in zip(all_sums, parts, strict=True)
    ]


def keeping_gaps(means: Values, data: Values) -> Values:
    """Give resampled `means` with NaN wherever the `data` have it, as an unresolved length does."""
    return {name: np.where(np.isnan(data[name]), np.nan, x)[()] for name, x in means.items()}


def evaluated(function: Callable[[Any], Any], means: Any) -> Any:
    """Call a user's function of means, in float64, and give each number of its result as such."""
    if not callable(function):
        raise InputError(f"Expected a function of the means, got {function!r}.")
    with precision(is_double=True):
        result = function(means)
    if any(np.asarray(x).dtype.kind not in "biuf" for x in jax.tree.leaves(result) or [None]):
        raise InputError(f"A function of the means must give real numbers, got {result!r}.")
    return jax.tree.map(lambda x: np.array(x, float)[()], result)


def jackknife(
    function: Callable[[Any], Any],
    arrange: Callable[[list[Values]], Any],
    means: Sequence[Values],
    all_sums: Sequence[RunningSums],
) -> tuple[Any, Any]:
    """Compute a function of the `means` of several averages, and its standard error.

    `arrange` turns the list of their means into the function's argument.
    """
    groups = common_groups(all_sums)
    value = evaluated(function, arrange([jax.tree.map(np.copy, x) for x in means]))
    squares = jax.tree.map(np.zeros_like, value)
    for weights in zip(*(x.jackknife_weights() for x in groups), strict=True):
        shifted = map(keeping_gaps, map(Groups.means_with, groups, weights), means)
        with np.errstate(all="ignore"):
            other = evaluated(function, arrange(list(shifted)))
            squares = jax.tree.map(lambda total, x, y: total + (x - y) ** 2, squares, other, value)
    return value, jax.tree.map(np.sqrt, squares)


def traced_jackknife(
    function: Callable[[Any], Any], means: Any, samples: Any, scales: Scales | None
) -> tuple[Any, Any]:
    """Do what `jackknife` does for one average inside jit or grad, with each sample as a group."""
    count = len(jax.tree.leaves(samples)[0])
    step = 1 / math.sqrt(count * (count - 1)) if count > 1 else math.nan

    def without(sample: Any) -> Any:
        shifted = {name: means[name] + step * (means[name] - x) for name, x in sample.items()}
        return function(with_ratio_values(shifted, scales))

    value = function(dict(means))
    shifts = jax.tree.map(jnp.subtract, jax.vmap(without)(samples), value)
    return value, jax.tree.map(lambda x: jnp.sqrt((x**2).sum(axis=0)), shifts)
