"""The commands solve, check and draw."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Annotated, NoReturn, TypeGuard

import numpy as np
import typer

from .. import methods
from ..checks import answers
from ..checks.binary import rounded
from ..checks.problem import Problem
from ..problem.allocation import Allocation
from ..problem.deadline import TIME_LIMIT
from ..problem.errors import InputError
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..problem.units import show
from ..proof.verdict import relative_gap
from ..result.run import Run
from ..result.solution import Solution, StationSolution, show_objective
from ..storage.store import SUFFIXES, load, save
from ..storage.tables import write_csv
from . import output
from .options import (
    PICTURES,
    Bundles,
    Csv,
    File,
    Json,
    Method,
    Plot,
    Setting,
    Setup,
    Solver,
    TimeLimit,
    check_outputs,
    holds,
    load_instances,
    one_station,
    read_settings,
    same_file,
    with_setup,
)
from .variants import Chosen, with_variants


def _flows(solution: Solution | StationSolution) -> dict[str, str]:
    if (flows := solution.flows) is None:
        return {}
    seconds = solution.instance.durations
    totals = np.array([flows.load @ seconds, flows.battery @ seconds, flows.arrivals.sum(), flows.capacity])
    names = ("added load", "added to the battery", "added arrivals", "added capacity")
    return {name: show(float(joules), "J") for name, joules in zip(names, totals, strict=True) if joules}


def _totals(station: Solution | StationSolution) -> dict[str, str]:
    epochs = station.epochs
    totals = {
        "mean rate": show(epochs.bits.sum() / station.instance.horizon, "bit/s"),
        "from the battery": show(epochs.harvest_draw @ epochs.duration, "J"),
        "from the grid": show(epochs.grid_draw @ epochs.duration, "J"),
        "spilled": show(epochs.spilled.sum(), "J"),
    }
    return totals | _flows(station)


def _show_users(station: Solution | StationSolution) -> None:
    output.table(
        ("user", "weight", "rate", "share", "power"),
        (
            (row.Index, f"{row.weight:g}", show(row.rate, "bit/s"), f"{row.share:.1%}", show(row.power, "W"))
            for row in station.users.itertuples()
        ),
    )


def _show(solution: Solution) -> None:
    """The verdict, and then each station."""
    facts: dict[str, object] = {
        "instance": output.described(solution.instance),
        "status": f"{solution.status}: {solution.message}",
    }
    if solution.allocation is None:
        output.facts(facts)
        return
    solver = f" with {solution.attempts[-1].solver}" if solution.attempts else ""
    facts |= {
        "method": f"{solution.method}{solver}, {len(solution.history)} iterations",
        **output.achieved(solution),
        "gap": output.small(solution.gap),
        "worst violation": output.small(solution.max_violation),
    }
    output.facts(facts if solution.stations else facts | _totals(solution))
    gained = "bit/J" if solution.goal == "efficiency" else "the objective"
    duals = [f"{name}: {np.sum(dual):.6g}" for name, dual in solution.duals.items()]
    output.listing(f"Gain in {gained} per SI unit by which a variant's limit is relaxed everywhere:", duals)
    if not solution.stations:
        _show_users(solution)
    for name, station in solution.stations.items():
        output.facts({"station": repr(name), "efficiency": output.efficiency(station.efficiency), **_totals(station)})
        _show_users(station)


def _is_kept_whole(file: Path | None, out: Path | None, setup: Setup) -> bool:
    """A solution holds its instance, so it can replace that file. A .mat file may hold a whole workspace."""
    if file is None or out is None or setup.system or file.suffix.lower() == ".mat" or not same_file(file, out):
        return False
    return isinstance(load(file), Instance)


@with_setup
@with_variants
def solve(
    setup: Setup,
    variants: Chosen,
    file: File = None,
    method: Method = "auto",
    solver: Solver = None,
    bundles: Bundles = None,
    setting: Setting = None,
    time_limit: TimeLimit = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save the solution as .json, .npz or .mat.")] = None,
    binary: Annotated[Path | None, typer.Option(help="Also round the shares to 0 or 1, and save that here.")] = None,
    cbf: Annotated[Path | None, typer.Option(help="Also write the whole problem into this .cbf file.")] = None,
    csv: Csv = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Find the most efficient allocation, with proof."""
    others = (binary, SUFFIXES), (cbf, (".cbf",)), (csv, (".csv",)), (plot, PICTURES)
    check_outputs(*others, inputs=[file])
    check_outputs((out, SUFFIXES), *others, inputs=[] if _is_kept_whole(file, out, setup) else [file])
    instance = setup.instances(file)
    if binary is not None:
        one_station(instance, file, "--binary")
    settings, seconds = read_settings(setting), TIME_LIMIT.read("--time-limit", time_limit or "inf")
    method = methods.choose_method(method, solver, variants, instance, bundles=bundles, settings=settings)
    if cbf is not None:
        save(methods.model_of(instance, variants), cbf)
    progress = output.iteration if method == "cvxpy" else None
    with contextlib.redirect_stdout(sys.stderr):  # a setting may make the solver print
        problem = Problem(
            instance, variants, method, solver, progress, bundles=bundles, settings=settings, time_limit=seconds
        )
        solution = problem.optimum
    if out is not None:
        save(solution, out)
    if csv is not None and solution.allocation is not None:
        write_csv(solution.epochs.reset_index(), csv)
    output.draw_schedule(solution, plot)
    fields, schedule = output.solution_fields(solution), None
    if binary is not None:
        with contextlib.redirect_stdout(sys.stderr):
            schedule = rounded(problem)
        fields["binary"] = {name: getattr(schedule, name) for name in ("feasible", "efficiency", "objective", "loss")}
        if schedule.allocation is not None:
            save(schedule.allocation, binary)
    if json:
        output.emit(fields)
    else:
        _show(solution)
        output.listing("With shares of 0 or 1:", [schedule] if schedule else [])
    output.finish(solution.status == "optimal" and (schedule is None or schedule.feasible))


