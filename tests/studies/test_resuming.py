"""Stored results are never those of other code, and never lost to a passing fault."""

import concurrent.futures
import dataclasses
import json
import os
import subprocess
import sys
import time
import types

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from helpers import case

import ee_cvx as ee
from ee_cvx.studies import backends, chunks, resume, store

SCENARIO = ee.Scenario(users=2, subcarriers=4, horizon=1)
SETTINGS = types.SimpleNamespace(watts=0.1, broken=False)
CLUSTER = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def by_attribute(seen):
    if SETTINGS.broken:
        raise OSError(28, "No space left on device")
    share = np.eye(2)[seen.cnr.argmax(axis=1)]
    return ee.Decision(share, share * sum(SETTINGS.watts for _ in range(1)) / 4)


def run(schemes, out, runs=3, **options):
    return ee.sweep(ee.Study(scenario=SCENARIO, schemes=schemes, runs=runs), out=out, workers=1, **options)


def test_a_change_at_any_depth_is_noticed(tmp_path, monkeypatch):
    first = run({"mine": by_attribute}, tmp_path)
    assert run({"mine": by_attribute}, tmp_path).equals(first)
    monkeypatch.setattr(SETTINGS, "watts", 1.9)
    with pytest.raises(ee.InputError, match="other numbers"):
        run({"mine": by_attribute}, tmp_path)


def test_a_built_in_policy_with_other_settings_is_noticed(tmp_path):
    run({"mine": ee.policies.Fraction(0.9)}, tmp_path)
    with pytest.raises(ee.InputError, match="different study"):
        run({"mine": ee.policies.Fraction(0.01)}, tmp_path)


@pytest.mark.usefixtures("inline_benchmark")
def test_a_changed_solver_is_run_again(tmp_path, monkeypatch):
    def solver(instance):
        best = ee.solve(instance).allocation
        return dataclasses.replace(best, share=best.share * min(10 * SETTINGS.watts, 1))

    assert ee.benchmark({"a": case("small")}, {"mine": solver}, out=tmp_path).solved.all()
    monkeypatch.setattr(SETTINGS, "watts", 0.05)
    assert not ee.benchmark({"a": case("small")}, {"mine": solver}, out=tmp_path).solved.any()


def test_runs_of_two_releases_are_never_averaged(tmp_path, monkeypatch):
    old = run(["offline", "greedy"], tmp_path)
    assert json.loads((tmp_path / "study.json").read_text())["releases"]["greedy"].startswith(ee.__version__)
    for module in (store, resume):
        monkeypatch.setattr(module, "release", lambda: "9.0+next")
    monkeypatch.setattr(
        chunks, "simulate_until", lambda deadline, instance, *_, **__: ee.simulate(instance, by_attribute)
    )
    with pytest.warns(UserWarning, match="those of release"):
        assert run(["offline", "greedy"], tmp_path).equals(old)
    with pytest.warns(UserWarning, match="done again"):
        longer = run(["offline", "greedy"], tmp_path, 6)
    assert longer.equals(run(["offline", "greedy"], None, 6))
    assert pd.read_csv(next(tmp_path.glob("superseded/*/results.csv"))).runs.tolist() == [3, 3]


def test_runs_lost_to_the_machine_are_done_again(tmp_path, monkeypatch):
    monkeypatch.setattr(SETTINGS, "broken", True)
    with pytest.warns(UserWarning, match="3 runs failed"):
        run({"mine": by_attribute}, tmp_path)
    SETTINGS.broken = False
    assert run({"mine": by_attribute}, tmp_path).equals(run({"mine": by_attribute}, None))
    assert not list(tmp_path.glob("failures/*"))


def test_two_runs_on_one_folder(tmp_path, monkeypatch):
    """The longer one finishes between the shorter one's work and its write."""
    write, longer = store.Store.write, []

    def late(*arguments):
        monkeypatch.setattr(store.Store, "write", write)
        longer.append(run(["offline"], tmp_path, 60))
        write(*arguments)

    monkeypatch.setattr(store.Store, "write", late)
    assert run(["offline"], tmp_path, 20).equals(run(["offline"], None, 20))
    assert run(["offline"], tmp_path, 60, progress=lambda *_: pytest.fail("redone")).equals(longer[0])


def test_a_cluster_that_is_empty_other_or_lost(monkeypatch):
    study = ee.Study(scenario=SCENARIO, schemes=["offline"], runs=2, variants=[ee.variants.grid_budget(6)])
    monkeypatch.setattr(backends, "_POLL_SECONDS", 0.1)
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **CLUSTER) as cluster:
        address = cluster.scheduler_address
        with monkeypatch.context() as patch:
            patch.setattr(
                backends.warnings, "warn", lambda text, *_, **__: "no workers" in str(text) and cluster.scale(1)
            )
            assert ee.sweep(study, scheduler=address).equals(ee.sweep(study, workers=1))
        with monkeypatch.context() as patch:
            patch.setattr(backends, "release", lambda: "9.0+next")
            with pytest.raises(ee.InputError, match="install the same"):
                ee.sweep(study, scheduler=address)
        many = ee.Study(scenario=SCENARIO, schemes=["offline"], runs=2000)
        with pytest.raises(concurrent.futures.BrokenExecutor, match="scheduler"):
            ee.sweep(many, scheduler=address, progress=lambda *_: cluster.close())


def test_a_kill_during_start_up_leaves_no_worker(tmp_path, monkeypatch):
    """As on Windows, getppid goes on naming the parent after its death."""
    (tmp_path / "sitecustomize.py").write_text("import os\nparent = os.getppid()\nos.getppid = lambda: parent")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    code = "import ee_cvx as ee; ee.sweep(ee.Study(runs=10**5), workers=2)"
    parent = psutil.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL)
    while len(children := [one for one in parent.children() if "popen_loky" in " ".join(one.cmdline())]) < 2:
        assert parent.poll() is None
        time.sleep(0.02)
    parent.kill()
    parent.wait()
    for _ in range(600):
        if not (children := [one for one in children if one.is_running() and one.status() != "zombie"]):
            break
        time.sleep(0.05)
    assert not children
