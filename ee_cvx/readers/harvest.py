"""`read_harvest`: one general reader of time series of power, energy or irradiance."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..problem.arrays import Array
from ..problem.errors import InputError, choose
from ..problem.fields import Rule, positive
from ..problem.limits import MAX_TEXT_BYTES
from ..storage.disk import PathLike, reading
from .meters import check_for_total, increments, within_sunlight, without_marks
from .readings import choose_column, choose_unit, readings
from .rows import warn_of_other_lengths
from .sources import file_table, frame_table
from .table import Stated, Table, name_of, warn
from .timeline import DAY, HOUR, read_time, usual_step, without_skipped_hours

_GAP = 1.5  # times the step
_ENDING = re.compile(r"\bend(ing)?\b|^he$")


def _local_steps(steps: Array) -> Array:
    """The step in force at each row. A run of equal steps sets it; one or two long steps are gaps."""
    firsts = np.flatnonzero(np.append(True, np.abs(np.diff(steps)) > 0.1 * steps[1:]))
    lengths = np.diff(np.append(firsts, len(steps)))
    at_an_end = np.isin(np.arange(len(firsts)), (0, len(firsts) - 1))
    own, usual = steps[firsts], usual_step(steps)
    # Two long steps at an end are a coarser logger, unless they are as likely to be rows that are missing.
    likely = (own <= usual) | ((own <= HOUR) & ((own > 2.5 * usual) | (4 * lengths >= len(steps))))
    steady = pd.Series(steps).where(np.repeat(lengths >= np.where(at_an_end & likely, 2, 6), lengths))
    around = np.fmax(steady.ffill(), steady.bfill()).to_numpy()
    return around if steady.notna().mean() >= 0.8 else np.fmax(around, usual)


def _durations(steps: Array, dates: np.ndarray, ends: bool) -> tuple[Array, Array]:
    """Of each row, and of the gap after each but the last. A row's time is its start, or with `ends` its end."""
    local = _local_steps(steps)
    if local.max() > _GAP * local.min():
        warn(f"the step changes between {local.min():g} s and {local.max():g} s; no row is taken to be missing there")
    own = np.where(steps > _GAP * local, local, steps)
    outer, months = local[0 if ends else -1], dates.astype("datetime64[M]")
    if (np.diff(months).astype(int) == 1).all() and np.ptp((dates - months).astype(int)) == 0:  # a row for each month
        outer = DAY * pd.Timestamp(months[0] - 1 if ends else months[-1]).days_in_month
    return np.append(outer, own) if ends else np.append(own, outer), steps - own


def _report(table: Table, rows: Array, problem: str, gaps: str) -> None:
    """What is missing in these rows is an error, unless `gaps` says how to fill it."""
    if gaps == "error":
        raise InputError(f'{table.lines(rows)}: {problem}; mend the file, or fill with gaps="zero" or gaps="hold"')
    warn(f"{table.lines(rows)}: {problem}; it was filled ({gaps})")


