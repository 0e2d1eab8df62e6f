"""MATLAB's files. MATLAB has no vectors or scalars, only matrices, and drops trailing axes of length one."""

import difflib
import io
import math
import warnings
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..problem.errors import InputError
from ..problem.fields import rules
from ..problem.limits import MAX_ENTRIES, MAX_NESTING, require_size
from ..problem.system import System
from . import jsonfile
from .disk import parsing
from .documents import DICT_FORMATS, envelope
from .matcheck import OBJECT, UNREAD, readable_part
from .stations import STATION_FIELDS

_RANKS = {"cnr": 3, "cnr_samples": 3, "share": 3, "power": 3, "eta": 2, "past_harvest": 2, "law_rates": 2}
_RANKS |= dict.fromkeys(("durations", "arrivals", "harvest_draw", "grid_draw", "user_weights", "user_min_rates"), 1)
_RANKS |= dict.fromkeys(("mean_cnr", "gamma", "beta", "mu", "nu", "psi", "user_rho", "load", "battery"), 1)
_AS_JSON = ("violations", "duals", "history", "attempts", "additions", "added", "station_names")
_FIELDS = ("format", "version", "system", "durations", "arrivals", "cnr", "statistics", *rules(System))
_ALLOCATION = ("share", "power", "harvest_draw", "grid_draw")


class Unread(NamedTuple):
    """Stands for a value that cannot be read, so that whoever needs it can say so."""

    kind: str


def _from_scipy(value: Any) -> Any:
    if value.dtype.names and value.size == 1:
        return {name: _from_scipy(value[name].item()) for name in value.dtype.names}
    if value.dtype.kind != "U":
        return value
    return Unread(text.removeprefix(UNREAD)) if (text := "".join(value.ravel())).startswith(UNREAD) else text


def _from_hdf5(node: Any, depth: int, budget: list[int]) -> Any:
    import h5py

    if depth > MAX_NESTING:
        raise InputError(f"the nesting is deeper than the limit of {MAX_NESTING}")
    budget[0] += 1000 if isinstance(node, h5py.Group) else math.prod(node.shape) * max(node.dtype.itemsize // 16, 1)
    require_size("the file's number of values", budget[0], 4 * MAX_ENTRIES)
    if "MATLAB_sparse" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return Unread("a sparse matrix" if "MATLAB_sparse" in node.attrs else OBJECT)
    if isinstance(node, h5py.Group):  # links could lead to other files
        own = {n: isinstance(node.get(n, getlink=True), h5py.HardLink) for n in node if n[0] != "#"}
        return {name: _from_hdf5(node[name], depth + 1, budget) if own[name] else Unread("a link") for name in own}
    require_size(node.name, math.prod(node.shape))
    if node.dtype.kind == "O" or node.external or node.is_virtual:
        return np.empty(node.shape[::-1], object)
    values: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_variables(path: Path) -> dict[str, Any]:
    """Structs become dicts and characters text; cell arrays stay arrays of objects."""
    with parsing("MATLAB"), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        head = file.read(520)
        if b"\x89HDF" in (head[:4], head[512:516]):
            try:
                import h5py
            except ImportError:
                raise InputError(
                    'a v7.3 file needs `pip install h5py`, the "hdf5" extra; or save it with -v7'
                ) from None
            with h5py.File(path, "r") as root:
                return _from_hdf5(root, 0, [0])
        if head[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
            raise InputError("not a MAT-file of version 5 or later, or a truncated one; in Octave, save it with -v7")
        from scipy.io import loadmat

        variables = loadmat(io.BytesIO(readable_part(head + file.read())))
        return {name: _from_scipy(value) for name, value in variables.items() if not name.startswith("__")}


def _restore(name: str, value: Any) -> Any:
    """The shape that the field has everywhere but in MATLAB."""
    if isinstance(value, dict):
        return {key: _restore(key.lower(), item) for key, item in value.items()}
    if isinstance(value, Unread):
        raise InputError(f"{name!r} is {value.kind}, which cannot be read; save it as char(...) or full(...)")
    if not isinstance(value, np.ndarray):
        return jsonfile.loads(value) if name in _AS_JSON else value
    rank = _RANKS.get(name, 0)
    if value.size == 0 and name.startswith(("user_", "statistics")):
        return None
    if rank <= 1 and value.size == max(value.shape, default=1):
        return value.ravel() if rank or value.size != 1 else value.item()
    return value.reshape(value.shape + (1,) * (rank - value.ndim))


def read(path: Path) -> Any:
    """A file with a variable `share` is an allocation. The rest of a saved workspace is passed over."""
    variables = read_variables(path)
    stated_format = variables["format"] if isinstance(variables.get("format"), str) else None
    if stated_format in DICT_FORMATS:
        kept = {name: variables[name] for name in ("version", *STATION_FIELDS) if name in variables}
        return envelope(stated_format) | _restore("", kept)
    if stated_format == "ee-cvx-run" or (stated_format == "ee-cvx-solution" and "stations" in variables):
        return envelope(stated_format) | _restore("", variables)
    needed = (*_FIELDS[1:], *_ALLOCATION, "instance", "law_rates")  # the format is plain from the other names
    variables = {n: v for n, v in variables.items() if not isinstance(v, Unread) or n.lower() in needed}
    if "share" in variables:
        stated = stated_format == "ee-cvx-allocation"
        variables = {name: variables[name] for name in (*_ALLOCATION, *["version"] * stated) if name in variables}
    elif "instance" not in variables:  # a name like a field's is kept, to be refused as misspelt or misplaced
        kept = {n: v for n, v in variables.items() if difflib.get_close_matches(n.lower(), _FIELDS, 1, 0.8)}
        for name in () if "system" in map(str.lower, kept) else variables.keys() - kept.keys():
            if isinstance(variables[name], dict) and variables[name].keys() & rules(System).keys():
                warnings.warn(f"{path}: struct {name!r} is not read; name it 'system' to use it", stacklevel=3)
        variables = kept
    kind = "ee-cvx-allocation" if "share" in variables else "ee-cvx-instance"
    return envelope(kind) | _restore("", variables)


def _for_matlab(name: str, value: Any) -> Any:
    if name in _AS_JSON:
        return jsonfile.dumps(value)
    if isinstance(value, dict):
        return {key: _for_matlab(key, item) for key, item in value.items()}
    return value if isinstance(value, str) else np.asarray(value, float)


def write(document: dict[str, Any], file: IO[bytes]) -> None:
    from scipy.io import savemat

    savemat(file, _for_matlab("", document), do_compression=True, oned_as="column")
