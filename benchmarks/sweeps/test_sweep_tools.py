"""The tools at full size, and with real workers.

A test that is called from here does not get the fixtures of its `usefixtures` mark, so nothing is shortened.
"""

import json

import pytest
from distributed import LocalCluster

import ee_cvx as ee
from tests import test_docs as docs
from tests import test_promises as promises
from tests.accuracy import test_benchmark as benchmark
from tests.checks import test_on_variants as on_variants
from tests.readers import test_arrays as arrays
from tests.studies import test_resuming as resuming
from tests.studies import test_studies as studies


def test_the_readme_shows_what_its_examples_print(cli, capsys):
    docs.test_the_readme_shows_what_its_examples_print(cli, capsys)


@pytest.mark.parametrize("page", docs.RUNNABLE, ids=lambda page: page.stem)
def test_snippets(page, cli):
    docs.test_snippets(page, cli)


@pytest.mark.parametrize("path", docs.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    docs.test_notebooks(path, tmp_path, monkeypatch)


def test_the_five_figures(cli, tmp_path, monkeypatch):
    studies.test_the_five_figures(True, cli, tmp_path, monkeypatch)


def test_dask_gives_the_same_bits_though_a_worker_is_killed():
    table = ee.sweep(studies.STUDY, workers=1)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        killed = []

        def kill(done, total):
            if done == 1:
                killed.append(cluster.workers[0].process.process)
                cluster.sync(killed[0].kill)

        studies.identical(ee.sweep(studies.STUDY, scheduler=cluster.scheduler_address, progress=kill), table)
        assert killed[0].exitcode not in (None, 0)


def test_a_benchmark_resumes_after_an_interrupt(tmp_path):
    benchmark.test_a_run_resumes_after_an_interrupt(tmp_path)


def test_the_benchmark_command_takes_variants(cli, tmp_path, monkeypatch):
    benchmark.test_the_command_takes_variants_and_refuses_an_unknown_solver(cli, tmp_path, monkeypatch)


def test_the_benchmark_scores_on_the_variant():
    on_variants.test_the_benchmark_scores_on_the_variant()


def test_a_changed_solver_is_run_again(tmp_path, monkeypatch):
    resuming.test_a_changed_solver_is_run_again(tmp_path, monkeypatch)


@pytest.mark.parametrize("name", arrays.SOUND)
def test_a_mangled_file_gives_a_result_or_an_input_error(name, tmp_path):
    arrays.test_a_mangled_file_gives_a_result_or_an_input_error(name, 60, tmp_path)


def test_an_install_with_nowhere_to_cache_solves_and_says_that_it_compiles(tmp_path):
    done = promises.run_with_nowhere_to_cache(tmp_path, "-m", "ee_cvx", "solve", "--json")
    assert json.loads(done.stdout)["status"] == "optimal"
    assert "compiling" in done.stderr
