"""The stretches that a run records, replayed in NumPy."""

import numpy as np
import pytest
from helpers import changed
from hypothesis import given, settings
from hypothesis import strategies as st

import ee_cvx as ee
from ee_cvx.online.running import run_policy
from ee_cvx.scenario.stress import awkward_instance


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), leakage=st.sampled_from([0, 0.5]), changes=st.booleans())
def test_stretches_add_up_to_the_run(seed, leakage, changes):
    instance, rng = (
        changed(awkward_instance(seed), overflow="spill", battery_leakage=leakage),
        np.random.default_rng(seed),
    )
    system, (epochs, subcarriers, users) = instance.system, instance.cnr.shape
    station = [ee.variants.sleep(2), ee.variants.extra_load([0, 1, 0.5]), ee.variants.battery_efficiency(0.8)]

    def erratic(seen):
        share = rng.dirichlet(np.ones(users), subcarriers) * rng.random()
        return ee.Decision(
            share, share * system.max_transmit_power / subcarriers, None, rng.uniform(0.05, 0.5), {"load": 0}
        )

    run = run_policy(instance, erratic, "erratic", station if changes else [ee.variants.throughput()])
    totals = {name: np.zeros(epochs) for name in ("duration", "bits", "harvest_draw", "grid_draw", "outage")}
    for stretch in run._stretches:
        j, seconds = stretch.epoch, stretch.seconds
        snr = stretch.power * instance.cnr[j] / np.maximum(stretch.share, 1e-300)
        totals["bits"][j] += seconds * system.bandwidth / subcarriers * (stretch.share * np.log2(1 + snr)).sum()
        totals["duration"][j] += seconds
        totals["outage"][j] += 0 if stretch.harvest_draw + stretch.grid_draw or not run.outage else seconds
        totals["harvest_draw"][j] += stretch.harvest_draw * seconds / instance.durations[j]
        totals["grid_draw"][j] += stretch.grid_draw * seconds / instance.durations[j]
        assert stretch.grid_draw <= system.max_grid_power + 1e-9
    for name, total in totals.items():
        assert total == pytest.approx(run.epochs[name].to_numpy(), rel=1e-9, abs=1e-9), name
