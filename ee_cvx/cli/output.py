"""Tables for people on stdout, JSON for programs on stdout, progress on stderr."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ..problem.arrays import CUBE
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..problem.units import show
from ..result.solution import Iteration, Solution
from ..storage import jsonfile

_MOST_LINES = 12


def _console() -> Console:
    # No markup, so that users' text stays text; and no wrapping in a pipe or a file.
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for name in header:
        grid.add_column(name, overflow="fold")
    for row in rows:
        grid.add_row(*(str(cell) for cell in row))
    console = _console()
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), end="\n\n")


def facts(rows: dict[str, object]) -> None:
    table(("", ""), rows.items())


def listing(title: str, items: Sequence[object]) -> None:
    """The first few of what may be a long list."""
    if items:
        print(title, *(f"  {item}" for item in items[:_MOST_LINES]), sep="\n")
        print(f"  and {len(items) - _MOST_LINES} more; --json lists them all\n" if len(items) > _MOST_LINES else "")


def described(instance: Instances) -> str:
    """A line for the instance, or for each station."""
    if isinstance(instance, Mapping):
        return "\n".join(f"{name!r}: {station}" for name, station in instance.items())
    return str(instance)


def efficiency(value: float) -> str:
    return show(value, "bit/J", 10) if math.isfinite(value) else "-"


def achieved(solution: Solution) -> dict[str, str]:
    """The objective and its bound, by the names that they have for the solution's goal."""
    reached = {"efficiency": efficiency(solution.efficiency)}
    if solution.goal == "efficiency":
        return reached | {"upper bound": efficiency(solution.upper_bound)}
    side = "upper" if solution.goal == "maximize" else "lower"
    return {"objective": f"{solution.objective:.10g}", f"{side} bound": f"{solution.objective_bound:.10g}"} | reached


def small(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.1e}"


def emit(value: Any) -> None:
    print(jsonfile.dumps(value, indent=2))


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def iteration(step: Iteration) -> None:
    note(f"cvxpy: q = {step.q:.10g} gives {step.efficiency:.10g}")


def finish(good: bool) -> NoReturn:
    raise typer.Exit(0 if good else 1)


def solution_fields(solution: Solution) -> dict[str, Any]:
    """What --json says of a solution; the arrays are for --out."""
    names = "status method message efficiency upper_bound gap tolerance max_violation violations duals history attempts"
    names += " goal objective objective_bound additions"
    fields = {name: getattr(solution, name) for name in names.split()}
    if solution.stations:
        fields["stations"] = {
            name: {"efficiency": station.efficiency, "duals": station.duals}
            for name, station in solution.stations.items()
        }
    return fields


def saved(instance: Instance, path: Path, json: bool, more: dict[str, Any] | None = None) -> None:
    if json:
        sizes = dict(zip(CUBE, instance.cnr.shape, strict=True))
        emit(
            {
                "path": str(path),
                **sizes,
                "horizon": instance.horizon,
                "arrivals": instance.arrivals.sum(),
                **(more or {}),
            }
        )
    else:
        print(f"Saved {instance}, with {show(instance.arrivals.sum(), 'J')} of arrivals, to {path}")


def draw_schedule(solution: Solution, path: Path | None) -> None:
    if path is not None and solution.allocation is None:
        note(f"there is no schedule to draw into {path}")
    elif path is not None:
        from ..plots.schedule import plot

        plot(solution, path)


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function of (done, total). A terminal gets a bar with the time left; a log gets a line a tenth."""
    from rich import progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), disable=not sys.stderr.isatty()) as bar:
        task, tenths = bar.add_task(what, total=None), -1

        def report(done: int, total: int) -> None:
            nonlocal tenths
            bar.update(task, completed=done, total=total)
            if bar.disable and 10 * done // max(total, 1) > tenths:
                tenths, left = 10 * done // max(total, 1), bar.tasks[0].time_remaining
                note(f"{done} of {total} {what}" + (f", about {left:.0f} s left" if left else ""))

        yield report
