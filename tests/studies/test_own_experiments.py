"""Studies of the user's own instances, heuristics and settings; single runs; and figures for a paper."""

import json
import random
import re
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import changed

import ee_cvx as ee
from ee_cvx.studies import chunks

CELL = ee.Scenario(users=2, subcarriers=3, horizon=0.5, harvest_rate=6, arrival_size=1.3, system=ee.System(min_rate=0))


def sweep(out=None, per_run=False, **fields):
    return ee.sweep(ee.Study(**{"scenario": CELL, "runs": 2} | fields), workers=1, out=out, per_run=per_run)


def draw(seed, k=0):
    return ee.Scenario(users=2, subcarriers=3, horizon=0.5, rician_factor=k).draw(seed)


def equal(instance, watts=0.1):
    share = np.eye(2)[instance.cnr.argmax(axis=2)]
    return ee.Allocation.battery_first(instance, share, share * watts / 3)


def steady(seen, watts=0.1):
    share = np.eye(2)[seen.cnr.argmax(axis=1)]
    return ee.Decision(share, share * watts / 3)


@pytest.mark.parametrize("profile", ["EPA", "independent"])
def test_rician_fading_has_its_moments_and_a_path_loss_may_be_ones_own(profile):
    """The power of a Rician channel has the variance (2K + 1) / (K + 1)^2 of its mean squared."""
    fields = {"users": 1, "subcarriers": 4, "horizon": 4000, "harvest_rate": 0, "distances": [100], "profile": profile}
    instance = ee.Scenario(**fields, rician_factor=4, path_loss=lambda metres: 40 * np.log10(metres)).draw()
    mean = 1e-8 / (ee.dbm(-174) * 5e6 / 4)
    assert (instance.cnr.mean() / mean, instance.cnr.var() / mean**2) == pytest.approx((1, 9 / 25), rel=0.04)
    assert instance.statistics.cnr_samples.mean() == pytest.approx(mean, rel=0.25)
    with pytest.raises(ee.InputError, match="path_loss"):
        ee.Scenario(path_loss=lambda metres, hertz: np.nan).draw()


def test_the_rows_of_runs_equal_single_runs_and_give_the_means():
    schemes = {"offline": "offline", "equal": ee.Offline(equal), "mine": steady, "lyapunov": "lyapunov"}
    grid = {
        "draw.k": [0, 8],
        "circuit_power": [5],
        "mine.watts": [0.1, 0.3],
        "equal.watts": [0.2],
        "lyapunov.reserve": [3],
    }
    tariff = [ee.variants.grid_price([2, 1])]
    fields = {"scenario": draw, "schemes": schemes, "grid": grid, "variants": tariff}
    rows, means = sweep(per_run=True, **fields), sweep(**fields)
    assert len(rows) == 4 * 4 * 2
    for row in rows[rows.run == 1].to_dict("records"):
        instance = changed(draw((0, 1), row["draw.k"]), circuit_power=5)
        policies = {"mine": lambda seen, row=row: steady(seen, row["mine.watts"]), "lyapunov": ee.policies.Lyapunov(3)}
        if row["scheme"] in policies:
            single = ee.simulate(instance, policies[row["scheme"]], variants=tariff)
        else:
            report = ee.check(instance, equal(instance, 0.2), variants=tariff)
            single = report if row["scheme"] == "equal" else report.optimum
        assert (row["efficiency"], row["failed"]) == (pytest.approx(single.objective, rel=1e-6), False)
    grouped = rows.groupby(["draw.k", "mine.watts", "scheme"], sort=False)
    for name in ("efficiency", "capacity", "harvest_energy", "grid_energy", "objective", "outage"):
        assert grouped[name].mean().to_numpy() == pytest.approx(means[name].to_numpy())


def test_a_heuristic_that_breaks_a_constraint_or_gives_up_has_failed():
    table = sweep(schemes={"loud": ee.Offline(lambda instance: equal(instance, 5)), "none": ee.Offline(lambda _: None)})
    assert table[["efficiency", "failure_rate", "errors"]].to_numpy().tolist() == [[0, 1, 0]] * 2


def test_a_list_is_run_once_each_and_may_grow(tmp_path):
    windows = [draw(seed) for seed in range(3)]
    assert sweep(tmp_path, scenario=windows[:2], schemes=["offline"], runs=None).runs[0] == 2
    table = sweep(tmp_path, True, scenario=windows, schemes=["offline"], runs=50)
    assert table.efficiency.tolist() == pytest.approx([ee.solve(window).efficiency for window in windows])
    with pytest.raises(ee.InputError, match="list of instances differs"):
        sweep(tmp_path, scenario=windows[::-1], schemes=["offline"])
    with pytest.raises(ee.InputError, match="instances of your own"):
        sweep(scenario=windows, grid={"users": [2]})


