"""`load` and `save`."""

from typing import Any

from ..problem.errors import InputError
from ..problem.limits import MAX_FILE_BYTES
from . import jsonfile, matfile, npzfile
from .disk import PathLike, reading, require_writable, write_text, writing
from .documents import from_document, to_document

_TYPES: dict[str, Any] = {".json": jsonfile, ".npz": npzfile, ".mat": matfile}
SUFFIXES = tuple(_TYPES)


def load(path: PathLike) -> Any:
    """The Instance, Allocation, Solution or Run in a .json, .npz or .mat file; or its dict of stations."""
    with reading(path, MAX_FILE_BYTES) as file:
        if file.suffix.lower() not in _TYPES:
            raise InputError(f"unknown file type {file.suffix!r}; use one of {', '.join(SUFFIXES)}")
        return from_document(_TYPES[file.suffix.lower()].read(file))


def save(value: Any, path: PathLike) -> None:
    """Write an Instance, an Allocation, a Solution or a Run; or a dict of stations, all Instances or all Allocations.

    An OfflineModel is written as a .cbf file, for other solvers. An existing file is replaced only by a whole one.
    """
    if hasattr(type(value), "_as_cbf"):
        return write_text(require_writable(path, (".cbf",)), value._as_cbf())
    if str(path).lower().endswith(".cbf"):
        raise InputError("a .cbf file holds a problem: save ee.OfflineModel(instance), with any variants called on it")
    path, document = require_writable(path, SUFFIXES), to_document(value)
    with writing(path) as file:
        _TYPES[path.suffix.lower()].write(document, file)
