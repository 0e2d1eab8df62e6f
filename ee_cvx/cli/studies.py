"""The commands sweep, figures and bench."""

import contextlib
import dataclasses
import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..problem.errors import choose
from ..problem.units import show
from ..storage.disk import folder, write_text, writing
from . import output
from .options import Json, imported, load_instance
from .variants import Chosen, with_variants

Out = Annotated[Path, typer.Option("--out", "-o", help="The folder for results. A run resumes from what is there.")]
Runs = Annotated[int | None, typer.Option(help="Runs at each point, instead of the study's own number.")]
Workers = Annotated[int | None, typer.Option(help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")]


def _taking_keywords(variant: Any) -> Any:
    """A --variant is wrapped to take the model alone. A study may also give it keyword arguments."""
    if not hasattr(variant, "__wrapped__"):  # a ready one
        return variant

    @functools.wraps(variant)
    def with_keywords(model: Any, **keywords: Any) -> Any:
        if not keywords:
            return variant(model)
        with contextlib.redirect_stdout(sys.stderr):
            return variant.__wrapped__(model, **keywords)

    return with_keywords


def _print_results(study: Any, table: Any) -> None:
    """The main columns; the objective and the outages only where there are any."""
    from ..studies.grid import unit_of
    from ..studies.stations import station_names

    units = {key: unit_of(key, station_names(study.scenario)) for key in study.grid}
    columns = {
        key: [show(value, unit) if isinstance(value, float) else value for value in table[key]]
        for key, unit in units.items()
    }
    columns |= {
        "scheme": table.scheme,
        "runs": table.runs,
        "efficiency": [show(value, "bit/J") for value in table.efficiency],
        "95% interval": ["+/- " + show(value, "bit/J", 3) for value in table.efficiency_ci],
        "capacity": [show(value, "bit/s") for value in table.capacity],
        "failure rate": [f"{rate:.1%}" for rate in table.failure_rate],
    }
    if (table.outage_rate > 0).any():
        columns["outage rate"] = [f"{rate:.1%}" for rate in table.outage_rate]
    if not np.allclose(table.objective, table.efficiency, rtol=1e-9, atol=0):
        columns["objective"] = [f"{row.objective:.6g} +/- {row.objective_ci:.2g}" for row in table.itertuples()]
        if (table.objective_runs < table.runs).any():
            columns["over runs"] = table.objective_runs
    output.table(list(columns), zip(*columns.values(), strict=True))


def _run_study(
    file: Path, out: Path, workers: int | None, scheduler: str | None, variants: Chosen, **flags: Any
) -> tuple[Any, Any]:
    """flags: fields of the study, which replace the file's unless they are None."""
    from ..studies.study import read_study
    from ..studies.sweep import sweep as run

    study = read_study(file, [_taking_keywords(variant) for variant in variants])
    study = dataclasses.replace(study, **{name: value for name, value in flags.items() if value is not None})
    with output.progress_bar(f"chunks of {file.stem}") as report:
        return study, run(study, out=out, workers=workers, scheduler=scheduler, progress=report)


@with_variants
def sweep(
    variants: Chosen,
    study: Annotated[Path, typer.Argument(help="A study file in TOML.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The folder for results; by default STUDY-results.")
    ] = None,
    runs: Runs = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    time_limit: Annotated[str | None, typer.Option(metavar="SECONDS", help="For each run of each scheme.")] = None,
    json: Json = False,
) -> None:
    """Run a Monte-Carlo study. It resumes after a stop, and can be extended with more runs."""
    out = out or Path(f"{study.stem}-results")
    asked, table = _run_study(study, out, workers, scheduler, variants, runs=runs, time_limit=time_limit)
    if json:
        output.emit({"out": str(out), "results": table.to_dict("records")})
    else:
        _print_results(asked, table)
        print(f"Every column is in {out / 'results.csv'}")
    output.finish(not table.errors.any())


def figures(
    out: Out = Path("figures"),
    runs: Runs = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Draw the paper's five result figures, each as PNG, PDF and CSV, with the study files that define them."""
    from ..studies.figures import STUDIES

    written, errors = [], 0
    for name, file in STUDIES.items():
        study, table = _run_study(file, out / name, workers, scheduler, [], runs=runs)
        errors += table.errors.sum()
        if not (out / file.name).exists():  # a copy that is there may have been edited
            write_text(folder(out) / file.name, file.read_text())
        for part in (f"{chart.name}{suffix}" for chart in study.figures for suffix in (".png", ".pdf", ".csv")):
            with writing(out / part) as copy:
                copy.write((out / name / part).read_bytes())
            written.append(str(out / part))
    if json:
        output.emit({"files": written})
    else:
        print(*written, sep="\n")
    output.finish(errors == 0)


@with_variants
def bench(
    variants: Chosen,
    files: Annotated[list[Path] | None, typer.Argument(help="Your own instance files, instead of the suites.")] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(help="small, paper, badly-scaled, degenerate, infeasible or variants. Repeatable."),
    ] = None,
    solver: Annotated[
        list[str] | None,
        typer.Option(help="A contestant such as cvxpy, SCS or SCS/scaled, or module:function for yours. Repeatable."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A few small instances: about a minute.")] = False,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for one run; 60, or 3 with --quick.")] = None,
    out: Out = Path("bench-results"),
    json: Json = False,
) -> None:
    """Benchmark solvers' accuracy, by our audit and not by their word."""
    from ..accuracy import contestants, report, runner, scoring, suites

    ours, solvers = list(contestants.built_in()), dict[str, Any]()
    for name in solver or ours:
        if ":" in name:
            solvers[name] = imported(name)
        else:
            name = choose("solver", name, [*ours, *(known.partition("/")[0] for known in ours)])
            solvers |= {known: known for known in ours if name in (known, known.partition("/")[0])}
    instances: dict[str, Any] = {str(file): load_instance(file) for file in files or ()}
    for name in suite or ([] if files else suites.default_suites(quick, not variants)):
        instances |= suites.suite(name, quick)
    limit = (3.0 if quick else 60.0) if time_limit is None else time_limit
    with output.progress_bar("runs") as progress:
        table = runner.benchmark(instances, solvers, time_limit=limit, variants=variants, out=out, progress=progress)
    if json:
        output.emit(
            {"out": str(out), "summary": scoring.summarise(table).to_dict("records"), "runs": table.to_dict("records")}
        )
        return
    summary = report.readable(table)
    output.table([name.replace(" ", "\n") for name in summary.columns], summary.itertuples(index=False))
    output.listing("Skipped:", report.skipped(table))
    print(f"The report is {out / 'report.md'}")
