"""Shares that rows tie together are one variable in a Newton step.

Equalities do that in a frame or a resource block. So does a limit that binds on every subcarrier, such as the time for
which a station is awake. Without this, the step would have a variable for every share, and take many times as long.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....problem.arrays import Array
from ....proof.affine import Affine, stacked
from ....result.residual import least_squares
from ..column_generation.local_rows import hashed_rows
from .links import Limits


class EqualShares:
    """Those of the `binding` among the `rows` that read x_a - x_b = 0, where a or b is among the `shares`."""

    def __init__(self, rows: sparse.csr_array, binding: Array, shares: Array) -> None:
        pairs = binding[np.diff(rows.indptr)[binding] == 2]
        terms = rows.indptr[pairs] + np.array([[0], [1]])
        variables = rows.indices[terms]
        is_tie = (rows.data[terms].sum(axis=0) == 0) & np.isin(variables, shares).any(axis=0) & variables.all(axis=0)
        self.rows, count = pairs[is_tie], rows.shape[1]
        self.merged = np.arange(count)  # for each variable, the one that stands for it
        if len(self.rows):
            graph = sparse.csr_array((np.ones(len(self.rows)), tuple(variables[:, is_tie])), (count, count))
            self.merged = connected_components(graph, directed=False)[1]

    def without_repeats(self, limits: Limits) -> tuple[sparse.csr_array, Array]:
        """Limits that merging makes the same become one, whose multiplier they share by their links' benefits.

        Returns the rows, and the worth of each.
        """
        rows = limits.rows
        if not len(self.rows) or not rows.shape[0]:
            return rows, limits.worth
        same = np.unique(hashed_rows(rows, self.merged[rows.indices]), return_inverse=True)[1]
        weight = limits.benefit + 1e-12 * limits.worth
        mean = sparse.csr_array((weight / np.bincount(same, weight)[same], (same, np.arange(len(same)))))
        return mean @ rows, np.bincount(same, limits.worth)

    def merging(self, units: Array) -> sparse.csr_array:
        """From the solver's variables to all, of which the last are misses. Merged ones share their mean unit."""
        merged = np.append(self.merged, self.merged.max() + 1 + np.arange(len(units) - len(self.merged)))
        unit, count = np.bincount(merged, units) / np.bincount(merged), len(units)
        return stacked([Affine(count, np.arange(count), merged, unit[merged])], len(unit))

    def with_multipliers(self, rows: sparse.csr_array, z: Array) -> Array:
        """The Lagrangian is stationary in each merged variable. The ties' multipliers make it so in each single one."""
        if len(self.rows):
            is_merged = np.flatnonzero(np.bincount(self.merged)[self.merged] > 1)
            equations = Affine.of(sparse.csr_array(rows[self.rows].T)[is_merged])
            z[self.rows] = least_squares(equations, len(self.rows), -(z @ rows)[is_merged])
        return z