def _is_of_a_variant(stored: object) -> TypeGuard[Solution]:
    return isinstance(stored, Solution) and (bool(stored.additions) or stored.goal != "efficiency")


def _problem_of(optimum: Solution) -> str:
    """In words."""
    parts = list(optimum.additions)
    if optimum.goal != "efficiency":
        parts.append("an objective of its own")
    return f"the problem with {', '.join(parts)}, as the flags give it" if parts else "the plain problem"


def _is_of_another_problem(stored: object, optimum: Solution) -> bool:
    """A file holds only the names of a variant's additions. The same names with another optimum are another variant."""
    if not _is_of_a_variant(stored):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the check itself has warned
        if answers.other_problem(stored, optimum):
            return True
    if stored.status == optimum.status == "optimal":
        scale = max(stored.objective_scale, optimum.objective_scale)
        return abs(relative_gap(stored.objective, optimum.objective, scale)) > stored.tolerance + optimum.tolerance
    return {stored.status, optimum.status} == {"optimal", "infeasible"}


def _solve_again(instance: Instances, stored: Solution, variants: Chosen, json: bool) -> NoReturn:
    """A solution with no allocation has nothing to audit, but its problem can be solved again."""
    again = methods.solve(instance, variants=variants)
    answers.other_problem(stored, again)
    is_other = _is_of_another_problem(stored, again)
    if json:
        output.emit({"optimal": False, "optimum": output.solution_fields(again), "other_problem": is_other})
        output.finish(False)
    if is_other:
        print(f"The stored variant is NOT checked. This is the solution of {_problem_of(again)}:", end="\n\n")
    _show(again)
    output.finish(False)


@with_variants
def check(
    variants: Chosen,
    instance: Annotated[Path, typer.Argument(help="An instance file, or a solution file alone.")],
    allocation: Annotated[Path | None, typer.Argument(help="An allocation, solution or run file.")] = None,
    tolerance: Annotated[float, typer.Option(help="Relative, for constraints and for the gap.")] = 1e-6,
    json: Json = False,
) -> None:
    """Audit anyone's allocation against the proven optimum. Exits 0 only if it is optimal.

    A file does not hold a variant's code. To check the solution of a variant, give the same flags again.
    """
    problem, stored = load_instances(instance), load(allocation or instance)
    if isinstance(stored, Solution) and stored.allocation is None:
        _solve_again(problem, stored, variants, json)
    if not isinstance(stored, Solution | Run) and not holds(stored, Allocation):
        raise InputError(f"{allocation or instance}: holds no allocation; give an instance and then an allocation")
    from ..online import comparing

    report = comparing.check(problem, stored, tolerance=tolerance, variants=variants)
    optimum = report.optimum
    is_other = _is_of_another_problem(stored, optimum)
    # The exit status is the allocation's verdict on the problem that the flags give. But a solution with a rate law or
    # with stations, if it is given alone, must also be of that problem.
    has_law_or_stations = isinstance(stored, Solution) and (stored.law_rates is not None or bool(stored.stations))
    passed = report.optimal and not (is_other and has_law_or_stations and allocation is None)
    if json:
        changed = {"optimal": passed, "optimum": output.solution_fields(optimum), "other_problem": is_other}
        output.emit(vars(report) | changed)
        output.finish(passed)
    verdict = "feasible, not optimal" if report.feasible and not report.optimal else answers.verdict_of(report)
    if is_other:
        verdict = f"the stored variant is NOT checked; for another problem, its allocation is {verdict}"
    output.facts(
        {
            "verdict": verdict,
            **({"judged on": _problem_of(optimum)} if _is_of_a_variant(stored) else {}),
            "efficiency": output.efficiency(report.efficiency),
            **({} if optimum.goal == "efficiency" else {"objective": f"{report.objective:.10g}"}),
            "optimum": show_objective(optimum, optimum.objective, 10)
            if optimum.status == "optimal"
            else optimum.message,
            "gap": output.small(report.gap),
            "worst violation": output.small(report.max_violation),
            **({"stations": ", ".join(map(repr, optimum.stations))} if optimum.stations else {}),
            **({"note": report.note} if report.note else {}),
        }
    )
    output.listing("Broken constraints:", sorted(report.violations, key=lambda violation: -violation.relative))
    output.listing("Optimality conditions that fail:", report.conditions)
    output.finish(passed)


@with_setup
def draw(
    setup: Setup,
    out: Annotated[Path, typer.Option("--out", "-o", help="The .json, .npz or .mat file to write.")],
    json: Json = False,
) -> None:
    """Draw a random instance of the scenario, and save it."""
    instance = setup.instance(None)
    save(instance, out)
    output.saved(instance, out, json)
