"""Outputs that would replace inputs, and faults of the machine."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import case
from scipy.io import savemat

import ee_cvx as ee
from ee_cvx.storage.tables import write_csv


@pytest.mark.parametrize(
    "command",
    [
        "build t.csv --channels h.mat --noise-power 1 --axes epoch,subcarrier,user --out h.mat",
        "solve a.npz --binary a.npz",
        "solve a.npz --binary link.npz",
        "solve a.npz --binary hard.npz",
        "solve a.npz --out a.npz --circuit-power 1",
        "solve s.npz --out s.npz",
        "solve a.npz --out b.npz --binary ./b.npz",
        "simulate a.npz --csv link.csv",
        "crosscheck a.npz --plot link.png",
    ],
)
def test_an_output_that_would_replace_something_is_refused(cli, command):
    ee.save(case("small"), "a.npz")
    ee.save(ee.solve(case("small")), "s.npz")
    savemat("h.mat", {"H": np.ones((1, 2, 2), complex)})
    Path("t.csv").write_text("t (s),P (W)\n0,1\n1,2\n")
    os.link("a.npz", "hard.npz")
    for name in ("link.npz", "link.csv", "link.png"):
        os.symlink("a.npz", name)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = cli(*command.split())
    assert (done.code, "would be lost" in done.err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_solution_may_replace_the_instance_that_it_holds(cli):
    ee.save(case("small"), "a.npz")
    assert cli("solve", "a.npz", "--out", "a.npz").code == 0
    assert np.array_equal(ee.load("a.npz").instance.cnr, case("small").cnr)


def command(*arguments, environment=None, **options):
    line = [sys.executable, "-m", "ee_cvx", *map(str, arguments)]
    return subprocess.run(line, stderr=subprocess.PIPE, text=True, env=os.environ | (environment or {}), **options)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_stdout_is_an_error_and_no_traceback(tmp_path):
    with open("/dev/full", "w") as full:
        done = command("draw", "-o", tmp_path / "a.npz", stdout=full)
    assert (done.returncode, done.stderr.count("\n"), "cannot be written" in done.stderr) == (2, 1, True)


def test_a_name_that_the_terminal_cannot_encode(tmp_path):
    done = command(
        "draw", "-o", tmp_path / "\u65e5.npz", environment={"PYTHONIOENCODING": "ascii"}, stdout=subprocess.PIPE
    )
    assert (done.returncode, "\\u65e5" in done.stdout) == (0, True)


def test_a_carriage_return_starts_no_row(tmp_path):
    write_csv(pd.DataFrame({"a\r=1": ["x\r=cmd()"], "b": [1]}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["a\n=1", "b"], ["x\n=cmd()", "1"]]


def test_a_cache_that_cannot_be_written_or_read_costs_only_time(tmp_path, monkeypatch):
    from numba.core.caching import IndexDataCacheFile

    from ee_cvx.lagrangian.compiled import kernel

    def broken(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", broken)
    monkeypatch.setattr(IndexDataCacheFile, "load", broken)
    assert kernel(lambda x: x + 1)(1) == 2
