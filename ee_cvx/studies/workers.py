"""Worker processes. loky's need no `__main__` guard, take lambdas, and report a crash instead of hanging."""

import contextlib
import functools
import hashlib
import inspect
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from loky import ProcessPoolExecutor

from .. import parcels
from ..convex.catalogue import Ready
from ..online.policies.dp import DynamicProgram

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _exit_with_parent(lifeline: Any) -> None:
    """Nothing is ever sent down the lifeline. Every system closes it when the parent dies, which ends the wait."""
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _start(lifeline: Any) -> None:
    """Leave Ctrl-C and stdout to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()


class _Pool(ProcessPoolExecutor):
    """Its jobs may hold cvxpy variables, and its workers end with this process."""

    def __init__(self, workers: int) -> None:
        workers_end, self._own_end = multiprocessing.Pipe(duplex=False)
        super().__init__(workers, initializer=_start, initargs=(workers_end,), env=_ONE_THREAD)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return super().submit(parcels.call, parcels.pack(function, *arguments))


def process_pool(workers: int) -> Any:
    return _Pool(workers)


def fingerprint(function: Any) -> str:
    """Changes when a user's function, or what it reads directly, is edited, so that old results are not reused.

    It is stored with them, so it must stay as it is. Deeper changes are found by doing stored runs again.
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
