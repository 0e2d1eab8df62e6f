"""Newton's method on KKT conditions, kept inside x, z > 0: Mehrotra's primal-dual interior-point method.

The conditions are those of the linear program "maximise c @ x subject to A @ x = b and x >= 0", with the prices y and
the reduced costs z:

    b - A @ x = 0,    z = A.T @ y - c,    x * z = 0,    x, z >= 0.

A column may be the best of its kind at the prices, as a water-filled link is. A change dy then adds H @ dy to
b - A @ x, where H is the Hessian of the dual function. Ask for x * z = target, linearise, and eliminate dx and dz:

    (H + A @ D @ A.T) @ dy = A @ D @ (target / x - (A.T @ y - c)) - (b - A @ x),    where D = diag(x / z).

The target falls to zero from step to step. So nothing has to guess which constraints bind, or which users tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..problem.arrays import Array

_SOLVED = 1e-10  # the largest residual of the two equations. Rounding can leave nearly that much
_ZERO = 1e-13  # the most that the smaller of x and z may be
_MOST_STEPS = 60
_START = 10.0  # the first x @ z, over the gap. Nearer to the boundary, the first steps would be short
_LEAST_MARGIN, _MOST_MARGIN = 1e-5, 1e-2  # the part of the way to x = 0 or z = 0 that a step leaves
# Neither x nor y need be unique. These keep the matrix invertible; they shorten a step, and do not move the solution.
_DAMPING_OF_X, _DAMPING_OF_Y = 1e-9, 1e-15


class Point(NamedTuple):
    x: Array
    y: Array
    z: Array


class Columns(NamedTuple):
    """A sparse matrix whose column n has `values[:, n]` in `rows[:, n]`. SciPy's own take too long to make."""

    height: int
    rows: Array
    values: Array

    def times(self, x: Array | float) -> Array:
        """A @ x."""
        return np.bincount(self.rows.ravel(), (self.values * x).ravel(), self.height)

    def priced(self, y: Array) -> Array:
        """A.T @ y."""
        return (self.values * y[self.rows]).sum(axis=0)


class Linearised(NamedTuple):
    """The conditions at one x and y. The matrices have their entries in the same places at every point."""

    columns: Columns  # A
    curvature: Columns  # B, with H = B @ B.T
    unmet: Array  # b - A @ x
    reduced_costs: Array  # A.T @ y - c


def solve_kkt(
    linearise: Callable[[Array, Array], Linearised], x: Array, y: Array, typical_y: Array, value: float, gap: float
) -> Point | None:
    """The solution near x and y, with exact zeros in x and z; or None if the steps do not converge.

    typical_y, value: the size of each price, and of the objective. They give every residual its unit.
    gap: about how far the start is from optimal, relative to `value`.
    """
    at = linearise(x, y)
    magnitudes = at.columns._replace(values=np.abs(at.columns.values))
    unit_of_z = magnitudes.priced(typical_y)
    unit_of_x = value / unit_of_z
    unit_of_rows = value / typical_y + magnitudes.times(np.abs(x))
    matrix = _NormalMatrix(at)

    # Start where every x * z is the same, and x - z is as it was given.
    product = _START * gap / len(x)
    difference = np.maximum(x, 0) / unit_of_x - np.maximum(at.reduced_costs, 0) / unit_of_z
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * product)) / 2
    x = unit_of_x * np.where(difference > 0, larger, product / larger)
    z = product * value / x

    for _ in range(_MOST_STEPS):
        at = linearise(x, y)
        residuals = np.append(at.unmet / unit_of_rows, (at.reduced_costs - z) / unit_of_z)
        if np.abs(residuals).max() < _SOLVED and np.minimum(x / unit_of_x, z / unit_of_z).max() < _ZERO:
            is_used = x / unit_of_x > z / unit_of_z
            return Point(x * is_used, y, z * ~is_used)
        d = 1 / (z / x + _DAMPING_OF_X * unit_of_z / unit_of_x)
        try:
            factors = matrix.factorised(at, d)
        except RuntimeError:  # it is singular
            break
        x, y, z = _step(Point(x, y, z), at, d, factors)
    return None


def _step(point: Point, at: Linearised, d: Array, factors: SuperLU) -> Point:
    """A trial step aims at x * z = 0. The real one aims as low as that trial got, and allows for its dx * dz."""
    x, y, z = point

    def towards(target: Array | float) -> tuple[Point, float]:
        """The full step, and the largest part of any x or z that it takes away."""
        wanted = d * (target / x - at.reduced_costs)
        dy = factors.solve(at.columns.times(wanted) - at.unmet)
        dx = wanted - d * at.columns.priced(dy)
        dz = (target - z * dx) / x - z
        return Point(dx, dy, dz), max((-dx / x).max(), (-dz / z).max())

    (dx, _, dz), fall = towards(0.0)
    length = 1 / max(fall, 1.0)
    remaining = (x + length * dx) @ (z + length * dz) / (x @ z)
    (dx, dy, dz), fall = towards(remaining**3 * np.mean(x * z) - length * dx * dz)
    margin = min(max(remaining, _LEAST_MARGIN), _MOST_MARGIN)
    length = 1 / max(fall / (1 - margin), 1.0)
    return Point(x + length * dx, y + length * dy, z + length * dz)


class _NormalMatrix:
    """H + A @ D @ A.T. Each column of A and of B adds the outer product of its entries, always in the same places."""

    def __init__(self, at: Linearised) -> None:
        rows, height = np.hstack((at.columns.rows, at.curvature.rows)), at.columns.height
        places, self._place_of_product = np.unique((rows[:, None] * height + rows).ravel(), return_inverse=True)
        column, row = np.divmod(places, height)
        self._damping = np.where(row == column, 1 + _DAMPING_OF_Y, 1.0)
        self._matrix = sparse.csc_array((self._damping, (row, column)))

    def factorised(self, at: Linearised, d: Array) -> SuperLU:
        values = np.hstack((at.columns.values * np.sqrt(d), at.curvature.values))
        self._matrix.data = self._damping * np.bincount(self._place_of_product, (values[:, None] * values).ravel())
        # It is positive definite, so it needs no pivoting, and the rows are eliminated in the order given.
        return splu(self._matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
