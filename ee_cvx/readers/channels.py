"""`read_channels`: gains over noise from users' own arrays."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.arrays import CUBE, Array, frozen_array
from ..problem.errors import InputError, brief, choose
from ..problem.fields import positive
from ..problem.limits import MAX_FILE_BYTES
from ..storage import matfile, npzfile
from ..storage.disk import PathLike, parsing, reading
from .table import AXES, AXIS_NAMES, require_parts, warn

_PHYSICAL, _LOSSLESS = 1e-4, 1e-2  # W, above any real noise; and a path loss of only 20 dB


def _unfit(value: Any) -> str | None:
    if not isinstance(value, np.ndarray):
        return "a struct" if isinstance(value, dict) else getattr(value, "kind", "text")
    if value.dtype.kind not in "fciu":
        return f"a cell or struct array of shape {value.shape}" if value.dtype.kind in "OV" else "not numbers"
    return "a single number" if value.size == 1 else None


def _flatten(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        flat |= _flatten(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _pick(variables: dict[str, Any], wanted: str | None) -> Array:
    fit = [name for name, value in variables.items() if _unfit(value) is None]
    name = fit[0] if wanted is None and len(fit) == 1 else wanted
    if name in fit or (name in variables and _unfit(variables[name]) == "a single number"):
        return variables[name]
    kinds = {name: _unfit(value) or f"{value.dtype} of shape {value.shape}" for name, value in variables.items()}
    listed = "; ".join(f"{name!r} is {kinds[name]}" for name in list(kinds)[:30])
    problem = "name the channel array with variable=" if fit else "no variable is a channel array"
    problem += ', or its real and imaginary parts as variable="re,im"' * (len(fit) > 1)
    problem = problem if wanted is None else f"{brief(wanted)} is no channel array here"
    raise InputError(f"{problem}: {listed or 'none is readable'}")


def _shape_for(shape: tuple[int, ...], names: list[str], from_matlab: bool) -> tuple[int, ...]:
    """With one axis a name. Axes of length one may be missing from the array, or from the names."""
    ones, extra = [n for n, size in enumerate(shape) if size == 1], len(shape) - len(names)
    dropped = itertools.islice(itertools.combinations(ones, extra), 10_000) if extra >= 0 else ()
    readings = {tuple(size for n, size in enumerate(shape) if n not in gone) for gone in dropped}
    has_index, long = any(map(str.isdecimal, names)), tuple(size for size in shape if size != 1)
    if len(readings) == 1 and (extra in (0, len(ones)) or not has_index or 1 not in min(readings)[: len(long)]):
        return min(readings)
    present = long if extra > 0 else shape
    padded = present + (1,) * (len(names) - len(present))
    problem = f"the array has {len(shape)} axes, of shape {shape}, but axes names {'only ' * (extra > 0)}{len(names)}"
    advice = 'name each one in axes=, where "part" is real and imaginary, and a number such as 0 picks an index'
    # If an index was meant for an axis of length one, it would now pick from a long one, and the rest would be lost.
    loses_data = extra > 0 and has_index and any(name in AXES for name in names[len(long) :])
    if len(padded) > len(names) or (loses_data and any(map(str.isdecimal, names[: len(long)]))):
        raise InputError(f"{problem}; {advice}")
    if extra > 0 or not from_matlab:  # MATLAB itself drops axes of length one at the end
        warn(f"{problem}, so it is read as of shape {padded}; to be sure, {advice}")
    return padded


def _arrange(array: Array, axes: str | Sequence[str | int] | None, from_matlab: bool) -> Array:
    """To (epochs, subcarriers, users)."""
    if axes is None:
        raise InputError(f'the array has shape {array.shape}; name its axes, as in axes="epoch,subcarrier,user"')
    given = [str(axis).strip() for axis in (axes.replace(",", " ").split() if isinstance(axes, str) else axes)]
    names = [a if a.isdecimal() else AXIS_NAMES.get(choose("axis", a, [*AXIS_NAMES, "part"]), "part") for a in given]
    kept = [name for name in names if not name.isdecimal()]
    if not set(kept) & set(AXES) or len(set(kept)) < len(kept):
        raise InputError(f"axes must name the array's axes, each once, from {', '.join(AXES)}; got {brief(axes)}")
    array = array.reshape(_shape_for(array.shape, names, from_matlab))
    for name, size in zip(names, array.shape, strict=True):
        if name.isdecimal() and (len(name) > 9 or int(name) >= size):
            raise InputError(f"axes picks index {name} of an axis of length {size}; indices start at 0")
    array = np.asarray(array[tuple(int(name) if name.isdecimal() else slice(None) for name in names)])
    kept += [axis for axis in (*AXES, "part") if axis not in kept]
    array = array.reshape(array.shape + (1,) * (4 - array.ndim)).transpose([kept.index(a) for a in ("part", *AXES)])
    if "part" in names and (len(array) != 2 or np.iscomplexobj(array)):
        raise InputError(f"the axis part must hold 2 real numbers, but holds {len(array)} of type {array.dtype}")
    return array[0] + 1j * array[1] if "part" in names else array[0]


def _array(path: Path, wanted: list[str]) -> Array:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        with parsing("npy"), path.open("rb") as file:
            return _pick({"the array": npzfile.read_array("the array", file)}, "the array")
    if suffix not in (".npz", ".mat"):
        raise InputError(f"unknown file type {path.suffix!r}; use .npy, .npz, .mat or .csv")
    variables = npzfile.read_arrays(path) if suffix == ".npz" else _flatten(matfile.read_variables(path))
    if len(wanted) < 2:
        return _pick(variables, wanted[0] if wanted else None)
    require_parts(*wanted)
    real, imaginary = (_pick(variables, name) for name in wanted)
    if real.shape != imaginary.shape or np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise InputError(f"{wanted[0]!r} and {wanted[1]!r} must be real, and of one shape, to be a response's parts")
    return real + 1j * imaginary


def read_channels(
    path: PathLike,
    *,
    noise_power: float | str,
    variable: str | Sequence[str] | None = None,
    axes: str | Sequence[str | int] | None = None,
    kind: str | None = None,
    decimal: str | None = None,
) -> Array:
    """`cnr`, of shape (epochs, subcarriers, users), from a .npy, .npz, .mat or long-form .csv file.

    noise_power: watts on one subcarrier, or text such as "-128 dBm"; 1 if the values are over the noise already.
    variable: the array or column, where there are several; or two, for the real and the imaginary part: "re,im".
    axes: the array's, in order: "epoch", "subcarrier", "user", "part" (real, then imaginary), or a number to pick one
        index of any other axis.
    kind: "response" (h, of which abs(h)**2 is the gain), "gain" or "dB". Complex values need none.
    decimal: "." or ",", where a CSV file leaves that open.
    """
    noise = positive("noise_power", noise_power, "W")
    kind = None if kind is None else choose("kind", kind, ("response", "gain", "dB"))
    names = variable if isinstance(variable, list | tuple) else [] if variable is None else str(variable).split(",")
    if len(wanted := [str(name).strip() for name in names]) > 2:
        raise InputError(f"variable must name one array, or a real and an imaginary part; got {brief(variable)}")
    with reading(path, MAX_FILE_BYTES) as file, np.errstate(all="ignore"):
        if file.suffix.lower() in (".csv", ".tsv", ".txt", ".gz", ".xlsx"):
            from .longform import long_form

            values, stated = long_form(file, wanted, decimal)
            if kind and stated and kind != stated:
                raise InputError(f"the column's header says {stated}, but kind is {kind!r}")
            kind = kind or stated
        else:
            values = _arrange(_array(file, wanted), axes, file.suffix.lower() == ".mat")
        if np.iscomplexobj(values) and kind not in (None, "response"):
            raise InputError(f"the values are complex, so they are a response and not {kind!r}")
        if np.iscomplexobj(values) or kind == "response":
            gains = np.abs(values.astype(complex)) ** 2
        elif kind is None:
            raise InputError('the values are real; say what they are with kind="gain", "dB" or "response"')
        else:
            gains = 10 ** (values.astype(float) / 10) if kind == "dB" else values.astype(float)
        cnr = frozen_array("cnr", gains / noise, CUBE).copy()
    if noise < _PHYSICAL and gains.mean() > _LOSSLESS:
        level = f"{gains.mean():.3g}, which over this noise power is {10 * np.log10(cnr.mean()):.0f} dB for a watt"
        advice = "Apply the path loss, or divide noise_power by its gain"
        warn(f"the channels look normalised: their mean gain is {level}. {advice}")
    return cnr
