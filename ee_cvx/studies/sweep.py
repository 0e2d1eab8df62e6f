"""Running a study."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import loky
import pandas as pd

from ..problem.errors import InputError
from ..problem.fields import count
from ..scenario.scenario import Scenario
from ..storage.disk import PathLike
from ..storage.tables import write_csv
from .backends import Backend, backend
from .charts import draw_charts
from .chunks import compute
from .file import read_study
from .resume import missing, reconcile
from .schemes import is_online
from .store import Store
from .study import Study, points, scenario_at
from .table import caveats, per_run_table, summarise

_MOST_NOTES = 3  # for each scheme


def _keeping_notes(run: Backend, notes: dict[str, list[str]]) -> Backend:
    """The back end, which now also adds to `notes` the first few warnings that each scheme's runs give."""

    def run_and_keep(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
        for tag, chunk, computed in run(function, jobs):
            for scheme, text in computed.notes:
                if text not in notes[scheme] and len(notes[scheme]) < _MOST_NOTES:
                    notes[scheme].append(text)
            yield tag, chunk, computed

    return run_and_keep


def _fill(study: Study, store: Store, run: Backend, redo: Any, progress: Callable[[int, int], None] | None) -> None:
    total = sum(1 for _ in missing(study, store, redo))
    for done, (point, chunk, (values, failures, _)) in enumerate(run(compute, missing(study, store, redo)), 1):
        store.write(point, chunk, values, failures)
        if progress is not None:
            progress(done, total)


def _forbids_overflow(study: Study) -> bool:
    """At any point of a study of one station."""
    scenarios = (scenario_at(study, point) for point in points(study))
    return any(isinstance(scenario, Scenario) and scenario.system.overflow == "forbid" for scenario in scenarios)


def sweep(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    per_run: bool = False,
) -> pd.DataFrame:
    """Run a Study, or a study file. A row for each grid point and scheme; the seed alone decides its numbers.

    out: a folder for the chunks, `results.csv` and the figures. The study resumes from what it finds there.
    workers: local processes; by default one for each core.
    scheduler: the address of a Dask scheduler to use instead.
    per_run: True for a row for each run instead, which `out` also gets as `per-run.csv`.
    """
    study = study if isinstance(study, Study) else read_study(study)
    means, of_runs = both_tables(study, out, workers, scheduler, progress, per_run)
    return means if of_runs is None else of_runs


def both_tables(
    study: Study,
    out: PathLike | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
    per_run: bool,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """`sweep`, with the table of means, and that of single runs if it is asked for."""
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both; a cluster has its own workers")
    workers = loky.cpu_count() if workers is None else count("workers", workers)
    if any(map(is_online, study.schemes.values())) and _forbids_overflow(study):
        warnings.warn('a causal policy cannot keep to overflow "forbid"; it spills what does not fit', stacklevel=3)
    table = None
    notes: dict[str, list[str]] = {scheme: [] for scheme in study.schemes}
    with backend(workers, scheduler) as plain_run:
        run = _keeping_notes(plain_run, notes)
        store = Store(study, tempfile.mkdtemp(prefix="ee-cvx-study-") if out is None else out)
        try:
            _fill(study, store, run, reconcile(study, store, run), progress)
            summary = summarise(study, store)
            while summary.table.efficiency.isna().any():  # another run of this folder replaced a chunk as this one did
                _fill(study, store, run, False, None)
                summary = summarise(study, store)
            table = summary.table
            of_runs = per_run_table(study, store) if per_run else None
        finally:
            if out is None and (table is None or not table.errors.any()):
                shutil.rmtree(store.path, ignore_errors=True)
    if table.errors.any():
        warnings.warn(
            f"{table.errors.sum()} runs failed, and count as zero until resumed; see {store.path / 'failures'}",
            stacklevel=3,
        )
    for scheme, texts in notes.items():
        for text in texts:
            warnings.warn(f"in runs of {scheme!r}: {text}", stacklevel=3)
    for message in caveats(study, summary):
        warnings.warn(message, stacklevel=3)
    if out is not None:
        write_csv(table, store.path / "results.csv")
        if of_runs is not None:
            write_csv(of_runs, store.path / "per-run.csv")
        if study.figures:
            draw_charts(study, summary, store.path)
    return table, of_runs
