"""The later recipes, each against an answer known another way."""

import ast
import dataclasses
import functools
import re

import cvxpy as cp
import numpy as np
import pytest
from helpers import ROOT, changed, plain, proven
from scipy import optimize

import ee_cvx as ee


@pytest.fixture(scope="module")
def recipes():
    """What the page defines, without the statements that solve and print."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8"), re.S):
        for statement in map(ast.unparse, ast.parse(code).body):
            if "print(" not in statement:
                exec(statement, names)
    return names


def test_an_even_harvest_against_packets_by_hand(recipes):
    flow, least_grid = functools.partial(recipes["even_harvest"], watts=recipes["sun"]), recipes["least_grid"]
    assert proven(ee.solve(recipes["packets"], variants=[least_grid])) == pytest.approx(2 * (50 - 10), rel=1e-6)
    solution = ee.solve(recipes["no_packets"], variants=[flow, least_grid])
    assert proven(solution) == pytest.approx(50 - 20 - 10, rel=1e-6)


def water_filling(channel, watts):
    """The most bit/s/Hz that so many watts give on the channel's eigenmodes."""
    gains = np.linalg.svd(channel, compute_uv=False) ** 2
    level = optimize.brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - watts, 0, 1e3, xtol=1e-14)
    return np.log2(np.maximum(level * gains, 1)).sum()


def test_a_covariance_against_water_filling(recipes):
    def loss(watts):
        return -water_filling(recipes["H"], watts) / (1 + watts / 0.35)

    best = -optimize.minimize_scalar(loss, bounds=(0, 2), options={"xatol": 1e-10}).fun
    assert best == pytest.approx(1.1657213, abs=1e-7)
    assert proven(ee.solve(recipes["one_second"], variants=[recipes["covariance"]])) == pytest.approx(best, rel=1e-6)


def test_a_covariance_on_a_battery(recipes):
    """Off the grid, 4.5 J give three seconds of 0.5 W beside the circuit's 1 W. More would be more efficient."""
    channel = np.array([[1, 0.5j, 0.2 - 0.3j], [0.4j, 1 + 0.2j, -0.6]])
    instance = plain([1, 2], [4.5, 0], circuit_power=1, max_grid_power=0)
    solution = ee.solve(instance, variants=[functools.partial(recipes["covariance"], channel=channel)])
    assert proven(solution) == pytest.approx(3 * water_filling(channel, 0.5) / (4.5 * instance.system.harvest_cost))


@pytest.mark.parametrize(("start", "known"), [([1, 0], 2.666764), ([0, 1], 2.313562)])
def test_interference_ends_at_the_local_optimum_near_its_start(recipes, start, known):
    def true_efficiency(p):
        return np.log2((1 + recipes["GAINS"] @ p) / (1 + recipes["CROSS"] @ p)).sum() / (1 + 4 * p.sum())

    efficiency, powers = recipes["local_optimum"](recipes["two_links"], start)
    search = optimize.minimize(lambda p: -true_efficiency(p), 0.1 * np.array(start), bounds=[(0, 1)] * 2, tol=1e-12)
    assert [efficiency, true_efficiency(powers), -search.fun] == pytest.approx([known] * 3, rel=1e-6)


GAINS = np.array([[40.0, 25], [6, 90], [15, 12]])
THREE_HERTZ = ee.System(bandwidth=3, circuit_power=1, max_transmit_power=2, min_rate=0)
THREE_SUBCARRIERS = ee.Instance(system=THREE_HERTZ, durations=[1], arrivals=[0], cnr=[GAINS])


def test_secrecy_against_a_search(recipes):
    """Each subcarrier goes to its stronger user. The eavesdropper hears the third better than either."""
    overheard = np.array([8.0, 30, 20])

    def loss(p):
        return -np.log2((1 + GAINS.max(axis=1) * p) / (1 + overheard * p)).sum() / (1 + p.sum() / 0.35)

    best = -optimize.minimize(loss, [0.1] * 3, bounds=[(0, 0.6)] * 3, tol=1e-14).fun
    solution = ee.solve(THREE_SUBCARRIERS, variants=[functools.partial(recipes["secrecy"], overheard=overheard[None])])
    assert [proven(solution), best] == pytest.approx([1.8304965] * 2, rel=1e-6)


@pytest.mark.parametrize("cap", [0.02, 0.7, 4, 100])
def test_a_table_of_schemes_against_a_linear_program(recipes, cap):
    """Its variables are the times for which each link uses each scheme. It knows nothing of an envelope."""
    decibels, bits = np.transpose(recipes["SCHEMES"])
    watts = 10 ** (decibels / 10) / GAINS[..., None]
    rows = np.vstack([np.kron(np.eye(3), np.ones(watts[0].size)), watts.ravel()])
    best = -optimize.linprog(-np.tile(bits, GAINS.size), rows, [1, 1, 1, cap]).fun
    instance = changed(THREE_SUBCARRIERS, max_transmit_power=cap)
    solution = ee.solve(instance, variants=[recipes["coding_table"], ee.variants.throughput()])
    assert proven(solution) == pytest.approx(best, rel=1e-6)


