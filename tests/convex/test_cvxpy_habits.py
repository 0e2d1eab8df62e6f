"""What users of cvxpy expect of their own objects, and what we expect of cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import plain, proven

import ee_cvx as ee
from ee_cvx.convex.compile import cvxpy_layout

TWO = plain([1, 1], [0, 0], gain=[100, 30])


def test_each_constraint_has_its_part_of_the_duals():
    model = ee.OfflineModel(TWO)
    mask, pair = model.power <= 0.3 * model.share, [model.transmit_power[0] == 0.2, model.grid_draw <= 50]
    model.add_constraint("mask", mask)
    model.add_constraint("pair", pair)
    duals = model.solve().duals
    assert duals["mask"].max() > 0
    assert np.array_equal(mask.dual_value, duals["mask"])
    assert np.array_equal(np.append(pair[0].dual_value, pair[1].dual_value), duals["pair"])

    model.add_constraint("too much", model.transmit_power >= 5)
    assert (model.solve().status, mask.dual_value, model.grid_draw.value) == ("infeasible", None, None)


def test_a_returned_constraint_has_its_dual_too():
    kept = []

    def cap(model):
        kept.append(cp.sum(model.transmit_power) <= 0.3)
        return kept[-1]

    assert ee.solve(TWO, variants=[cap]).duals["cap"] == kept[-1].dual_value > 0


@pytest.mark.parametrize("attributes", [{"symmetric": True, "nonneg": True}, {"PSD": True}, {"diag": True}])
def test_a_structured_variable_needs_no_projection_by_cvxpy(attributes, monkeypatch):
    matrix = cp.Variable((2, 2), **attributes)
    monkeypatch.setattr(matrix, "project", None)

    def variant(model):
        model.add_constraint("trace", cp.diag(matrix) >= [1, 2])
        model.add_to_denominator("cost", cp.trace(matrix) + cp.sum_squares(matrix[0, 1]))

    same = plain([1, 1], [0, 0], gain=[100, 30], circuit_power=11.5)
    assert proven(ee.solve(TWO, variants=[variant])) == pytest.approx(ee.solve(same).efficiency, rel=1e-6)
    assert matrix.value.diagonal() == pytest.approx([1, 2], rel=1e-5)


def _another_cone(data):
    data["dims"].rsoc, data["dims"].nonneg = [3], data["dims"].nonneg - 3


def _rows_reversed(data):
    if data["dims"].psd:
        data["A"] = data["A"].tocsr()[::-1]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (_another_cone, "other cones .rsoc."),
        (_rows_reversed, "another order"),
        (lambda data: data.pop("b"), "has no b"),
        (lambda data: data.update(c=data["c"] / 7), "columns"),
        (lambda data: data.update(A=data["A"] * 2), "rows"),
    ],
)
def test_another_layout_of_cvxpys_is_a_clear_error(spoil, cause, monkeypatch):
    honest = cp.Problem.get_problem_data

    def other_layout(problem, *arguments, **options):
        data, *rest = honest(problem, *arguments, **options)
        spoil(data)
        return data, *rest

    monkeypatch.setattr(cp.Problem, "get_problem_data", other_layout)
    cvxpy_layout._require_known_cone_layout.cache_clear()
    with pytest.raises(RuntimeError, match=f"lays out its conic form .*{cause}"):
        ee.solve(TWO, variants=[lambda m: cp.norm(m.transmit_power) <= 1])
