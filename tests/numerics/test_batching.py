"""Grouping, padding and mapping change no result."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxloop.numerics.batching import map_in_groups, padded_groups
from tests.support import close


@pytest.mark.parametrize(("count", "limit"), [(1, 4), (7, 0), (7, 3), (6, 3), (7, 100)])
def test_a_map_in_groups_equals_a_loop(count, limit):
    rows, sizes = np.arange(2.0 * count).reshape(count, 2), set()

    def of_group(group):
        sizes.add(len(group))
        return group.prod(axis=1)

    close(map_in_groups(jnp.prod, limit, rows), rows.prod(axis=1))
    close(map_in_groups(of_group, limit, rows, takes_groups=True), rows.prod(axis=1))
    assert sizes == {min(count, max(1, limit))}


def test_the_last_index_pads_the_last_group():
    assert padded_groups(5, 3).tolist() == [[0, 1, 2], [3, 4, 4]]
