"""Options that several commands share. The System's and the Scenario's flags are made from their fields."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import json
import os
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ..problem.errors import InputError, brief
from ..problem.fields import rules
from ..problem.instance import Instance
from ..problem.stations import Instances
from ..problem.system import System
from ..problem.units import show
from ..result.solution import Solution
from ..scenario.scenario import Scenario
from ..storage.disk import as_path, require_writable
from ..storage.store import load

File = Annotated[Path | None, typer.Argument(help="An instance file. Without one, the scenario is drawn.")]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON alone on stdout.")]
Method = Annotated[str, typer.Option(help="auto, lagrangian or cvxpy.")]
Solver = Annotated[str | None, typer.Option(help="CLARABEL (the default), SCS, ECOS or MOSEK.")]
Bundles = Annotated[
    bool | None,
    typer.Option(
        "--bundles/--no-bundles",
        help="Through cvxpy: column generation, or one cone a link. By default the size decides.",
        show_default=False,
    ),
]
Setting = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="Through cvxpy: an option of the solver, in place of all of ours. VALUE is JSON or text. Repeatable.",
    ),
]
TimeLimit = Annotated[
    str | None,
    typer.Option(metavar="SECONDS", help="Then end with the best allocation and bound so far."),
]
Plot = Annotated[Path | None, typer.Option(help="Draw it into this .png, .pdf or .svg file.")]
Csv = Annotated[Path | None, typer.Option(help="Write a row an epoch into this .csv file.")]
MeanEpoch = Annotated[str | None, typer.Option(help="Seconds for which policy paper plans; by default the mean.")]
PICTURES = (".png", ".pdf", ".svg")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_settings(pairs: list[str] | None) -> dict[str, Any] | None:
    """Those of --setting, or None without any. As with other flags, the last of one name counts."""
    settings = {}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        if not name or not equals:
            raise InputError(f"--setting must be NAME=VALUE, such as max_iter=500, got {brief(pair)}")
        try:
            settings[name] = json.loads(text, parse_constant=str)  # NaN and Infinity are not JSON
        except (ValueError, RecursionError):
            settings[name] = text
    return settings or None


@dataclasses.dataclass(frozen=True)
class Setup:
    """The System and Scenario flags that were given."""

    system: dict[str, Any]
    scenario: dict[str, Any]
    seed: int | None

    def make_scenario(self) -> Scenario:
        return Scenario(system=System(**self.system), **self.scenario)

    def instance(self, file: Path | None) -> Instance:
        """For the commands that take one station."""
        return one_station(self.instances(file), file)

    def instances(self, file: Path | None) -> Instances:
        """The file's instance, or each of its stations, with the System flags applied; or a draw of the scenario."""
        if file is None:
            return self.make_scenario().draw(self.seed or 0)
        unused = [*self.scenario, *([] if self.seed is None else ["seed"])]
        if unused:
            raise InputError(f"{flag(unused[0])} describes a drawn scenario, and cannot be used with a file")
        stored = load_instances(file)
        if isinstance(stored, Mapping):
            return {name: self._with_flags(instance) for name, instance in stored.items()}
        return self._with_flags(stored)

    def _with_flags(self, instance: Instance) -> Instance:
        if not self.system:
            return instance
        return dataclasses.replace(instance, system=dataclasses.replace(instance.system, **self.system))


def holds(stored: object, kind: type) -> bool:
    """Whether what was loaded is of this kind, or is a dict of stations that are."""
    parts = stored.values() if isinstance(stored, Mapping) else [stored]
    return all(isinstance(part, kind) for part in parts)


def load_instances(file: Path) -> Instances:
    stored = load(file)
    if isinstance(stored, Solution):
        return stored.instance
    if not holds(stored, Instance):
        raise InputError(f"{file}: holds an allocation, where an instance is needed")
    return stored


def one_station(instance: Instances, file: Path | None, wanted_by: str = "this command") -> Instance:
    if isinstance(instance, Mapping):
        raise InputError(
            f"{file}: holds a dict of stations, but {wanted_by} takes one station. "
            "Several are for solve, check and crosscheck"
        )
    return instance


