"""Variants and their verdicts, on all the cases of which `tests/` has a sample."""

import pytest
import random_variants

from ee_cvx import variants as ready
from ee_cvx.accuracy import suites
from tests.checks import test_on_variants as on_variants
from tests.checks import test_one_verifier as one_verifier
from tests.convex import test_physics as physics
from tests.convex import test_variants as variants
from tests.convex import test_verdicts as verdicts


@pytest.mark.parametrize("bundles", [False, True])
@pytest.mark.parametrize("seed", range(len(random_variants.FAMILIES)))
def test_random_variants_in_several_writings(seed, bundles):
    verdicts.test_random_variants_in_several_writings(seed, bundles)


@pytest.mark.parametrize("bundles", [False, True])
@pytest.mark.parametrize("lie", verdicts.LIES)
def test_a_lying_solver_never_yields_a_wrong_verdict(lie, bundles, monkeypatch):
    verdicts.test_a_lying_solver_never_yields_a_wrong_verdict(lie, bundles, monkeypatch)


@pytest.mark.parametrize("seed", [3, 56, 355, 1771])
def test_the_four_properties_on_random_variants(seed):
    one_verifier.test_the_four_properties_on_random_variants(seed)


@pytest.mark.parametrize("limit", one_verifier.EASY_LIMITS)
def test_a_schedule_is_found_under_an_easy_limit(limit):
    one_verifier.test_a_schedule_is_found_under_an_easy_limit(limit, horizon=0.3)


@pytest.mark.parametrize("seed", range(25))
def test_a_custom_grid_cap_on_awkward_instances(seed):
    variants.test_a_custom_grid_cap_on_awkward_instances(seed)


@pytest.mark.parametrize("seed", range(20))
def test_the_open_problems_are_proven_on_awkward_instances(seed):
    variants.test_the_open_problems_are_proven_on_awkward_instances(seed)


@pytest.mark.parametrize("objective", [None, "throughput", "least_energy", "max_min", "proportional_fairness"])
def test_all_the_ready_variants_combine(objective):
    physics.test_all_the_ready_variants_combine(objective)


@pytest.mark.parametrize("variant", [ready.power_mask(1), ready.grid_price([2]), ready.max_min(per_joule=True)])
def test_a_variant_with_no_circuit_power_is_not_attained_either(variant):
    physics.test_a_variant_with_no_circuit_power_is_not_attained_either(variant)


@pytest.mark.parametrize("name", list(suites._VARIANTS))
def test_a_variants_optimum_is_optimal_and_the_losses_of_another_add_up(name):
    on_variants.test_a_variants_optimum_is_optimal_and_the_losses_of_another_add_up(name)


def test_a_study_of_a_limit_as_a_variant_has_the_built_in_means():
    on_variants.test_a_study_of_a_limit_as_a_variant_has_the_built_in_means(horizon=0.6, runs=4, on_a_pool_too=True)
