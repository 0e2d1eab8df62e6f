"""The solvers and the policies, on all the cases of which `tests/` has a sample."""

import pytest

from tests.lagrangian import test_every_system as every_system
from tests.lagrangian import test_offline as offline
from tests.online import test_online as online
from tests.online import test_sunlight as sunlight
from tests.paper import test_closed_forms as closed_forms


@pytest.mark.parametrize("badly_scaled", [False, True])
@pytest.mark.parametrize("seed", range(70))
def test_the_methods_agree_on_awkward_instances(seed, badly_scaled):
    offline.test_the_methods_agree_on_awkward_instances(seed, badly_scaled)


def test_the_methods_agree_at_the_papers_size():
    offline.test_the_methods_agree_on_the_papers_scenario(horizon=10)


def test_the_fast_path_proves_every_answer():
    offline.test_the_fast_path_proves_every_answer(draws=3000)


@pytest.mark.parametrize("seed", range(28))
def test_the_solvers_agree_on_every_system(seed):
    every_system.test_the_solvers_agree(seed)


@pytest.mark.parametrize("fields", [{"csi_error": 0.05}, {"battery_leakage": 0.4}, {}])
def test_an_online_run_agrees_with_cvxpy(fields):
    every_system.test_an_online_run_agrees_with_cvxpy(fields)


@pytest.mark.parametrize("seed", range(16))
def test_the_per_epoch_solvers_agree(seed):
    online.test_the_per_epoch_solvers_agree(seed)


@pytest.mark.parametrize("iterations", [None, 1, 2])
@pytest.mark.parametrize("system", online.SYSTEMS)
def test_the_papers_policy_by_either_method(iterations, system):
    online.test_the_papers_policy_by_either_method(iterations, system)


@pytest.mark.parametrize("capacity", [2, 20])
def test_lookahead_nears_the_exact_causal_optimum(capacity):
    sunlight.test_lookahead_nears_the_exact_causal_optimum(capacity, horizon=2000)


@pytest.mark.parametrize("name", ["small", "waterfill-boyd", "time-sharing", "no-harvest", "off-grid"])
def test_the_corrected_gradient_method_approaches_the_optimum(name):
    closed_forms.test_the_corrected_gradient_method_approaches_the_optimum(name)
