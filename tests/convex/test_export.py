"""Problems written as CBF are read back by MOSEK's reader, which needs no licence, and solved by Clarabel."""

import re

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from helpers import changed, proven, small_scenario
from scipy import sparse

import ee_cvx as ee
from ee_cvx import variants as ready
from ee_cvx.methods import model_of

mosek = pytest.importorskip("mosek")
SMALL = small_scenario(subcarriers=4, horizon=1, harvest_rate=8).draw(1)


def cones_of(task):
    """Each of the task's conic constraints: its rows, in Clarabel's order, and its cone."""
    kinds = mosek.domaintype
    for n in range(task.getnumacc()):
        domain, rows = task.getaccdomain(n), np.array(task.getaccafeidxlist(n))
        kind = task.getdomaintype(domain)
        if kind == kinds.primal_exp_cone:
            yield rows[::-1], clarabel.ExponentialConeT()
        elif kind == kinds.primal_power_cone:
            alpha = task.getpowerdomainalpha(domain)
            yield rows, clarabel.PowerConeT(alpha[0] / sum(alpha))
        elif kind == kinds.svec_psd_cone:  # MOSEK lists a lower triangle by columns
            order = int(np.sqrt(2 * len(rows)))
            yield rows[np.lexsort(np.triu_indices(order))], clarabel.PSDTriangleConeT(order)
        else:
            cones = {kinds.quadratic_cone: clarabel.SecondOrderConeT, kinds.rzero: clarabel.ZeroConeT}
            yield rows, (cones | {kinds.rplus: clarabel.NonnegativeConeT})[kind](len(rows))


def solved_from(path):
    """The optimal value and the variables."""
    with mosek.Task() as task:
        task.readdata(str(path))
        assert task.getnumcon() == 0  # so every constraint is a conic one
        width, (row, column, value) = task.getnumvar(), task.getafeftrip()
        rows, cones = zip(*cones_of(task), strict=True)
        rows = np.concatenate(rows)
        matrix = sparse.csc_array(sparse.csr_array((value, (row, column)), (task.getnumafe(), width))[rows])
        offsets, cones = np.array(task.getafegslice(0, task.getnumafe()))[rows], list(cones)
        cost, sign = np.array(task.getc()), -1 if task.getobjsense() == mosek.objsense.maximize else 1
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_array((width, width)), sign * cost, -matrix, offsets, cones, settings
    ).solve()
    return sign * found.obj_val, np.array(found.x)


def side_link(model):
    covariance = cp.Variable((2, 2), PSD=True)
    model.add_to_numerator("side bits", 1e6 * cp.log_det(np.eye(2) + np.array([[3, 1], [1, 2]]) + covariance))
    model.add_to_load("side power", cp.trace(covariance) + 0.1 * cp.power(model.transmit_power, 1.7))


def joules_per_megabit(model):
    model.set_objective(cp.Minimize(model.energy), per=model.bits / 1e6)


PROBLEMS = {
    "plain": (SMALL, []),
    "floors, leakage and channel error": (
        changed(SMALL, user_min_rates=[2e6] * 3, battery_leakage=0.1, csi_error=0.01),
        [],
    ),
    "charging under a mask": (
        SMALL,
        [ready.grid_price([0.2, 3]), ready.grid_charging(20, 0.9), ready.power_mask(0.02)],
    ),
    "least energy": (SMALL, [ready.least_energy(), ready.sleep(4)]),
    "a ratio to minimise": (SMALL, [joules_per_megabit]),
    "every cone": (SMALL, [side_link, lambda m: cp.std(m.grid_draw) <= 2]),
    "stations": ({"a": SMALL, "b\nVER": changed(SMALL, circuit_power=4)}, [ready.throughput(), ready.grid_budget(5)]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_file_gives_the_proven_optimum(name, tmp_path):
    instance, variants = PROBLEMS[name]
    ee.save(model_of(instance, variants), tmp_path / "problem.cbf")
    assert solved_from(tmp_path / "problem.cbf")[0] == pytest.approx(
        proven(ee.solve(instance, variants=variants)), rel=1e-6
    )


def test_the_comments_say_where_the_allocation_is(cli, tmp_path):
    ee.save(SMALL, tmp_path / "small.npz")
    assert cli("solve", "small.npz", "--cbf", "problem.cbf", "--grid-price", "1,2").code == 0
    _, x = solved_from(tmp_path / "problem.cbf")
    places = re.findall(r"# (\w+): variables (\d+) to (\d+), shape \((.*)\)", (tmp_path / "problem.cbf").read_text())
    parts = {
        name: (x[int(first) : int(last) + 1] / x[0]).reshape(list(map(int, re.findall(r"\d+", shape))))
        for name, first, last, shape in places
    }
    assert ee.check(SMALL, ee.Allocation(**parts), variants=[ready.grid_price([1, 2])], tolerance=1e-4).optimal


def test_what_has_no_conic_form_is_refused(tmp_path):
    for variant, reason in (
        (ready.modulation_cap(4), "no cone"),
        (lambda m: m.set_least_ratio(m.user_rates, m.energy), "least"),
    ):
        with pytest.raises(ee.InputError, match=reason):
            ee.save(model_of(SMALL, [variant]), tmp_path / "problem.cbf")
    with pytest.raises(ee.InputError, match="OfflineModel"):
        ee.save(SMALL, tmp_path / "problem.cbf")
    assert not list(tmp_path.iterdir())


def test_a_suite_is_saved(cli, tmp_path):
    assert cli("bench", "--suite", "variants", "--quick", "--save", "suite").code == 0
    instance = ee.load(tmp_path / "suite" / "variants-mask-0.npz")
    best = ee.solve(instance, variants=[ready.power_mask(0.01)]).objective
    assert solved_from(tmp_path / "suite" / "variants-mask-0.cbf")[0] == pytest.approx(best, rel=1e-6)
