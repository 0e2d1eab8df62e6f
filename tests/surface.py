"""The public surface as data. Run this file to print it, after adding to the surface."""

import dataclasses
import inspect
import json

import typer

import ee_cvx as ee
from ee_cvx.checks.answers import Crosscheck, Report
from ee_cvx.checks.binary import BinarySchedule
from ee_cvx.cli.app import app
from ee_cvx.convex.station_model import StationModel
from ee_cvx.online.protocol import Decision
from ee_cvx.paper.gradient import GradientResult, GradientStep
from ee_cvx.proof.audit import Violation
from ee_cvx.result.kkt import FailedCondition
from ee_cvx.result.multipliers import Multipliers
from ee_cvx.result.solution import Attempt, Iteration, StationSolution

RETURNED = (Attempt, BinarySchedule, Crosscheck, Decision, FailedCondition, GradientResult, GradientStep)
RETURNED += (Iteration, Multipliers, Report, StationModel, StationSolution, Violation)


def parameters(function):
    """Each with its position, if it has one, and whether it is optional."""
    listed = [p for p in inspect.signature(function).parameters.values() if not p.name.startswith("_")]
    return [
        f"{p.name}{'' if p.kind == p.KEYWORD_ONLY else f'@{n}'}{'' if p.default is p.empty else '='}"
        for n, p in enumerate(listed)
    ]


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields += getattr(kind, "_fields", ())
    inherited = vars(StationModel) if kind is ee.OfflineModel else ()
    return sorted(name for name in {*fields, *vars(kind), *inherited} if not name.startswith("_"))


def surface():
    public = {name: getattr(ee, name) for name in ee.__all__}
    for module in ("paper", "policies", "variants"):
        public |= {f"{module}.{name}": getattr(public[module], name) for name in public[module].__all__}
    public |= {f"OfflineModel.{name}": getattr(ee.OfflineModel, name) for name in members(ee.OfflineModel)}
    table = {f"{name}()": parameters(v) for name, v in public.items() if callable(v) and v is not ee.InputError}
    table |= {kind.__name__: members(kind) for kind in (*public.values(), *RETURNED) if inspect.isclass(kind)}
    model = ee.OfflineModel(ee.Instance(durations=[1], arrivals=[0], cnr=[[[1]]]))
    table["a model"] = sorted(name for name in vars(model) if not name.startswith("_"))
    several = ee.OfflineModel({"a": model.instance, "b": model.instance})
    table["a model of stations"] = sorted(name for name in vars(several) if not name.startswith("_"))
    table["a station"] = sorted(name for name in vars(several.stations["a"]) if not name.startswith("_"))
    for name, command in typer.main.get_command(app).commands.items():
        table[f"ee-cvx {name}"] = [flag for option in command.params for flag in (*option.opts, *option.secondary_opts)]
    return table


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in surface().items()) + "\n}")
