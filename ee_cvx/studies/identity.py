"""Telling the user's code and data apart, so that stored results are never taken for those of something else."""

import dataclasses
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..convex.catalogue import Ready
from ..online.policies.dp import DynamicProgram

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(value: Any) -> str:
    """Of all that a function or an object can reach: code, closures, globals and attributes, but no library's code.

    It may also change for a harmless reason, such as a cache. So it tells which stored runs to do again, and no more.
    """
    found, waiting, seen = hashlib.sha256(), [value], dict[int, Any]()
    while waiting:
        item = waiting.pop()
        if isinstance(item, int | float | complex | str | bytes | range | np.generic | None):
            found.update(repr(item).encode(errors="surrogatepass"))
        elif isinstance(item, np.ndarray) and item.dtype.kind != "O":
            found.update(repr(item.shape).encode() + item.tobytes())
        elif id(item) not in seen:
            seen[id(item)] = item  # kept alive, so that no other gets its id
            waiting += _parts(item)
    return found.hexdigest()[:16]


def _is_library(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    top = (module or "").partition(".")[0]
    return top != "__main__" and (top == "ee_cvx" or top in sys.stdlib_module_names or file.startswith(_LIBRARIES))


def _parts(item: Any) -> list[Any]:
    if isinstance(item, Mapping):
        return [part for pair in item.items() for part in pair]
    if isinstance(item, list | tuple):
        return [len(item), *item]
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item))
    if inspect.iscode(item):
        return [item.co_code, item.co_consts, item.co_names]
    if inspect.ismethod(item):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property | staticmethod | classmethod):
        return [item.fget if isinstance(item, property) else item.__func__]
    if inspect.ismodule(item):
        return [item.__name__]
    if inspect.isfunction(item) and not _is_library(item.__module__):
        closure = [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, vars(item), *_read_by(item, closure)]
    if inspect.isclass(item) and not _is_library(item.__module__):
        return [{name: part for name, part in vars(item).items() if name[0] != "_" or callable(part)}, item.__bases__]
    if inspect.isclass(item) or inspect.isroutine(item) or hasattr(item, "__wrapped__"):
        return [getattr(item, "__qualname__", ""), getattr(item, "__wrapped__", None)]
    if type(item).__module__.startswith("cvxpy"):  # whose ids and solved values change by themselves
        data = [*item.parameters(), *item.constants()] if hasattr(item, "parameters") else []
        return [type(item), getattr(item, "bounds", None), *(leaf.value for leaf in data)]
    if dataclasses.is_dataclass(item) and _is_library(type(item).__module__):  # without what it has cached
        return [type(item), *(getattr(item, field.name) for field in dataclasses.fields(item))]
    try:
        return [
            type(item),
            *item.__reduce_ex__(4)[1:3],
            *(item if isinstance(item, Sequence) else ()),
        ]  # its state, as pickle finds it
    except Exception:  # as for a lock or an open file
        return [type(item)]


def _read_by(function: Any, closure: list[Any]) -> Iterator[Any]:
    """The function's closure and the globals that it names; and of a module among those, the attributes that it
    names."""
    names, codes = [], [function.__code__]
    while codes:
        names += (code := codes.pop()).co_names
        codes += filter(inspect.iscode, code.co_consts)
    for value in (*closure, *(function.__globals__[name] for name in names if name in function.__globals__)):
        yield value
        if inspect.ismodule(value) and not _is_library(value.__name__):
            yield from (vars(value)[name] for name in names if name in vars(value))


def in_words(function: Any) -> Any:
    """A scheme, a variant or a scenario, so that a reader of `study.json` can tell what was run."""
    if isinstance(function, functools.partial):
        given = {"arguments": list(map(repr, function.args))} if function.args else {}
        return in_words(function.func) | given | {"keywords": {k: repr(v) for k, v in function.keywords.items()}}
    function = inspect.unwrap(getattr(function, "heuristic", function))
    kind = function if inspect.isroutine(function) or inspect.isclass(function) else type(function)
    if isinstance(function, str) or _is_library(kind.__module__):
        return {"name": function if isinstance(function, str) else repr(function).partition(" at 0x")[0]}
    words = {"name": f"{kind.__module__}:{kind.__qualname__}"}
    try:
        return words | {"source": inspect.getsource(kind)}
    except (OSError, TypeError):  # as for what was typed at a prompt
        return words


def fingerprint(function: Any) -> str:
    """Changes when a user's function, or what it reads directly, is edited, so that old results are not reused.

    It is stored with them, so it must stay as it is. `digest` looks deeper.
    """
    return hashlib.sha256(repr(_described(function, 3)).encode()).hexdigest()[:16]


def _described(value: Any, depth: int) -> Any:
    if isinstance(value, int | float | str | np.generic | None):
        return value
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.dtype.kind != "O" else None
    if inspect.isfunction(value) and (value.__module__ or "").startswith("ee_cvx.cli"):
        value = inspect.unwrap(value)
    module = getattr(value, "__module__", None) or ""
    if depth == 0 or inspect.ismodule(value) or module.partition(".")[0] == "ee_cvx":
        return repr(value) if isinstance(value, DynamicProgram | Ready) else None
    if isinstance(value, list | tuple):
        return [_described(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return [(str(key), _described(item, depth - 1)) for key, item in value.items()]
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif inspect.isfunction(value):
        read = [value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [_source(value), value.__defaults__, value.__kwdefaults__, *read]
    elif callable(value) and not inspect.isclass(value):
        parts = [type(value).__call__, getattr(value, "__dict__", None)]
    else:
        return None
    return [_described(part, depth - 1) for part in parts]


def _source(code: Any) -> str:
    """A function typed at a prompt has no source, but has its byte code."""
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):
        return repr((code.__code__.co_code, [c for c in code.__code__.co_consts if not inspect.iscode(c)]))