def test_eigenmodes_against_the_covariance(recipes):
    modes = functools.partial(recipes["eigenmodes"], matrices=recipes["H"][None, None, None])
    assert proven(ee.solve(recipes["one_second"], variants=[modes])) == pytest.approx(1.1657213, rel=1e-6)


def test_eigenmodes_against_a_subcarrier_for_each_mode(recipes):
    """One link has no gain at all."""
    matrices, cnr = recipes["matrices"][:2, :3, :1], np.reshape([30.0, 2, 0, 9, 50, 0.4], (2, 3, 1))
    instance = ee.Instance(system=THREE_HERTZ, durations=[1, 2], arrivals=[2, 0], cnr=cnr)
    gains = cnr[..., None] * np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(-1, -2))
    apart = dataclasses.replace(changed(instance, bandwidth=6), cnr=gains.reshape(2, 6, 1))
    solution = ee.solve(instance, variants=[functools.partial(recipes["eigenmodes"], matrices=matrices)])
    assert proven(solution) == pytest.approx(ee.solve(apart).efficiency, rel=1e-6)


@pytest.mark.parametrize("name", ["secrecy", "coding_table", "eigenmodes"])
def test_a_recipes_law_serves_online(recipes, name):
    """With no harvest and no floor, the second epoch's plan is the optimum of that epoch alone."""
    data = {
        "secrecy": {"overheard": np.array([[8.0, 30, 20], [50, 2, 3]])},
        "eigenmodes": {"matrices": recipes["matrices"][:2, :3, :2]},
    }.get(name, {})
    instance = ee.Instance(system=THREE_HERTZ, durations=[1, 1], arrivals=[0, 0], cnr=[2 * GAINS[::-1], GAINS])
    second = ee.simulate(instance, variants=[functools.partial(recipes[name], **data)], mean_epoch=1).epochs.iloc[1]
    alone = functools.partial(recipes[name], **{key: array[1:] for key, array in data.items()})
    best = proven(ee.solve(THREE_SUBCARRIERS, variants=[alone]))
    assert second.rate / second.grid_draw == pytest.approx(best, rel=2e-6)


def test_a_lossy_line_by_hand(recipes):
    """The shaded station's water level is 2, so it radiates 4.25 J. The sunny one radiates 0.75 W."""
    alone, spare = 3 + 4.25 - 1, 9 - 3 * 1.75
    pair, least = recipes["pair"], recipes["least_total_grid"]
    assert proven(ee.solve(pair, variants=[least])) == pytest.approx(alone, rel=1e-6)
    assert proven(ee.solve(pair, variants=[recipes["line"], least])) == pytest.approx(alone - 0.8 * spare, rel=1e-6)


@pytest.mark.parametrize(("shared", "known"), [(False, 2.779822), (True, 4.077709)])
def test_a_scenario_tree_against_plain_cvxpy(recipes, shared, known):
    power, draw, grid, kept = (cp.Variable((2, 3), nonneg=True) for _ in range(4))
    left, nats = cp.cumsum(kept - draw, axis=1), cp.log1p(cp.multiply(np.array([[2, 1, 4]] * 2), power))
    rows = [kept <= np.array([[2, 3, 3], [2, 0, 0]]), left >= 0, left + draw <= 3, draw + grid == 1 + power]
    rows.append(cp.sum(nats, axis=1) >= 5 * np.log(2))
    variants = [recipes["expected_bill"]]
    if shared:
        rows += [power[0, 0] == power[1, 0], draw[0, 0] == draw[1, 0]]
        variants.append(recipes["no_foresight"])
    least = cp.Problem(cp.Minimize(cp.sum(grid @ np.array([1, 2, 4])) / 2), rows).solve("CLARABEL")
    assert [proven(ee.solve(recipes["tree"], variants=variants)), least] == pytest.approx([known] * 2, rel=1e-6)


def test_the_least_users_efficiency_against_a_search(recipes):
    """At the best share, both users are equally efficient, each at its own best power."""

    def efficiency(share, gain, circuit):
        def loss(p):
            return -share * np.log2(1 + gain * p / share) / (p / 0.35 + circuit)

        return -optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10}).fun

    share = optimize.brentq(lambda s: efficiency(s, 30, 1) - efficiency(1 - s, 8, 0.1), 0.01, 0.99)
    solution = ee.solve(recipes["two_users"], variants=[recipes["fair_efficiency"]])
    assert [proven(solution), efficiency(share, 30, 1)] == pytest.approx([1.481884] * 2, rel=1e-6)
