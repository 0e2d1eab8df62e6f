"""The commands sweep, figures and bench."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..problem.errors import InputError, choose
from ..problem.units import digits_apart, show
from ..storage.disk import folder, write_text, writing
from . import output
from .options import Json, imported, load_instance, read_settings, users_function
from .variants import Chosen, with_variants

Out = Annotated[Path, typer.Option("--out", "-o", help="The folder for results. A run resumes from what is there.")]
Runs = Annotated[int | None, typer.Option(help="Runs at each point, instead of the study's own number.")]
Workers = Annotated[int | None, typer.Option(help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")]


def _shown(values: list[Any], unit: str) -> list[Any]:
    digits = digits_apart([value for value in values if isinstance(value, float)], unit)
    return [show(value, unit, digits) if isinstance(value, float) else value for value in values]


def _print_results(study: Any, table: Any) -> None:
    """The main columns; the objective and the outages only where there are any."""
    from ..studies.grid import unit_of
    from ..studies.scenarios import station_names

    units = {key: unit_of(key, station_names(study.scenario)) for key in study.grid}
    columns = {key: _shown(list(table[key]), unit) for key, unit in units.items()}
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
    study: Any, name: str, out: Path, workers: int | None, scheduler: str | None, per_run: bool = False
) -> Any:
    """The table of means, and that of single runs if it is asked for."""
    from ..studies.sweep import both_tables

    with output.progress_bar(f"chunks of {name}") as report:
        return both_tables(study, out, workers, scheduler, report, per_run)


def _with_flags(study: Any, **flags: Any) -> Any:
    """They replace the file's fields, unless they are None."""
    return dataclasses.replace(study, **{name: value for name, value in flags.items() if value is not None})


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
    per_run: Annotated[bool, typer.Option("--per-run", help="Also write a row for each run, as per-run.csv.")] = False,
    use: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE:FUNCTION", help="Let the file name this scheme, scenario or path loss. Repeatable."
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Run a Monte-Carlo study. It resumes after a stop, and can be extended with more runs."""
    from ..studies.file import read_study

    out = out or Path(f"{study.stem}-results")
    asked = read_study(study, variants, [users_function(reference) for reference in use or ()])
    asked = _with_flags(asked, runs=runs, time_limit=time_limit)
    table, of_runs = _run_study(asked, study.stem, out, workers, scheduler, per_run)
    fields = {"out": str(out), "results": table.to_dict("records")}
    if per_run:
        fields["runs"] = of_runs.to_dict("records")
    if json:
        output.emit(fields)
    else:
        _print_results(asked, table)
        print(f"Every column is in {out / 'results.csv'}" + f", and every run in {out / 'per-run.csv'}" * per_run)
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
    from ..studies.file import read_study

    written, errors = [], 0
    for name, file in STUDIES.items():
        study = _with_flags(read_study(file), runs=runs)
        table, _ = _run_study(study, file.stem, out / name, workers, scheduler)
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
    tolerance: Annotated[
        float, typer.Option(help="The error and violation within which a run counts as solved.")
    ] = 1e-6,
    setting: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="For each contestant of ours that --solver names. Repeatable."),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(help="Run nothing: save the suites into this folder, as .npz and .cbf.")
    ] = None,
    out: Out = Path("bench-results"),
    json: Json = False,
) -> None:
    """Benchmark solvers' accuracy, by our audit and not by their word."""
    from ..accuracy import contestants, report, runner, scoring, suites

    ours, solvers, settings = list(contestants.built_in()), dict[str, Any](), read_settings(setting)
    if settings and not solver:
        raise InputError("--setting needs --solver, to say whose settings they are")
    for name in solver or ours:
        if ":" in name:
            solvers[name] = imported(name)
        else:
            name = choose("solver", name, [*ours, *(known.partition("/")[0] for known in ours)])
            named = [known for known in ours if name in (known, known.partition("/")[0])]
            solvers |= {known: (known, settings) if settings else known for known in named}
    instances: dict[str, Any] = {str(file): load_instance(file) for file in files or ()}
    for name in suite or ([] if files else suites.default_suites(quick, not variants)):
        instances |= suites.suite(name, quick)
    if save is not None:
        if files:
            raise InputError("--save is for the suites; for a file of your own, use ee-cvx solve FILE --cbf")
        cases = {name: case._replace(variants=(*case.variants, *variants)) for name, case in instances.items()}
        written = [str(path) for path in suites.save_cases(cases, save)]
        return output.emit({"files": written}) if json else print(*written, sep="\n")
    limit = (3.0 if quick else 60.0) if time_limit is None else time_limit
    with output.progress_bar("runs") as progress:
        table = runner.benchmark(
            instances, solvers, time_limit=limit, variants=variants, out=out, progress=progress, tolerance=tolerance
        )
    if json:
        output.emit(
            {"out": str(out), "summary": scoring.summarise(table).to_dict("records"), "runs": table.to_dict("records")}
        )
        return
    summary = report.readable(table)
    output.table([name.replace(" ", "\n") for name in summary.columns], summary.itertuples(index=False))
    output.listing("Skipped:", report.skipped(table))
    print(f"The report is {out / 'report.md'}")
