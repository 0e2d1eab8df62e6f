"""The command build."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..problem.errors import InputError
from ..problem.system import System
from ..storage.store import SUFFIXES, save
from . import output
from .options import Json, Setup, check_outputs, flag, with_setup

_HARVEST, _CHANNELS = "Harvest trace", "Channel file"


def _in(panel: str, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


def _with_flags(message: str) -> str:
    """The readers' messages name Python arguments, as in unit="W"."""
    message = message.replace("day_first=True or False", "--day-first or --month-first")
    message = message.replace("cumulative=True or False", "--cumulative or --no-cumulative")
    names = "column|unit|area|time|time_format|time_unit|decimal|cumulative|series|gaps|variable|axes|kind"
    return re.sub(rf'\b({names})=(?=(")?)', lambda match: flag(match[1]) + " " * bool(match[2]), message)


@contextlib.contextmanager
def _naming_flags() -> Iterator[None]:
    """Rewords the readers' warnings and errors for the command line."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    finally:
        for warning in caught:
            warnings.warn(_with_flags(str(warning.message)), warning.category, stacklevel=1)


@functools.partial(with_setup, without=("harvest_rate", "arrival_size"))
def build(
    setup: Setup,
    harvest: Annotated[Path, typer.Argument(help="A CSV, EPW or .xlsx series of power, energy or irradiance.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The .json, .npz or .mat file to write.")],
    column: Annotated[str | None, _in(_HARVEST, "The header of the readings.")] = None,
    unit: Annotated[str | None, _in(_HARVEST, "Such as W, kWh or W/m2.")] = None,
    area: Annotated[float | None, _in(_HARVEST, "The panel's effective square metres.")] = None,
    time: Annotated[list[str] | None, _in(_HARVEST, "The header of the time; repeat it to join columns.")] = None,
    time_format: Annotated[str | None, _in(_HARVEST, 'How the time is written, such as "%d %m %Y %H:%M".')] = None,
    time_unit: Annotated[str | None, _in(_HARVEST, "Of a column of elapsed time.")] = None,
    day_first: Annotated[bool | None, _in(_HARVEST, "How to read 01/02/2024.", "--day-first/--month-first")] = None,
    decimal: Annotated[str | None, _in(_HARVEST, "The decimal mark of the CSV files.")] = None,
    gaps: Annotated[str, _in(_HARVEST, "At gaps and empty cells: error (the default), zero or hold.")] = "error",
    series: Annotated[list[str] | None, _in(_HARVEST, "The rows of a long table, as COLUMN=VALUE. Repeatable.")] = None,
    cumulative: Annotated[
        bool | None, _in(_HARVEST, "Whether it is a running total.", "--cumulative/--no-cumulative")
    ] = None,
    start: Annotated[str, _in(_HARVEST, 'Where the window starts, such as "170 d". --horizon is its length.')] = "0",
    scale: Annotated[float, _in(_HARVEST, "Multiplies the energy.")] = 1.0,
    step: Annotated[str | None, _in(_HARVEST, "Seconds between packets; by default the trace's own.")] = None,
    channels: Annotated[
        Path | None, _in(_CHANNELS, "A .npy, .npz, .mat or .csv file, in place of drawn fading.")
    ] = None,
    variable: Annotated[str | None, _in(_CHANNELS, "The array or column, or two: re,im.")] = None,
    axes: Annotated[str | None, _in(_CHANNELS, "Such as epoch,subcarrier,user,part; a number picks an index.")] = None,
    kind: Annotated[str | None, _in(_CHANNELS, "response, gain or dB.")] = None,
    noise_power: Annotated[str | None, _in(_CHANNELS, 'On one subcarrier, such as "-128 dBm".')] = None,
    json: Json = False,
) -> None:
    """Build an instance from a harvest trace, with your channels or drawn ones.

    Here --horizon defaults to the whole trace, and --block-length to its step, or to an even spread of your channels.
    """
    from ..readers.channels import read_channels
    from ..readers.harvest import read_harvest
    from ..scenario import measured

    check_outputs((out, SUFFIXES), inputs=[harvest, channels])
    if channels is None and (variable or axes or kind or noise_power):
        raise InputError("--variable, --axes, --kind and --noise-power describe a file given with --channels")
    if channels is not None and noise_power is None:
        raise InputError("--channels needs --noise-power; give 1 if the values are gains over the noise already")
    with _naming_flags():
        trace = read_harvest(
            harvest,
            column,
            unit,
            area,
            time=time,
            time_format=time_format,
            time_unit=time_unit,
            day_first=day_first,
            decimal=decimal,
            gaps=gaps,
            cumulative=cumulative,
            series=series,
        )
        cnr = None
        if channels is not None and noise_power is not None:
            cnr = read_channels(
                channels, noise_power=noise_power, variable=variable, axes=axes, kind=kind, decimal=decimal
            )
    window: dict[str, Any] = {"start": start, "scale": scale, "step": step, "seed": setup.seed}
    instance = measured.build(trace, cnr, system=System(**setup.system), **window, **setup.scenario)
    save(instance, out)
    seconds, joules = trace.duration.sum(), trace.energy.sum()
    if not json:
        print("Read column {column!r} in {unit}, from {first} to {last}:".format(**trace.attrs), end=" ")
        print(f"{len(trace)} intervals over {seconds / 3600:,.6g} h, with a total of {joules / 3600:,.7g} Wh")
    output.saved(instance, out, json, {"read": trace.attrs | {"duration": seconds, "energy": joules}})