def _read(table: Table, stated: Stated) -> pd.DataFrame:
    area, gaps, cumulative = stated.area, stated.gaps, stated.cumulative
    timeline = read_time(table, stated)
    table, time = timeline.table, list(timeline.clock.values())
    column = choose_column(table, time, table.harvest if stated.column is None else stated.column, area is not None)
    table, _, steps, dates = without_skipped_hours(timeline, column, stated)
    durations, missing = _durations(steps, dates, any(_ENDING.search(name_of(table.header[n])) for n in time))
    warn_of_other_lengths(table, time, durations)
    header, unit = table.header[column], choose_unit(table, time, column, stated.unit)
    if unit.per_area != (area is not None):
        need = "so it needs area=, the panel's effective square metres" if area is None else "so area= does not apply"
        raise InputError(f"column {header!r} is in {unit.written}, {need}")
    if cumulative and unit.is_power:
        raise InputError(f"column {header!r} is in {unit.written}, a power, so cumulative= does not apply")

    values = without_marks(table, readings(table, column, unit, stated.decimal), gaps == "error" and not cumulative)
    joules = unit.scale * (durations if unit.is_power else 1.0)
    if cumulative is None and not unit.is_power:
        check_for_total(table, column, values, steps)
    is_number = ~np.isnan(values)
    if unit.per_area and not cumulative:
        watts = joules / (durations + np.append(missing, 0.0))
        values = within_sunlight(table, column, values, watts, gaps != "error", stated.unit)
    if len(empty := np.flatnonzero(np.isnan(values))):
        cause = f"holds {cell!r}, no reading in {unit.written}" if (cell := table.rows[empty[0]].cell(column)) else ""
        if is_number[empty[0]] and stated.unit is None:  # so it was too bright
            cause += " (if the light is concentrated, state unit=)"
        _report(table, empty, f"the cell in column {header!r} {cause or 'is empty'}", gaps)
        held = pd.Series(values).ffill() if gaps == "hold" or cumulative else pd.Series(values)
        values = (held.bfill() if cumulative else held).fillna(0.0).to_numpy()
    if negative := int((values < 0).sum()):
        warn(f"{negative} negative readings in column {header!r} were taken as zero")
    values = np.where(values > 0, values, 0.0)

    energy = joules * values
    if cumulative:  # a gap in time loses nothing of a total
        durations, energy = steps, joules * increments(table, header, values, steps, dates, missing > 0)
        if len(jumps := np.flatnonzero(np.isnan(energy))):
            _report(table, jumps + 1, "the running total jumps in a way that no reset explains", gaps)
            energy[jumps] = (steps * pd.Series(energy / steps).ffill().fillna(0.0))[jumps] if gaps == "hold" else 0.0
    elif len(long := np.flatnonzero(missing)):
        step, apart = durations[long[0]], steps[long[0]]
        _report(table, long + 1, f"a gap in time comes before it ({apart:g} s, where the step is {step:g} s)", gaps)
        filling = energy[long] * missing[long] / durations[long] if gaps == "hold" else 0.0
        durations, energy = np.insert(durations, long + 1, missing[long]), np.insert(energy, long + 1, filling)
    starts = np.append(0.0, durations[:-1].cumsum())
    trace = pd.DataFrame({"start": starts, "duration": durations, "energy": energy * (area or 1.0)})
    first, last = (" ".join(map(row.cell, time)) for row in (table.rows[0], table.rows[-1]))
    trace.attrs = {"column": header, "unit": unit.written, "first": first, "last": last}
    return trace


def read_harvest(
    path: PathLike | pd.Series | pd.DataFrame,
    column: str | None = None,
    unit: str | None = None,
    area: float | None = None,
    *,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    gaps: str = "error",
    cumulative: bool | None = None,
    series: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A harvest trace: `start` (s since the first row), `duration` (s) and `energy` (J). `attrs` says what was read.

    Each argument is needed only where the file leaves it open, and a warning or an error then names it.

    path: a CSV, EPW or .xlsx file, which may be gzipped; or a pandas Series or DataFrame.
    column: the header of the readings.
    unit: of power ("W", "kW"), of energy in a row ("J", "Wh"), or of either per area ("W/m2").
    area: the panel's effective square metres, that is its area times its efficiency; for a unit per area.
    time: the header of the time; or a list of headers, whose cells are joined by spaces.
    time_format: how the time is written, in the codes of `strptime`, such as "%d %m %Y %H:%M".
    time_unit: of a column of elapsed time.
    day_first: whether 01/02/2024 is in February.
    decimal: "." or ",".
    gaps: what to do at gaps and empty cells: "error", or with a warning "zero", or "hold" the last reading.
    cumulative: whether the energy is a running total, which may be reset, as at midnight.
    series: which rows of a long table to read, as "Carrier=Solar"; or a list of such conditions.
    """
    gaps, area = choose("gaps", gaps, ("error", "zero", "hold")), None if area is None else positive("area", area, "m2")
    cumulative = None if cumulative is None else Rule("", switch=True).read("cumulative", cumulative)
    names = list(time) if isinstance(time, list | tuple | pd.Index) else [time]
    time, time_format = [str(name) for name in names if name is not None], str(time_format) if time_format else None
    conditions = [str(one) for one in (series if isinstance(series, list | tuple) else [series]) if one is not None]
    stated = Stated(column, unit, area, time, time_format, time_unit, day_first, decimal, gaps, cumulative, conditions)
    if isinstance(path, pd.Series | pd.DataFrame):
        return _read(frame_table(path), stated)
    with reading(path, MAX_TEXT_BYTES) as file:
        return _read(file_table(file, time), stated)
