"""Vectors of affine functions, with just the arithmetic that building the rows of a conic form needs.

SciPy's sparse matrices could do the same, but take far longer over each small step, and an online run takes many.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..problem.arrays import Array


@dataclass(frozen=True)
class Affine:
    """Term n adds coefficient[n] * x[column[n]] to entry row[n] of `count` entries. x[0] is the constant 1."""

    count: int
    row: Array
    column: Array
    coefficient: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Affine":
        count = matrix.shape[0]
        return cls(count, np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices, matrix.data)

    @classmethod
    def variable(cls, columns: slice) -> "Affine":
        count = columns.stop - columns.start
        return cls(count, np.arange(count), np.arange(columns.start, columns.stop), np.ones(count))

    @classmethod
    def constant(cls, values: Array) -> "Affine":
        return cls(len(values), np.arange(len(values)), np.zeros(len(values), int), values)

    def __add__(self, other: "Affine") -> "Affine":
        assert other.count == self.count
        row, column = np.concatenate((self.row, other.row)), np.concatenate((self.column, other.column))
        return Affine(self.count, row, column, np.concatenate((self.coefficient, other.coefficient)))

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> "Affine":
        """factor: one for all entries, or one for each."""
        of_each_term = factor[self.row] if isinstance(factor, np.ndarray) else factor
        return Affine(self.count, self.row, self.column, self.coefficient * of_each_term)

    def summed_by(self, group: Array) -> "Affine":
        """Entry g is the sum of the entries n with group[n] == g."""
        return Affine(int(group.max()) + 1, group[self.row], self.column, self.coefficient)

    def total(self) -> "Affine":
        return self.summed_by(np.zeros(self.count, int))

    def delayed(self) -> "Affine":
        """Each entry's predecessor; zero for the first."""
        kept = self.row < self.count - 1
        return Affine(self.count, self.row[kept] + 1, self.column[kept], self.coefficient[kept])

    def repeated(self, count: int) -> "Affine":
        """So many copies of a single entry."""
        row = np.repeat(np.arange(count), len(self.row))
        return Affine(count, row, np.tile(self.column, count), np.tile(self.coefficient, count))


def stacked(blocks: Sequence[Affine], width: int) -> sparse.csr_array:
    """A row for each entry of each block."""
    starts = np.cumsum([0, *(block.count for block in blocks)])
    row = np.concatenate([start + block.row for start, block in zip(starts, blocks, strict=False)])
    column = np.concatenate([block.column for block in blocks])
    coefficient = np.concatenate([block.coefficient for block in blocks])
    by_row, row_starts = row.argsort(kind="stable"), np.zeros(starts[-1] + 1, np.int64)
    np.bincount(row, minlength=starts[-1]).cumsum(out=row_starts[1:])
    assert 0 <= column.min(initial=0) <= column.max(initial=0) < max(width, 1)
    matrix = sparse.csr_array((coefficient[by_row], column[by_row], row_starts), shape=(starts[-1], width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
