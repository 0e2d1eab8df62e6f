"""Rate laws, several stations and the least ratio, on all the cases of which `tests/` has a sample."""

import pytest
import verdicts

from ee_cvx.scenario.stress import awkward_instance, starved_instance
from tests.convex import test_rate_laws as laws
from tests.convex import test_stations as stations
from tests.problem import test_own_law as own_law


@pytest.mark.parametrize("error", [0, 0.1])
@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("make", [awkward_instance, starved_instance])
def test_a_built_in_law_written_as_ones_own(make, seed, error):
    laws.test_a_built_in_law_written_as_ones_own(make, seed, error)


@pytest.mark.parametrize("with_shares", [False, True])
def test_the_best_power_is_never_below_brute_force(with_shares):
    for seed in range(500):
        own_law.test_the_best_power_is_never_below_brute_force_and_is_reached.hypothesis.inner_test(seed, with_shares)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_ratio_over_users_against_bisection(seed):
    stations.test_the_least_ratio_over_users_against_bisection(seed)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_ratio_over_stations_against_bisection(seed):
    stations.test_the_least_ratio_over_stations_against_bisection(seed)


@pytest.mark.parametrize("seed", range(20))
def test_the_four_properties_on_extended_cases(seed):
    found, story = verdicts.outcome(seed, extended=True)
    assert found in ("optimal", "infeasible"), story