def test_a_scheme_is_run_once_for_the_fields_that_it_does_not_depend_on(monkeypatch):
    solved, offline = [], chunks._offline
    monkeypatch.setattr(chunks, "_offline", lambda *arguments: solved.append(1) or offline(*arguments))
    grid = {"f.part": [0.1, 0.5, 0.9], "circuit_power": [0.2, 1]}
    table = sweep(schemes={"offline": "offline", "f": ee.policies.Fraction()}, grid=grid)
    assert len(solved) == 2 * 2
    assert table.groupby("scheme").efficiency.nunique()["offline"] == 2
    assert table[table.scheme == "f"].efficiency.nunique() > 2
    with pytest.raises(ee.InputError, match="did you mean 'part'"):
        sweep(schemes=["fraction"], grid={"fraction.prt": [0.1]})


def test_schemes_that_were_scored_by_different_problems_are_warned_of():
    with pytest.warns(UserWarning, match="scored by different problems"):
        sweep(schemes=["offline", "greedy"], variants={"offline": [ee.variants.grid_price([0.3])]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sweep(schemes=["offline", "greedy"], variants=[ee.variants.grid_price([0.3])])


def test_each_run_gets_a_fresh_closure():
    def ramped():
        last = [0.0]

        def policy(seen):
            last[0] += 0.02
            return steady(seen, last[0])

        return policy

    singles = [ee.simulate(CELL.draw((0, n)), ramped()).efficiency for n in range(3)]
    assert sweep(per_run=True, schemes=[ramped()], runs=3).efficiency.tolist() == pytest.approx(singles, rel=1e-12)


def test_a_change_in_an_attribute_is_noticed_even_if_one_run_alone_feels_it(tmp_path):
    settings, unlucky = types.SimpleNamespace(watts=0.1, note=""), CELL.draw((0, 17)).cnr[0, 0, 0]

    def policy(seen):
        return steady(seen, settings.watts if seen.cnr[0, 0] == unlucky else 0.1)

    first = sweep(tmp_path, schemes=[policy], runs=20)
    settings.note = "harmless"
    assert sweep(tmp_path, schemes=[policy], runs=20).equals(first)
    settings.watts = 0.2
    with pytest.raises(ee.InputError, match="other numbers"):
        sweep(tmp_path, schemes=[policy], runs=20)


def test_two_values_never_share_a_label():
    def shaped(seen, watts):
        return steady(seen, watts())

    table = sweep(schemes=[shaped], grid={"shaped.watts": [lambda: 0.1, lambda: 0.2]})
    assert table["shaped.watts"].tolist() == ["<lambda> #1", "<lambda> #2"]


def test_a_figure_fits_a_column_and_the_folder_names_what_was_run(tmp_path):
    chart = {"name": "f", "x": "capacity", "xlabel": "$R$", "labels": {"steady": "ours"}, "rc": {"font.size": 9}}
    variants = [ee.variants.grid_price([2])]
    sweep(
        tmp_path, schemes=["paper", steady], grid={"harvest_rate": [3, 9]}, figures=[chart], variants=variants, runs=1
    )
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(3.5 * 72)
    assert {"capacity", "efficiency", "harvest_rate"} <= set(pd.read_csv(tmp_path / "f.csv"))
    words = json.loads((tmp_path / "study.json").read_text())["what was run"]["schemes"]["steady"]
    assert "def steady" in words["source"]
    assert words["variants at the first point"] == [{"name": "grid_price(prices=(2.0,))"}]
    with pytest.raises(ee.InputError, match="cannot set"):
        sweep(figures=[chart | {"labels": {}, "rc": {"text.usetex": True}}])


def test_a_study_file_names_instances_and_code_that_the_command_allows(cli, tmp_path):
    for seed in range(2):
        ee.save(draw(seed), tmp_path / f"{seed}.npz")
    (tmp_path / "offline_code.py").write_text(
        "import ee_cvx as ee\ndef best(instance, n=0): return ee.solve(instance)\n"
    )
    lines = ['scenario = ["0.npz", "1.npz"]', 'schemes = { mpc = "mpc", b = { offline = "offline_code:best" } }']
    (tmp_path / "s.toml").write_text("\n".join([*lines, "[grid]", "mpc.steps = [2, 9]", "b.n = [1]"]))
    assert "--use offline_code:best" in " ".join(cli("sweep", "s.toml").err.split())
    assert cli("sweep", "s.toml", "--use", "offline_code:best", "--per-run", "--workers", 1).code == 0
    rows = pd.read_csv(tmp_path / "s-results" / "per-run.csv")
    assert rows[rows.scheme == "b"].efficiency.tolist() == pytest.approx(
        [ee.solve(draw(n)).efficiency for n in (0, 1)] * 2
    )


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState, random.Random])
def test_each_run_of_a_random_policy_has_its_own_stream(kind):
    generator = kind(0)

    def chancy(seen):
        return steady(seen, watts=generator.random())

    same_draw = [draw(0)] * 4
    first, second = (sweep(scenario=same_draw, runs=4, schemes=[chancy], per_run=True) for _ in range(2))
    assert first.energy.nunique() == 4
    assert first.energy.tolist() == second.energy.tolist()


def test_a_study_names_what_a_heuristic_breaks_and_what_a_scheme_raises():
    def broken(seen):
        raise KeyError("my typo")

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        sweep(schemes={"equal": ee.Offline(equal), "broken": broken}, grid={"extra_load": [5]})
    said = " ".join(str(warning.message) for warning in warned)
    assert "break C4" in said
    assert "my typo" in said
    assert "every run of 'equal' was" in said
