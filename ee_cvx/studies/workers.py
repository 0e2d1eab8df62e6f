"""Worker processes. loky's need no `__main__` guard, take lambdas, and report a crash instead of hanging."""

import functools
import hashlib
import inspect
import os
import signal
import threading
import time
from typing import Any

from loky import ProcessPoolExecutor

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _start(parent: int) -> None:
    """Leave Ctrl-C and stdout to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    if os.getppid() == parent:  # not so where a launcher stands between the two
        threading.Thread(target=watch, daemon=True).start()


def process_pool(workers: int) -> Any:
    return ProcessPoolExecutor(workers, initializer=_start, initargs=(os.getpid(),), env=_ONE_THREAD)


def fingerprint(function: Any) -> str:
    """Changes when a user's function is edited or given other numbers, so that old results are not reused for it."""
    if isinstance(function, functools.partial):
        parts = [fingerprint(function.func), *function.args, *function.keywords.items()]
    elif inspect.isfunction(function):
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = [_source(function), function.__defaults__, *(c for c in cells if isinstance(c, int | float | str))]
    else:
        parts = [_source(type(function)), repr(function)]
    text = repr([part for part in parts if " at 0x" not in repr(part) or (isinstance(part, str) and "\n" in part)])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _source(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):
        return str(code.__qualname__)
