"""The recipes for an even harvest, a covariance and interference, each against an answer known another way."""

import functools
import re

import numpy as np
import pytest
from helpers import ROOT, plain, proven
from scipy import optimize

import ee_cvx as ee

HEADINGS = ("A harvest that flows evenly", "A transmit covariance", "Links that interfere")


@pytest.fixture(scope="module")
def recipes():
    """The imports and these three sections, without the lines that solve and print."""
    head, *sections = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("\n## ")
    text = head + "".join(section for section in sections if section.startswith(HEADINGS))
    names = {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(re.sub(r"^print\(.*", "", code, flags=re.M), names)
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
