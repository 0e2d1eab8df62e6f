"""The Gymnasium environment. Nothing is trained here."""

import copy
import dataclasses

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import ee_cvx as ee
from ee_cvx.online.policies.lookahead import Lookahead

SCENARIO = ee.Scenario(horizon=2, subcarriers=8)


def episode(environment, act):
    (features, _), total, done = environment.reset(seed=3), 0, False
    while not done:
        features, reward, done, _, info = environment.step(act(features))
        assert environment.observation_space.contains(features)
        total += reward
    return info["run"], total


@pytest.mark.parametrize("source", [SCENARIO, SCENARIO.draw(1), [SCENARIO.draw(1), SCENARIO.draw(2)]])
def test_gymnasiums_checker(source):
    check_env(ee.policies.environment(source), skip_render_check=True)


def test_an_agent_scores_the_same_as_a_policy():
    def act(features):
        return np.array([features[1] - 0.2, 1 - features[0]], np.float32)

    run, total = episode(ee.policies.environment(SCENARIO), act)
    assert run.epochs.equals(ee.simulate(SCENARIO.draw(3), ee.policies.Agent(act)).epochs)
    assert run.met_rate
    assert total == pytest.approx(run.efficiency * (10 + SCENARIO.system.max_transmit_power / 0.35) / 5e6)


def test_replaying_a_policy_gives_its_totals():
    environment, policy = ee.policies.environment(SCENARIO), Lookahead()
    run, _ = episode(environment, lambda _: policy(environment.seen))
    assert run.epochs.equals(ee.simulate(SCENARIO.draw(3), "lookahead").epochs)


@pytest.mark.parametrize("action", [[np.nan, 0], [1], "up"])
def test_a_bad_action_is_named(action):
    environment = ee.policies.environment(SCENARIO)
    environment.reset()
    with pytest.raises(ee.InputError, match="action"):
        environment.step(action)


def test_it_is_registered_and_takes_no_render_mode():
    ours = ee.policies.environment(SCENARIO, render_mode=None)
    made = gymnasium.make(f"ee_cvx.online.environment:{ours.spec.id}", source=SCENARIO, render_mode=None)
    assert ours.spec.id == "ee_cvx/Station-v0"
    assert episode(made, lambda _: [0, 1])[1] == episode(ours, lambda _: [0, 1])[1] > 0
    many = gymnasium.make_vec(ours.spec.id, 2, source=SCENARIO)
    assert many.reset(seed=3)[0][0].tolist() == ours.reset(seed=3)[0].tolist()
    with pytest.raises(ee.InputError, match="render_mode"):
        ee.policies.environment(SCENARIO, render_mode="human")


def test_a_copy_goes_on_alone_from_the_same_state():
    def rewards(environment, action):
        steps = [environment.step(action)]
        while not steps[-1][2]:
            steps.append(environment.step(action))
        return [step[1] for step in steps]

    original = ee.policies.environment(SCENARIO)
    original.reset(seed=3)
    original.step([0, 1])
    same, other = copy.deepcopy(original), copy.deepcopy(original)
    assert rewards(other, [1, -1]) != rewards(original, [0, 1]) == rewards(same, [0, 1])


def test_the_last_observation_is_the_state_at_the_end():
    environment, done = ee.policies.environment(dataclasses.replace(SCENARIO, harvest_rate=10)), False
    environment.reset(seed=3)
    while not done:
        features, _, done, _, info = environment.step([0, 0])
    run, seen = info["run"], environment.seen
    left, peak = run.epochs.battery.iloc[-1], 10 + SCENARIO.system.max_transmit_power / 0.35
    assert (seen.time, seen.battery, seen.bits) == pytest.approx((2, left, run.epochs.bits.sum()))
    assert features[:2] == pytest.approx([1, left / (2 * peak)])
    with pytest.raises(gymnasium.error.ResetNeeded):
        environment.step([0, 0])
