"""The guards for the paper's own problem, by hand: the audit's scales, the closed-form bound and the shortfalls."""

import numpy as np
import pytest
from helpers import plain
from scipy.optimize import linprog, minimize_scalar

import ee_cvx as ee
from ee_cvx.problem.battery import Flows
from ee_cvx.problem.rates import best_snr, surplus
from ee_cvx.proof.audit import added_row, audit
from ee_cvx.proof.bound import dual, efficiency_bound, least_energy, useful_capacity, weight_that_closes
from ee_cvx.proof.certificate import Certificate, Comparison, Prices
from ee_cvx.proof.feasibility import energy_shortfall, nothing_can_be_sent, rate_shortfall, unattained_supremum
from ee_cvx.proof.verdict import verify
from ee_cvx.proof.violations import gains


def schedule(power, harvest, grid, share=1.0):
    cube = np.reshape(power, (-1, 1, 1)) * 1.0
    return ee.Allocation(share * np.ones(cube.shape), cube, harvest, grid)


def flows(load=0.0, battery=0.0, arrivals=0.0, capacity=0.0):
    return Flows(np.array([load]), np.array([battery]), np.array([arrivals]), capacity)


def broken(instance, allocation, added=None):
    return {(v.label, round(v.relative, 9)) for v in audit(instance, allocation, added).violations(1e-9)}


def test_violations_are_relative_to_the_consumption():
    assert broken(plain([2], [0]), schedule(2, [3], [9])) == {("C1", 0.25)}
    assert broken(plain([1], [0]), schedule(0, [0], [9])) == broken(plain([1], [0]), schedule(0, [0], [11]))
    assert broken(plain([1], [0]), schedule(0, [0], [110]), flows(load=100)) == {("C3", 0.1)}
    assert broken(plain([1], [0]), schedule(0, [0], [0]), flows(load=-100)) == {("C4", 0.9)}
    assert broken(plain([1], [0], max_transmit_power=50), schedule(-5, [0], [5])) == {("C9", 0.5)}
    assert broken(plain([1], [0]), schedule(-1, [0], [9])) == {("C9", 0.5)}
    assert broken(plain([1], [20]), schedule(0, [10.001], [-0.001])) == {("C9", 0.01)}


def test_negative_powers_count_although_others_outweigh_them():
    instance = ee.Instance(system=plain([1], [0]).system, durations=[1], arrivals=[0], cnr=[[[1], [1]]])
    assert broken(instance, ee.Allocation([[[1], [1]]], [[[-1], [2]]], [0], [11])) == {("C9", 0.5)}


def test_a_share_above_one_breaks_two_constraints():
    assert broken(plain([1], [0]), schedule(0, [0], [10], share=1.5)) == {("C7", 0.5), ("C8", 0.5)}


def test_users_count_by_their_weights():
    assert audit(plain([1], [0], gain=1.0, user_weights=[3]), schedule(1, [0], [11])).weighted_bits == 3


def test_an_allocation_of_another_shape_is_refused():
    with pytest.raises(ee.InputError, match="has shape"):
        audit(plain([1, 1], [0, 0]), schedule(1, [0], [11]))


def test_an_idle_epoch_with_no_circuit_is_judged_against_the_others():
    assert broken(plain([1, 1], [0, 0], circuit_power=0), schedule([1, 0], [0, 0], [1, 1e-3])) == {("C4", 0.1)}
    assert broken(plain([1], [0], circuit_power=0), schedule(0, [0], [1e-9])) == {("C4", 0.5)}


def test_a_large_charge_is_no_more_exact_than_its_rounding():
    instance = plain([1], [1e9 + 1], battery_capacity=1e9, overflow="forbid")
    assert broken(instance, schedule(0, [10], [0])) == {("C2", 1e-5)}


def test_flows_can_break_the_battery_at_either_end_of_an_epoch():
    assert broken(plain([1], [0]), schedule(0, [0], [10]), flows(arrivals=-5, battery=5)) == {("C1", 0.5)}
    assert broken(plain([1], [0], battery_capacity=1), schedule(0, [0], [10]), flows(battery=6)) == {("C2", 0.5)}


def test_an_empty_battery_shows_no_rounding():
    assert audit(plain([1], [10]), schedule(0, [10 - 1e-12], [0])).battery.tolist() == [0]


