import concurrent.futures
import json
from typing import NamedTuple

import pytest
from hypothesis import settings

from ee_cvx.accuracy import arena
from ee_cvx.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


class _InlinePool:
    """Does each job at once, in this process."""

    def submit(self, function, *arguments):
        future = concurrent.futures.Future()
        future.set_result(function(*arguments))
        return future

    def shutdown(self, kill_workers):
        """There is no worker to end."""


@pytest.fixture(params=["inline", pytest.param("workers", marks=pytest.mark.long)])
def inline_benchmark(request, monkeypatch):
    """`ee.benchmark` starts no worker, which saves some seconds a call. The long form of the test has its workers."""
    if is_inline := request.param == "inline":
        monkeypatch.setattr(arena, "process_pool", lambda workers: _InlinePool())
        monkeypatch.setattr(arena, "warm_up", lambda: None)
    return is_inline