def load_instance(file: Path) -> Instance:
    return one_station(load_instances(file), file)


def same_file(first: Path, second: Path) -> bool:
    first, second = (Path(os.path.realpath(as_path(path))) for path in (first, second))
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def check_outputs(*outputs: tuple[Path | None, tuple[str, ...]], inputs: Sequence[Path | None] = ()) -> None:
    """Refuse, before the work starts, a bad output path, or one that would replace an input or another output."""
    taken = {path: "an input" for path in inputs if path is not None}
    for path, suffixes in outputs:
        if path is not None:
            if clash := next((role for other, role in taken.items() if same_file(path, other)), None):
                raise InputError(f"{path} is also {clash}, which would be lost; write to another file")
            taken[require_writable(path, suffixes)] = "another output"


def option(name: str, kind: Any, **settings: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, typer.Option(flag(name), show_default=False, **settings)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _field_options(kind: type, panel: str) -> list[inspect.Parameter]:
    options = []
    for name, rule in rules(kind).items():
        default = getattr(kind, name)
        notes = [
            rule.meaning[0].upper() + rule.meaning[1:] + (f": {', '.join(rule.choices)}." if rule.choices else ".")
        ]
        if default is not None:
            notes.append(f"Default {default if rule.choices else show(default, rule.unit)}.")
        metavar = "NAME" if rule.choices else "X,Y,..." if rule.per_user else "X"
        options.append(option(name, str, help=" ".join(notes), metavar=metavar, rich_help_panel=panel))
    return options


def _given(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    given = {}
    for name, rule in rules(kind).items():
        if (text := arguments.pop(name, None)) is not None:
            given[name] = text.split(",") if rule.per_user else text
    return given


def add_options(
    command: Callable[..., None], name: str, options: list[inspect.Parameter], collect: Callable[[dict[str, Any]], Any]
) -> Callable[..., None]:
    """Replace a command's parameter `name` by `options`, from whose values `collect` makes it."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        collected = collect(arguments)
        command(**{name: collected}, **arguments)

    signature = inspect.signature(command)
    parameters = [*(parameter for parameter in signature.parameters.values() if parameter.name != name), *options]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def with_setup(command: Callable[..., None], without: tuple[str, ...] = ()) -> Callable[..., None]:
    """Replace a command's `setup` parameter by a flag for each field of System and Scenario."""
    options = [
        *_field_options(System, 'System (SI units, or text such as "33 dBm")'),
        option("seed", int, help="Seed of the draw. Default 0.", rich_help_panel="Scenario"),
        *(flag for flag in _field_options(Scenario, "Scenario") if flag.name not in without),
    ]
    return add_options(
        command, "setup", options, lambda a: Setup(_given(System, a), _given(Scenario, a), a.pop("seed"))
    )


def imported(reference: str) -> Any:
    """The function that `module:function` names, with the current folder searched first."""
    module, _, name = reference.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        with contextlib.redirect_stdout(sys.stderr):
            function = getattr(importlib.import_module(module.removesuffix(".py")), name)
    except Exception as error:  # importing runs the user's code, which may raise anything
        raise InputError(f"cannot load {reference!r} as module:function ({type(error).__name__}: {error})") from None
    if not callable(function):
        raise InputError(f"{reference!r} is not a function")
    return function


def users_function(reference: str, name: str | None = None) -> Callable[..., Any]:
    """`imported`, with its errors as bad input, and its prints kept out of stdout."""
    function = imported(reference)

    def guarded(argument: Any, *others: Any, **keywords: Any) -> Any:
        try:
            with contextlib.redirect_stdout(sys.stderr):
                return function(argument, *others, **keywords)
        except (InputError, OSError, MemoryError):
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            where = next(frame for frame in frames[::-1] if frame.filename == frames[1 % len(frames)].filename)
            when = f" at {argument.time:.6g} s" if hasattr(argument, "time") else ""
            raise InputError(f"{reference} raised {error!r}{when}, in {where.filename}, line {where.lineno}") from None

    guarded.__name__, guarded.__wrapped__ = name or reference.partition(":")[2], function  # type: ignore[attr-defined]
    guarded.__qualname__ = reference
    return guarded
