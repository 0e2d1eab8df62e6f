"""The verifier does not trust the model: a slip planted in any constraint never gives a wrong verdict."""

import functools

import cvxpy as cp
import numpy as np
import pytest
from helpers import changed

import ee_cvx as ee
from ee_cvx.convex import formulation
from ee_cvx.convex.compile import station_rows
from ee_cvx.convex.solve import attempts, program, solvers

SYSTEM = ee.System(bandwidth=2, circuit_power=1, battery_capacity=3, min_rate=0, pa_efficiency=0.5)
BASE = ee.Instance(
    system=SYSTEM, durations=[1, 2, 1], arrivals=[2, 3, 0], cnr=np.tile([[30.0, 4.0], [9.0, 2.0]], (3, 1, 1))
)
BINDING = {  # for each constraint, a change with which it binds
    "C3": {"max_grid_power": 0.3, "circuit_power": 1.2, "harvest_cost": 1},
    "C5": {"min_rate": 7},
    "C6": {"max_transmit_power": 0.05},
    "C10": {"user_min_rates": [0, 1]},
    "C2": {"battery_capacity": 2},
}


def shifted(row, amount):
    """The same constraint, tighter by `amount`."""
    left, right = row.args
    return left + amount == right if isinstance(row, cp.constraints.Equality) else left + amount <= right


@pytest.fixture(autouse=True)
def _no_kept_rows():
    """Rows that were compiled earlier would hide a slip, and those with a slip would spoil later tests."""
    station_rows.compiled.cache_clear()
    yield
    station_rows.compiled.cache_clear()


def plant(monkeypatch, label, amount, newton_steps=False):
    """Newton steps state the links afresh, and would mend a slip in those before the verifier saw it."""

    def station(*arguments):
        rows = formulation.station(*arguments)
        return rows | ({label: shifted(rows[label], amount)} if label in rows else {})

    def radio(instance, links, share, power):
        sent = formulation.radio(instance, links, share, power)
        if label == "C7":
            return sent._replace(rows=sent.rows | {"C7": share <= 1 - amount})
        if label == "rate law":
            return sent._replace(rates=sent.rates * (1 - amount))
        return sent._replace(
            rows=sent.rows | ({label: shifted(sent.rows[label], amount)} if label in sent.rows else {})
        )

    def bits_and_energy(instance, x):
        bits, energy = formulation.bits_and_energy(instance, x)
        return bits, energy + (10 * amount * cp.sum(x.transmit) if label == "energy" else 0)

    monkeypatch.setattr(station_rows, "station", station)
    monkeypatch.setattr(station_rows, "bits_and_energy", bits_and_energy)
    monkeypatch.setattr(program, "radio", radio)
    monkeypatch.setattr(attempts, "TABLE", [row for row in attempts.TABLE if row.afresh])
    if not newton_steps:
        monkeypatch.setattr(attempts.Newton, "points", lambda self, start: [])
    monkeypatch.setitem(solvers.SETTINGS, "CLARABEL", solvers.SETTINGS["CLARABEL"][:1])


@functools.cache
def optimum(label):
    return ee.solve(changed(BASE, **BINDING.get(label, {})))


LABELS = ["C1", "C2", "C3", "C4", "C5", "C6", "C7", "C8", "C9 grid", "C10", "battery", "rate law", "energy"]
# Tighter gives a feasible answer that only the bound can expose, and looser one that only the audit can.
SLIPS = [(label, 0.03) for label in LABELS] + [(label, -0.03) for label in ("C1", "C5", "C8")] + [("C9", 3.0)]


@pytest.mark.parametrize("variants", [[], [lambda m: m.transmit_power <= 100]], ids=["plain", "variant"])
@pytest.mark.parametrize(("label", "amount"), SLIPS)
def test_a_slip_in_the_model_ends_as_inaccurate(label, amount, variants, monkeypatch):
    right = optimum(label)
    plant(monkeypatch, label, amount)
    solution = ee.solve(right.instance, "cvxpy", variants=variants)
    assert solution.status in ("inaccurate", "failed")
    assert not solution.upper_bound < right.efficiency * (1 - 1e-9)


@pytest.mark.parametrize("label", ["C8", "rate law"])
def test_newton_steps_mend_a_slip_in_the_links_cones(label, monkeypatch):
    right = optimum(label)
    plant(monkeypatch, label, 0.03, newton_steps=True)
    solution = ee.solve(right.instance, "cvxpy")
    assert (solution.status, solution.efficiency) == ("optimal", pytest.approx(right.efficiency, rel=1e-6))


def test_a_slip_that_leaves_the_model_no_point_is_not_called_infeasible(monkeypatch):
    plant(monkeypatch, "C6", 5.0)
    assert ee.solve(BASE, variants=[lambda m: m.transmit_power <= 100]).status == "failed"
