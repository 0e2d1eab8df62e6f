"""Several stations and rate laws in the commands, and the tools that refuse several stations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from station_cases import CAPPED_EFFICIENCY, GAINS, NAMES, capped, pair, shared, single

import ee_cvx as ee

LINE = ("--variant", "station_cases:line")


def test_solve_check_and_crosscheck(cli):
    ee.save(pair(), "pair.mat")
    solved = cli("solve", "pair.mat", *LINE, "--out", "s.npz", "--csv", "s.csv")
    assert (solved.code, solved.out.count("mean rate")) == (0, 2)
    assert all(repr(name) in solved.out for name in NAMES)
    table = pd.read_csv("s.csv")
    assert (table.station[0], table.grid_draw.sum()) == ("'" + NAMES[0], pytest.approx(3.25))
    checked = cli("check", "s.npz", *LINE, "--json")
    assert (checked.code, tuple(checked.json["optimum"]["stations"])) == (0, NAMES)
    ee.save(shared().allocation, "a.json")
    without_line = cli("check", "pair.mat", "a.json")
    assert (without_line.code, f"at station {NAMES[1]!r}" in without_line.out) == (1, True)
    compared = cli("crosscheck", "pair.mat", *LINE)
    assert (compared.code, compared.out.count("at station")) == (0, 2)


def test_system_flags_change_every_station(cli):
    ee.save(pair("ab"), "pair.json")
    flags = ("--min-rate", 1, "--least-energy", "--modulation-cap", 1, "--harvest-cost", 1)
    solved = cli("solve", "pair.json", *flags, "--json", "--plot", "s.svg")
    assert solved.json["objective"] == pytest.approx(6 + 3 / 4 + (1 + 1 / 2 + 1 / 4))
    assert Path("s.svg").exists()
    assert cli("solve", "pair.json", "--min-rate", 99).code == 1


@pytest.mark.parametrize(
    "arguments",
    [
        "simulate pair.json",
        "bench pair.json",
        "solve pair.json --binary b.json",
        "solve pair.json --method lagrangian",
        "crosscheck pair.json --online",
        "crosscheck pair.json --formulas",
        "check one.json s.json",
        "check pair.json law.json",
    ],
)
def test_other_commands_refuse_stations(cli, arguments):
    for name, value in {"pair": pair(), "one": single(), "s": shared(), "law": capped()}.items():
        ee.save(value, f"{name}.json")
    outcome = cli(*arguments.split())
    assert (outcome.code, outcome.out, "station" in outcome.err) == (2, "", True)


def test_modulation_cap_is_a_flag(cli):
    ee.save(single(), "i.json")
    flags = ("i.json", "--modulation-cap", 2, "--json")
    assert cli("solve", *flags).json["efficiency"] == pytest.approx(CAPPED_EFFICIENCY)
    assert cli("crosscheck", *flags).json["cvxpy"]["efficiency"] == pytest.approx(CAPPED_EFFICIENCY)
    assert cli("simulate", *flags, "--mean-epoch", 1).json["efficiency"] == pytest.approx(CAPPED_EFFICIENCY)
    assert cli("solve", *flags, "--binary", "b.json").json["binary"]["efficiency"] == pytest.approx(CAPPED_EFFICIENCY)


def test_check_never_seems_to_prove_a_variant_that_it_was_not_given(cli):
    ee.save(capped(), "s.json")
    assert cli("check", "s.json", "--modulation-cap", 2).code == 0
    assert "NOT checked" in cli("check", "s.json", "--modulation-cap", 3).out
    ee.save(ee.solve(single(), variants=[ee.variants.modulation_cap(50)]), "idle.json")  # optimal without it too
    outcome, fields = cli("check", "idle.json"), cli("check", "idle.json", "--json").json
    assert (outcome.code, "NOT checked" in outcome.out) == (1, True)
    assert (fields["optimal"], fields["other_problem"]) == (False, True)
    ee.save(ee.solve(single(), variants=[ee.variants.epoch_rate_floor(99)]), "infeasible.json")
    assert "NOT checked" in cli("check", "infeasible.json").out


@pytest.mark.parametrize(
    "tool",
    [
        ee.simulate,
        ee.solve_binary,
        ee.check_formulas,
        ee.paper.gradient_method,
        lambda stations: ee.benchmark([stations], ["cvxpy"]),
        lambda stations: ee.benchmark({"pair": stations}, ["cvxpy"]),
        lambda stations: ee.policies.environment(stations),
        lambda stations: ee.policies.environment([stations]),
        lambda stations: ee.paper.offline_formulas()["grid power, corrected"](stations, None, None),
    ],
)
def test_other_tools_refuse_stations(tool):
    with pytest.raises(ee.InputError, match="one station"):
        tool(pair())


def test_the_benchmark_scores_by_the_law(inline_benchmark):
    def shannon(instance):
        return ee.solve(instance)

    solvers = ["cvxpy", "bundled", shannon, "lagrangian", "gradient", "CLARABEL/scaled", "CLARABEL/pruned"]
    table = ee.benchmark([single()], solvers, variants=[ee.variants.modulation_cap(2)])
    assert table.outcome.tolist() == ["solved", "solved", "suboptimal", *["skipped"] * 4]
    plain = ee.solve(single()).allocation
    bits = np.minimum(np.log2(1 + GAINS * plain.power), 2).sum()  # no subcarrier is shared
    assert table.efficiency[:3].tolist() == pytest.approx(
        [CAPPED_EFFICIENCY, CAPPED_EFFICIENCY, bits / plain.grid_draw[0]]
    )
    assert "rate law" in table.detail[5]