def test_a_violation_names_its_worst_entry():
    row = added_row(Comparison("x", np.array([[1.0, 2], [3, 1e300]]), np.array([[1, 1], [1, 1e-300]])), 5)
    assert [str(violation) for violation in row.violations(1)] == [
        "x: at entry [1, 1], the added constraint is missed by 1e+300"
    ]
    assert np.isfinite(row.excess / row.scale).all()
    assert added_row(Comparison("x", np.array(np.inf), np.array(1.0)), 5).violations(1)[0].relative == np.inf
    for excess in (np.ones(5), np.ones(1)):
        assert "entry" not in added_row(Comparison("x", excess, excess), 5).meaning


@pytest.mark.parametrize("error", [0, 0.2])
@pytest.mark.parametrize("ratio", [0, 0.5, 1.1, 30])
def test_water_filling_against_a_line_search(ratio, error):
    def loss(x):
        return x / max(ratio, 1e-9) - np.log1p(x * (1 - error) / (1 + error * x))

    best = minimize_scalar(loss, bounds=(0, 50), options={"xatol": 1e-12})
    assert best_snr(np.array(ratio), error) == pytest.approx(best.x, abs=1e-5)
    assert surplus(np.array(ratio), error) == pytest.approx(max(-best.fun, 0), abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_the_dual_function_at_any_prices_is_above_a_linear_program(seed):
    """With no channel there are no bits, and -q * the least energy is the best that any schedule does."""
    rng = np.random.default_rng(seed)
    overflow, capacity, grid = rng.choice(["spill", "forbid"]), rng.choice([8.0, 500.0]), rng.choice([7.0, 11, 100])
    arrivals = rng.uniform(3, 8 if overflow == "forbid" else 30, 3)
    instance = plain([1, 1, 1], arrivals, 0.0, overflow=str(overflow), battery_capacity=capacity, max_grid_power=grid)
    sums, before = np.tri(3), np.tri(3, k=-1)  # the variables are the harvest draws and the spills
    rows = np.block([[sums, sums], [-before, -sums]])
    bounds = [(max(10 - grid, 0), 10)] * 3 + [(0, None if overflow == "spill" else 0)] * 3
    least = (
        30
        + linprog(
            [-0.99] * 3 + [0] * 3, rows, np.append(sums @ arrivals, capacity - sums @ arrivals), bounds=bounds
        ).fun
    )
    assert least_energy(instance) <= least * (1 + 1e-12)
    for _ in range(20):
        battery, radiated = rng.choice([-1.0, 0, 0.99, 2], 3), rng.choice([-1.0, 0, 0.01, 1, 3], 3)
        assert dual(instance, Prices(1.0, battery, radiated, rng.normal(), rng.normal(size=1))).value >= -least - 1e-9


@pytest.mark.parametrize(
    "system",
    [
        {},
        {"battery_capacity": 14},
        {"battery_capacity": 1e15, "initial_energy": 1e15},
        {"battery_capacity": 1e3, "initial_energy": 1e3, "battery_leakage": 2.0},
        {"battery_capacity": 1e3, "initial_energy": 950, "overflow": "forbid"},
        {"battery_capacity": 30, "overflow": "forbid"},
        {"max_grid_power": 8},
        {"max_grid_power": 10.2, "harvest_cost": 1},
    ],
)
@pytest.mark.parametrize("arrivals", [[25, 2, 14, 0], [4, 30, 0, 20]])
def test_the_bound_is_tight_at_the_fast_paths_multipliers(arrivals, system):
    solution = ee.solve(plain([1, 1, 1, 1], arrivals, [3, 50, 1, 20], **system))
    assert (solution.status, abs(solution.gap) < 1e-10) == ("optimal", True)


def test_the_batterys_terms_by_hand():
    """Of 8 J and then 5 J in a battery of 10 J, at most 5 J are carried to the second epoch, and 10 J to the third."""

    def value(prices, arrivals=(8, 5, 0), **system):
        instance = plain([1, 1, 1], arrivals, 0.0, **{"battery_capacity": 10} | system)
        return dual(instance, Prices(0.0, np.array(prices, float), np.zeros(3)), weight=0.0).value

    assert [value([0, 1, 0]), value([0, 0, 1]), value([0, 1, 0], (2, 5, 0))] == pytest.approx([10, 10, 7])
    assert value([-1, -1, -1]) == pytest.approx(0, abs=1e-12)  # energy that can be spilled has no negative price
    assert value([0, 1, 0], (8, 12, 0), overflow="forbid") == pytest.approx(12)
    assert value([0, 0, -1], overflow="forbid") == pytest.approx(12 + 10)


def test_only_a_battery_that_spills_and_does_not_leak_has_more_than_a_useful_capacity():
    systems = [{}, {"overflow": "forbid"}, {"battery_leakage": 0.1}]
    assert [useful_capacity(plain([1], [0], **system)) for system in systems] == [24, 500, 500]


def test_the_supply_has_no_negative_power():
    """A grid of 4 W leaves 6 W of the circuit to the battery, and sending less than nothing would spare it."""
    instance = plain([1], [0], gain=0.0, max_grid_power=4)
    assert dual(instance, Prices(1.0, np.full(1, 2.99), np.zeros(1))).value == pytest.approx(-4 - 3 * 6)


def test_the_least_energy_by_hand():
    assert [least_energy(plain([1], [joules])) for joules in (4, 400)] == pytest.approx([6.04, 0.1])


def test_negative_multipliers_of_floors_are_not_used():
    instance = plain([1], [0], gain=1.0, min_rate=0.1, user_min_rates=[0.1])
    prices = Prices(0.1, np.zeros(1), np.full(1, 0.5))
    assert dual(instance, prices._replace(rate=-0.5, user_rates=np.array([-0.3]))).value == dual(instance, prices).value
    station = (
        efficiency_bound(instance, prices._replace(rate=-0.5, user_rates=np.array([-0.3])), 1, np.inf)
        .stations[0]
        .by_label
    )
    assert (station["C5"], station["C10"]) == (0, 0)


def test_the_dual_function_allows_for_rounding():
    instance = plain([1], [0], gain=0.0)
    assert -10 < dual(instance, Prices(1.0, np.ones(1), np.ones(1))).value < -10 + 1e-12


def test_a_q_above_the_optimum_is_not_lowered_by_a_negative_dual_function():
    instance, prices = plain([1], [0], gain=1.0), Prices(1.0, np.ones(1), np.ones(1))
    assert efficiency_bound(instance, prices, 1.0, np.inf).most == 1


def test_the_search_for_a_weight():
    assert weight_that_closes(-1.0, 1.0, None) == 1
    assert 0.7 < weight_that_closes(0.1, 2.0, lambda w: w - 0.9) <= 0.9
    assert weight_that_closes(1.0, -1.0, lambda w: 1.1 - w) is None
    assert 1.1 <= weight_that_closes(0.1, -1.0, lambda w: 1.1 - w) < 1.2
    assert weight_that_closes(0.1, 1.0, lambda w: w + 0.5) is None  # a negative weight would prove nothing


def test_where_the_least_energy_is_a_poor_guide_the_weight_gives_the_bound():
    instance = plain([1], [0], gain=1.0, circuit_power=1e-9, min_rate=1)  # 1 bit for 1 J
    rho = 2 * np.log(2) - 1
    verdict = verify(
        instance, Certificate(schedule(1, [0], [1]), Prices(1 - 1e-8, np.ones(1), np.full(1, 1 - 1e-8), rho)), 1e-6
    )
    assert verdict.status == "optimal"


def test_each_multiplier_by_hand():
    """A joule is worth 3 bits in the battery, then 5, then 1. From the grid it costs 2."""
    prices = Prices(2.0, np.array([3.0, 5, 1]), np.array([4.0, 3, 4]))
    capped = (
        efficiency_bound(plain([1, 1, 1], [1, 1, 1], max_grid_power=5, harvest_cost=0.25), prices, 1, np.inf)
        .stations[0]
        .by_label
    )
    assert {label: capped[label].tolist() for label in ("C1", "C2", "C3", "C4", "C6", "C9 harvest", "C9 grid")} == {
        "C1": [0, 4, 1],
        "C2": [0, 2, 0],
        "C3": [1.5, 1, 0],
        "C4": [-3.5, -3, -1.5],
        "C6": [0.5, 0, 2.5],
        "C9 harvest": [0, 2.5, 0],
        "C9 grid": [0, 0, 0.5],
    }
    ample = efficiency_bound(plain([1, 1, 1], [1, 1, 1], harvest_cost=0.25), prices, 1, np.inf).stations[0].by_label
    assert ample["C4"].tolist() == [-2, -2, -1.5]


def test_what_violations_gain_by_hand():
    instance, prices = plain([1, 1], [0, 0], gain=1.0), Prices(2.0, np.full(2, 3.0), np.full(2, 0.5))
    bound = efficiency_bound(instance, prices, 1, np.inf)
    found = audit(instance, schedule([1, -0.25], [0.5, -0.5], [10, 10.25], share=np.array([1.5, 1]).reshape(2, 1, 1)))
    gained = {row.meaning: gain for gain, row in gains(found, None, bound)}
    assert gained["the draws differ from the consumption"] == 0.5 * 0.5
    assert gained["the harvest draw is negative"] == pytest.approx(0.5 * (3.02 - 0.5))
    assert gained["powers are negative"] == 0.25 * 0.5
    (duals,) = bound.stations
    links = duals.links._replace(per_watt=np.tile([0.5, -4.0], (2, 1, 1)))
    mixed = bound._replace(stations=(duals._replace(links=links),))
    assert (0.25 * 4, "powers are negative") in [(gain, row.meaning) for gain, row in gains(found, None, mixed)]
    assert gained["the shares of a subcarrier exceed 1"] == 0.5 * duals.subcarriers[0, 0] > 0


@pytest.mark.parametrize(
    ("arrivals", "system", "found"),
    [
        ([6, 4], {"max_grid_power": 5}, None),
        ([6, 3], {"max_grid_power": 5}, ("C4", 1, 1)),
        ([6, 6, 3], {"max_grid_power": 5, "battery_capacity": 6}, ("C4", 2, 1)),
        ([20, 13], {"overflow": "forbid", "battery_capacity": 20}, ("C2", 1, 1)),
        ([0, 21], {"overflow": "forbid", "battery_capacity": 20}, ("C2", 1, 1)),
        ([20, 12], {"overflow": "forbid", "battery_capacity": 20}, None),
        ([20, 20], {"max_grid_power": 5, "battery_capacity": 20}, None),
        ([0, 0, 25], {"overflow": "forbid", "battery_capacity": 30}, None),
        ([0, 4], {"overflow": "forbid", "battery_capacity": 1, "circuit_power": 0}, ("C2", 1, 3)),
    ],
)
def test_shortfalls_of_supply_by_hand(arrivals, system, found):
    shortfall = energy_shortfall(plain([1] * len(arrivals), arrivals, **system))
    assert (shortfall and (shortfall.label, shortfall.epoch, shortfall.size)) == found


@pytest.mark.parametrize(
    ("arrivals", "gain", "system", "nothing"),
    [
        ([0, 0], [0, 0], {}, True),
        ([0, 0], [0, 1], {}, False),
        ([0, 0], [1, 1], {"max_grid_power": 10}, True),
        ([0, 1], [1, 0], {"max_grid_power": 10}, True),
        ([1, 0], [0, 1], {"max_grid_power": 10}, False),
        ([10, 0], [1, 1], {"max_grid_power": 5}, True),
        ([5, 9], [1, 0], {"max_grid_power": 5}, True),
        ([11, 0], [1, 0], {"max_grid_power": 5}, False),
    ],
)
def test_whether_anything_can_be_sent(arrivals, gain, system, nothing):
    instance = plain([1, 1], arrivals, gain, **system)
    assert nothing_can_be_sent(instance) == nothing
    silent = schedule(
        [0, 0], [10 - min(instance.system.max_grid_power, 10)] * 2, [min(instance.system.max_grid_power, 10)] * 2
    )
    assert (
        verify(instance, Certificate(silent, Prices(1.0, np.ones(2), np.ones(2))), 1e-6).status == "optimal"
    ) == nothing


def test_a_shortfall_is_relative_to_the_circuits_consumption():
    assert energy_shortfall(plain([1], [0], max_grid_power=5)).relative == 0.5


def test_a_battery_that_leaks_empty_within_an_epoch_can_send_nothing_later():
    assert nothing_can_be_sent(plain([1e3, 1], [5, 0], [0, 1], max_grid_power=10, battery_leakage=5))
    assert nothing_can_be_sent(plain([1, 1e3], [0, 0], [1, 1], max_grid_power=10, battery_leakage=5))


def test_a_shortfall_of_rate_names_the_floor_with_the_larger_multiplier():
    instance, radiated = plain([1], [0], gain=1.0, min_rate=2, user_min_rates=[2]), np.full(1, 1 / (3 * np.log(2)))

    def shortfall(rate, user):
        return rate_shortfall(instance, Prices(5.0, np.zeros(1), radiated, rate, np.array([user])))

    for rate, user, label in ((1, -3, "C5"), (-3, 1, "C10")):
        assert (shortfall(rate, user).label, shortfall(rate, user).size) == (label, pytest.approx(2 - np.log2(3)))
    assert shortfall(0, 0) is None


def test_a_supremum_is_unattained_only_if_nothing_makes_the_station_send():
    assert unattained_supremum(plain([1], [0], circuit_power=0)) == pytest.approx(100 / np.log(2))
    for system in ({"circuit_power": 1}, {"min_rate": 1}, {"user_min_rates": [1]}, {"overflow": "forbid"}):
        instance = plain([1, 1], [1, 1], **{"circuit_power": 0, "battery_capacity": 1} | system)
        assert unattained_supremum(instance) is None
