"""Observations with few active spins, which are never all made dense at once."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float


class SparseRows:
    """A sparse table of observed spins, whose stored entries are +1 and all others -1.

    Indexing gives dense rows.
    """

    names = counts = None
    ndim = 2

    def __init__(self, active: scipy.sparse.csr_array) -> None:
        self.active, self.shape = active, active.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Float[np.ndarray, "rows N"]:
        """Give the chosen rows as a dense array of +-1."""
        return 2.0 * self.active[rows].toarray() - 1


def sparse_rows(matrix: Any) -> SparseRows | None:
    """Wrap a scipy sparse matrix of 0 and 1 as `SparseRows`, or give None for any other."""
    if matrix.ndim != 2 or 0 in matrix.shape:
        return None
    active = scipy.sparse.csr_array(matrix, copy=True)
    active.sum_duplicates()
    active.eliminate_zeros()
    return SparseRows(active.astype(bool)) if (active.data == 1).all() else None
