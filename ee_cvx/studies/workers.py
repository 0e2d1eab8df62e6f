"""Worker processes. loky's need no `__main__` guard, take lambdas, and report a crash instead of hanging."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

from loky import ProcessPoolExecutor

from .. import parcels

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
