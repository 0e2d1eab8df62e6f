"""The bundle method's non-negative least squares, which must not depend on the version of SciPy."""

import numpy as np
import pytest

import ee_cvx as ee
from ee_cvx.lagrangian.least_squares import nonnegative_fit


@pytest.mark.parametrize("spread", [1, 1e-6], ids=["any columns", "nearly parallel columns"])
def test_the_fit_meets_its_optimality_conditions(spread):
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows, columns = rng.integers(1, 12), rng.integers(1, 40)
        matrix = np.abs(rng.normal(size=(rows, 1))) + spread * rng.normal(size=(rows, columns))
        matrix = matrix[:, rng.integers(columns, size=columns)]  # some columns are repeated
        matrix /= np.linalg.norm(matrix, axis=0)
        target = rng.normal(size=rows)
        x = nonnegative_fit(np.column_stack((matrix, target)).copy(order="C"))
        gradient = matrix.T @ (matrix @ x - target) / (1 + x.sum())
        assert x.min() >= 0
        assert gradient.min() > -1e-12
        assert np.abs(gradient[x > 0]).max(initial=0) < 1e-12


def test_floors_are_solved_where_scipys_nnls_gives_up():
    """It does so on some of these in SciPy 1.14 and 1.15. `.ci/lowest` runs this with the lowest that is allowed."""
    system = ee.System(user_min_rates=[1e6, 1e6, 1e6])
    scenario = ee.Scenario(users=3, subcarriers=16, horizon=2, harvest_rate=12, system=system)
    assert {ee.solve(scenario.draw(seed)).status for seed in range(40)} == {"optimal"}
