"""`check_formulas` judges a formula as it was given, and says what it could not test."""

import cvxpy as cp
import numpy as np
import pytest
from generators import closed_forms
from helpers import changed, plain, small_scenario

import ee_cvx as ee

SLACK = small_scenario(subcarriers=16).draw(1)
FLOORED = changed(SLACK, min_rate=1.01 * ee.solve(SLACK).users.rate.sum())


def with_rho(sign):
    def formula(instance, m, optimum):
        level = 5e6 / 16 * (1 + sign * m.rho) / np.log(2) / (m.psi - m.nu / 0.35)
        return {"power": optimum.share * np.maximum(level[:, None, None] - 1 / instance.cnr, 0)}

    return formula


@pytest.mark.parametrize("kind", closed_forms.KINDS)
@pytest.mark.parametrize("seed", [0, 2], ids=["one cone a link", "column generation"])
def test_a_right_formula_is_exact_and_one_whose_level_is_off_by_1e_4_is_not(kind, seed):
    table = closed_forms.judged(kind, closed_forms.draw(seed))
    assert (table.optimal[0], table.exact.tolist()) == (True, [True, False, False])


def test_a_multiplier_that_was_zero_is_named_with_the_limit_to_tighten():
    row = ee.check_formulas(SLACK, {"wrong": with_rho(-1)}).iloc[0]
    assert (row.exact, "rho" in row.untested, "mu" in row.untested) == (True, True, False)  # it never reads mu
    assert "raise min_rate above" in row.advice


def test_on_several_instances_a_row_is_at_its_worst_and_a_multiplier_is_tested_by_any():
    table = ee.check_formulas([SLACK, FLOORED], {"right": with_rho(1), "wrong": with_rho(-1)})
    assert (table.exact.tolist(), table.optimal.tolist(), table.instance[1]) == ([True, False], [True, False], 1)
    assert not any("rho" in names for names in table.untested)


def test_an_idle_added_constraint_is_untested_only_for_the_formula_that_reads_it():
    def reads_it(instance, m, optimum):
        return {"power": optimum.power * (1 + m.added["cap"].sum())}

    formulas = {"reads it": reads_it, "does not": lambda instance, m, optimum: optimum}
    table = ee.check_formulas(SLACK, formulas, variants=[lambda model: {"cap": model.transmit_power <= 100}])
    assert table.untested.tolist() == [("cap",), ()]


@pytest.mark.parametrize("by_name", [True, False])
def test_a_formula_for_a_variants_own_variable(by_name):
    """Its bits 2 log(x) cost x joules, so x = 2 / q."""
    x = cp.Variable(name="x")

    def side_link(model):
        model.add_to_numerator("bits", 2 * cp.log(x))
        model.add_to_denominator("joules", x)

    formulas = {
        str(factor): lambda instance, m, optimum, factor=factor: {"x" if by_name else x: factor * 2 / m.q}
        for factor in (1, 1.0001, 1.1)
    }
    table = ee.check_formulas(plain([1], [0]), formulas, variants=[side_link])
    assert (table.optimal.tolist(), table.exact.tolist()) == ([True, True, False], [True, False, False])


def test_the_command_takes_several_files_and_shows_what_is_untested(cli):
    ee.save(SLACK, "slack.json")
    ee.save(FLOORED, "floored.json")
    alone = cli("crosscheck", "--formulas", "slack.json")
    assert "exact" in alone.out
    assert "for rho, raise min_rate" in alone.out
    rows = cli("crosscheck", "--formulas", "slack.json", "floored.json", "--json").json["formulas"]
    assert not any("rho" in row["untested"] for row in rows)
    assert all(row["exact"] for row in rows if row["formula"].endswith("corrected"))
