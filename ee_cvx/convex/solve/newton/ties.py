"""Shares that equalities tie to each other, as in a frame or a resource block, are one variable in a Newton step.

Chains of such rows through all epochs would make the solver's factorisation dense.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....problem.arrays import Array
from ....proof.affine import Affine, stacked
from ....result.residual import least_squares
from ..column_generation.local_rows import hashed_rows


class Ties:
    """Those of the `equalities` among the `rows` that read x_a - x_b = 0, where a and b are among the `shares`."""

    def __init__(self, rows: sparse.csr_array, equalities: Array, shares: Array) -> None:
        pairs = equalities[np.diff(rows.indptr)[equalities] == 2]
        terms = rows.indptr[pairs] + np.array([[0], [1]])
        variables = rows.indices[terms]
        is_tie = (rows.data[terms].sum(axis=0) == 0) & np.isin(variables, shares).all(axis=0)
        self.rows, count = pairs[is_tie], rows.shape[1]
        self.merged = np.arange(count)  # for each variable, the one that stands for it
        if len(self.rows):
            graph = sparse.csr_array((np.ones(len(self.rows)), tuple(variables[:, is_tie])), (count, count))
            self.merged = connected_components(graph, directed=False)[1]

    def without_repeats(self, limits: sparse.csr_array, worth: Array) -> tuple[sparse.csr_array, Array]:
        """Limits that merging makes the same become their mean, so that they share a multiplier by their worth."""
        if not len(self.rows):
            return limits, worth
        same = np.unique(hashed_rows(limits, self.merged[limits.indices]), return_inverse=True)[1]
        total = np.bincount(same, worth)
        return sparse.csr_array((worth / total[same], (same, np.arange(len(same))))) @ limits, total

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
