"""The benchmark's CSV, Markdown report and plots."""

import importlib.metadata
import os
import platform
from pathlib import Path

import pandas as pd

from ..convex.solve.solvers import DEFAULT, SETTINGS
from ..release import VERSION
from ..storage.disk import write_text
from ..storage.tables import markdown_table, markdown_text, write_csv
from .scoring import TOLERANCES, accuracy, charged_seconds, summarise

_PACKAGES = ("cvxpy", "clarabel", "scs", "ecos", "mosek", "numpy", "scipy", "numba")
_HOW_TO_READ = """Every run is scored from the allocation that it returned, against the proven bracket on the optimum.
A success at a tolerance has both its error and its worst constraint violation within it, or rightly claims that the
instance is infeasible. A false success was called optimal and is no success at {tolerance:g}. Errors are over the
allocations that came back. A run that is no success at {tolerance:g} is charged the time limit. The tail is the 90th
percentile, and "own seconds" is the median time that the runs really took."""


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """The summary as text, for people."""
    summary = summarise(table)
    for name in summary:
        form = (
            "{:.0%}" if name in TOLERANCES else "{:.0e}" if "error" in name else "{:.3g}" if "seconds" in name else "{}"
        )
        summary[name] = summary[name].map(lambda value, form=form: "-" if pd.isna(value) else form.format(value))
    return summary.rename(columns=lambda name: name.replace("_", " "))


def skipped(table: pd.DataFrame) -> list[str]:
    """Each reason for skipping, with the solvers that it applies to."""
    groups = table[table.outcome == "skipped"].groupby("detail", sort=False)
    return [f"{', '.join(rows.solver.unique())}: {reason}" for reason, rows in groups]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = models[0].partition(":")[2].strip() if models else platform.processor() or platform.machine()
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}; ee-cvx {VERSION}, {versions}"


def write_report(table: pd.DataFrame, convergence: pd.DataFrame, where: Path) -> None:
    from ..plots.accuracy import error_against_time, error_of_iterates, performance_profile

    write_csv(table, where / "runs.csv")
    write_csv(convergence, where / "convergence.csv")
    ran = table[table.outcome != "skipped"]
    parts = [
        "# Solver accuracy",
        _HOW_TO_READ.format(tolerance=table.tolerance.max()),
        f"- Machine: {machine()}.\n- Time limit: {table.time_limit.max():g} s a run, on one thread.\n"
        f"- `SOLVER/formulation` runs with the solver's default settings, unless it was given others. "
        f"`cvxpy` and `bundled` are our route, which "
        f"tries {DEFAULT} with these in turn:\n" + "\n".join(f"  - `{settings}`" for settings in SETTINGS[DEFAULT]),
    ]
    if len(ran):
        ran = ran.assign(charged=charged_seconds(ran), accuracy=accuracy(ran))
        performance_profile(ran, where / "profile.png")
        error_against_time(ran, where / "error-time.png")
        parts += ["## All instances", markdown_table(readable(ran))]
        parts += ["![Performance profile](profile.png)", "![Error against time](error-time.png)"]
    if convergence.error.notna().any():
        error_of_iterates(convergence, where / "convergence.png")
        parts += ["![Error against iterations and time](convergence.png)"]
    for name, rows in ran.groupby("suite", sort=False) if ran.suite.nunique() > 1 else ():
        parts += [f"## Suite: {markdown_text(name)}", markdown_table(readable(rows))]
    if reasons := skipped(table):
        parts += ["## Skipped", "\n".join(f"- {markdown_text(reason)}" for reason in reasons)]
    write_text(where / "report.md", "\n\n".join(parts) + "\n")
