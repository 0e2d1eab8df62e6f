"""Non-negative least squares, by Lawson and Hanson's active-set method: minimise |A @ x - b| over x >= 0.

Some columns are in use, and x is the plain least-squares fit with those. Each round takes in the column along which the
residual falls fastest. If the new fit has an entry that is not positive, x moves towards it until an entry reaches
zero, and that column leaves. Rotating the rows of [A, b] changes no residual, and keeps the columns in use triangular.

The bundle method's columns are nearly parallel. SciPy's `nnls` gives up on those in versions 1.14 and 1.15.
"""

import math

import numpy as np

from ..problem.arrays import Array
from .compiled import kernel

_DEPENDENT = 1e-14  # a column this near to the span of those in use adds only rounding


@kernel
def nonnegative_fit(table: Array) -> Array:
    """x, for the table [A, b], which is overwritten. The columns of A have length 1 or 0."""
    rows, columns = table.shape[0], table.shape[1] - 1
    x, fit = np.zeros(columns), np.zeros(columns)
    used, count = np.zeros(rows, np.int64), 0  # the columns in use are used[:count]
    for _ in range(3 * columns):  # only rounding could need more rounds
        entering = _steepest_column(table, count)
        if entering < 0:
            break
        _rotate_into(table, count, entering)
        used[count] = entering
        count += 1
        while True:
            part, leaving = 1.0, -1  # how far x can move towards the fit, and the place in `used` that stops it
            for n in range(count - 1, -1, -1):  # back substitution
                column, rest = used[n], table[n, columns]
                for later in range(n + 1, count):
                    rest -= table[n, used[later]] * fit[used[later]]
                fit[column] = rest / table[n, column]
                if fit[column] < 0 and x[column] <= part * (x[column] - fit[column]):
                    part, leaving = x[column] / (x[column] - fit[column]), n
            for column in used[:count]:
                x[column] = max((1 - part) * x[column] + part * fit[column], 0.0)
            if leaving < 0:
                break
            x[used[leaving]] = 0.0
            count -= 1
            for n in range(leaving, count):
                used[n] = used[n + 1]
                _rotate_into(table, n, used[n])
    return x


@kernel
def _steepest_column(table: Array, count: int) -> int:
    """The column of largest positive product with the residual, which is b from row `count` on; -1 if there is none."""
    steepest, most = -1, 0.0
    for column in range(table.shape[1] - 1):
        slope = squares = 0.0
        for row in range(count, len(table)):
            slope += table[row, column] * table[row, -1]
            squares += table[row, column] ** 2
        if slope > most and squares > _DEPENDENT**2:
            steepest, most = column, slope
    return steepest


@kernel
def _rotate_into(table: Array, top: int, column: int) -> None:
    """Givens rotations of the rows, which leave `column` zero below the row `top`."""
    for row in range(top + 1, len(table)):
        if table[row, column] != 0:
            length = math.hypot(table[top, column], table[row, column])
            cos, sin = table[top, column] / length, table[row, column] / length
            for n in range(table.shape[1]):
                upper, lower = table[top, n], table[row, n]
                table[top, n], table[row, n] = cos * upper + sin * lower, cos * lower - sin * upper
            table[row, column] = 0.0
