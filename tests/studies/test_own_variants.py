"""The user's own variants in a study: their variables on workers, and their arguments on the grid."""

import dataclasses
import functools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.lin_ops import lin_utils
from distributed import LocalCluster

import ee_cvx as ee
from ee_cvx import parcels

SCENARIO = ee.Scenario(users=3, subcarriers=4, horizon=0.4, harvest_rate=12)


def fair_with_early_ids():
    """Max-min fairness by a variable, a parameter and a constraint with the ids that a new process gives out first."""
    least, unit = cp.Variable(nonneg=True, var_id=1), cp.Parameter(pos=True, value=1e6, id=2)
    bounded = least <= 1e3
    bounded.id = 3

    def fair(model):
        model.add_constraint("floor", [model.user_rates >= unit * least, bounded])
        model.set_objective(cp.Maximize(least))

    return fair


def test_own_variables_on_local_workers():
    study = ee.Study(scenario=SCENARIO, schemes=["offline"], variants=[fair_with_early_ids()], runs=1)
    best = ee.solve(SCENARIO.draw((0, 0)), variants=[ee.variants.max_min()]).objective
    row = ee.sweep(study, workers=2).iloc[0]
    assert (row.errors, 1e6 * row.objective) == (0, pytest.approx(best, rel=1e-5))


def test_own_variables_on_dask_threads():
    """The threads share this process, whose next ids the variable is given."""
    least = cp.Variable(nonneg=True)

    def fair(model, unit):
        model.add_constraint("floor", model.user_rates >= unit * least)
        model.set_objective(cp.Maximize(least))

    study = ee.Study(scenario=SCENARIO, schemes=["offline"], variants=[fair], grid={"fair.unit": [1e6, 2e6]}, runs=1)
    expected = ee.sweep(study, workers=1)
    least.id = lin_utils.ID_COUNTER.count
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        pd.testing.assert_frame_equal(ee.sweep(study, scheduler=cluster.scheduler_address), expected, check_exact=True)


def test_a_parcel_keeps_which_objects_are_the_same_and_gives_each_a_new_id():
    x = cp.Variable()
    first_free = lin_utils.ID_COUNTER.count
    same, total, limit = parcels.call(parcels.pack(tuple, [x, x + 1, x <= 2]))
    assert same is total.variables()[0] is limit.variables()[0]
    assert first_free < same.id < total.id < limit.id < limit.dual_variables[0].id


def floors(model, rate=0.0, who=(0, 1, 2)):
    return model.user_rates[list(who)] >= rate


def efficiency(*variants):
    return ee.solve(SCENARIO.draw((0, 0)), variants=variants).efficiency


def test_keyword_arguments_on_the_grid(tmp_path):
    study = ee.Study(
        scenario=SCENARIO,
        schemes={"all": "offline", "last": "offline", "plain": "offline"},
        variants={"all": [floors], "last": [functools.partial(floors, who=[2])]},
        grid={"floors.rate": np.array([1e6, 4e6])},
        runs=1,
    )
    table = ee.sweep(study, out=tmp_path, workers=1)
    assert table["floors.rate"].tolist() == [1e6] * 3 + [4e6] * 3
    lists = [[lambda m: floors(m, 4e6)], [lambda m: floors(m, 4e6, [2])], []]
    assert table.efficiency[3:].tolist() == pytest.approx([efficiency(*each) for each in lists])
    assert table.efficiency[0] > table.efficiency[3]
    with pytest.raises(ee.InputError, match="its grid differs"):
        ee.sweep(dataclasses.replace(study, grid={"floors.rate": [1e6, 5e6]}), out=tmp_path, workers=1)


def test_values_of_any_kind_reach_the_variant_as_they_are(tmp_path):
    given, values = [], [None, "=cmd", np.eye(2), np.sqrt, {"a": 1}]

    class Spy:
        def __call__(self, model, *, what):
            given.append(what)

    grid, figures = {"Spy": {"what": values}}, [{"name": "f", "x": "Spy.what"}]
    study = ee.Study(scenario=SCENARIO, schemes=["offline"], variants=[Spy()], grid=grid, runs=1, figures=figures)
    table = ee.sweep(study, out=tmp_path, workers=1)
    assert all(ours is theirs for ours, theirs in zip(given, values, strict=True))
    assert table["Spy.what"].tolist() == ["None", "=cmd", ((1, 0), (0, 1)), "sqrt", "{'a': 1}"]
    assert pd.read_csv(tmp_path / "results.csv")["Spy.what"][1] == "'=cmd"


STUDY = """
runs = 1
schemes = ["offline"]
variants = [{ "own_floors:floors" = { who = [2] } }]
[scenario]
users = 3
subcarriers = 4
horizon = 0.4
harvest_rate = 12
[grid]
floors.rate = [1e6, 4e6]
"""


def test_keyword_arguments_in_a_study_file(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_floors.py").write_text(
        "def floors(m, rate, who):\n print('noise')\n return m.user_rates[who] >= rate"
    )
    (tmp_path / "s.toml").write_text(STUDY)
    assert "--variant own_floors:floors" in cli("sweep", "s.toml").err
    rows = cli("sweep", "s.toml", "--variant", "own_floors:floors", "--workers", 1, "--json").json["results"]
    assert [row["floors.rate"] for row in rows] == [1e6, 4e6]
    assert rows[1]["efficiency"] == pytest.approx(efficiency(lambda model: floors(model, 4e6, [2])))


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"floors.rat": [1]}, "did you mean 'rate'"),
        ({"floor.rate": [1]}, "did you mean 'floors'"),
        ({"floors.model": [1]}, "Allowed: rate, who"),
        ({"floors.rate": 1}, "must be a list"),
        ({"floors.rate": [1], "floors": {"rate": [2]}}, "given twice"),
    ],
)
def test_a_bad_argument_is_named(grid, cause):
    with pytest.raises(ee.InputError, match=cause):
        ee.Study(variants=[floors], grid=grid)
