"""The command simulate."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated

import typer

from ..problem.fields import positive
from ..problem.units import show
from ..result.solution import show_objective
from ..storage.store import SUFFIXES, save
from ..storage.tables import write_csv
from . import output
from .options import (
    PICTURES,
    Csv,
    File,
    Json,
    MeanEpoch,
    Method,
    Plot,
    Setup,
    Solver,
    check_outputs,
    users_function,
    with_setup,
)
from .variants import Chosen, with_variants

_POLICIES = "paper, dp, lookahead, greedy, fraction, lyapunov, mpc, or module:function for your own."


@with_setup
@with_variants
def simulate(
    setup: Setup,
    variants: Chosen,
    file: File = None,
    policy: Annotated[str, typer.Option(help=_POLICIES)] = "paper",
    mean_epoch: MeanEpoch = None,
    iterations: Annotated[int | None, typer.Option(help="Cap on Dinkelbach's loop in policy paper.")] = None,
    method: Method = "auto",
    solver: Solver = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save the run: .json, .npz or .mat.")] = None,
    csv: Csv = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Run a causal policy, and compare it with the offline optimum. Exits 1 if the rate is missed."""
    from ..online import simulate as simulation
    from ..online.comparing import offline_bound, share_of
    from ..online.shortfall import blacked_out

    check_outputs((out, SUFFIXES), (csv, (".csv",)), (plot, PICTURES), inputs=[file])
    instance, seconds = setup.instance(file), None if mean_epoch is None else positive("--mean-epoch", mean_epoch, "s")
    chosen = users_function(policy, policy) if ":" in policy else policy
    run = simulation.simulate(
        instance, chosen, mean_epoch=seconds, iterations=iterations, method=method, solver=solver, variants=variants
    )
    optimum = offline_bound(run)
    if out is not None:
        save(run, out)
    if csv is not None:
        write_csv(run.epochs.reset_index(), csv)
    if plot is not None:
        from ..plots.schedule import plot as draw

        draw(run, plot)
    if json:
        names = [field.name for field in dataclasses.fields(run) if field.name[0] != "_" and field.name != "instance"]
        fields = {name: getattr(run, name) for name in names}
        fields |= {"objective": run.objective, "violations": run.violations}
        output.emit(fields | {"offline": output.solution_fields(optimum)})
        output.finish(run.met_rate)
    proven, part = optimum.status == "optimal", share_of(run.objective, optimum)
    share = "-" if math.isnan(part) else f"{part:.1%}"
    if blacked_out(run) and share != "-":
        share += ", but with an outage, which the offline problem is not allowed"
    elif (run.violations or not run.met_rate) and part > 1:
        share = "-, as the run misses what the optimum must meet"
    output.facts(
        {
            "instance": instance,
            "policy": run.policy
            + ", shown averages of the future, as the instance has no statistics" * run.used_future,
            "efficiency": show(run.efficiency, "bit/J", 7),
            **({} if run.objective == run.efficiency else {"the variants' objective": f"{run.objective:.7g}"}),
            "offline optimum": show_objective(optimum, optimum.objective)
            + f" with {', '.join(optimum.additions)}" * bool(optimum.additions)
            if proven
            else f"{optimum.status}: {optimum.message}",
            "share of it": share,
            "mean rate": f"{show(run.rate, 'bit/s')}, floor {'met' if run.met_rate else 'MISSED'}",
            "from the battery": show(run.harvest_energy, "J"),
            "from the grid": show(run.grid_energy, "J"),
            "spilled": show(run.spilled_energy, "J"),
            "outage": show(run.outage, "s"),
        }
    )
    output.listing("Added constraints that the run misses:", run.violations)
    output.finish(run.met_rate)
