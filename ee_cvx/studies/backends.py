"""Where chunks are computed: in this process, in a local pool, or on a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .. import parcels
from ..problem.errors import InputError
from ..release import release
from .workers import process_pool

_CONNECT_SECONDS, _POLL_SECONDS = 5, 3
Backend = Callable[[Callable[[Any], Any], Iterable[tuple[Any, Any]]], Iterator[tuple[Any, Any, Any]]]


def _here(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
    return ((tag, job, function(job)) for tag, job in jobs)


def _through(submit: Callable[..., Any], width: Callable[[], int]) -> Backend:
    """Only a few jobs for each worker are out at a time, so memory does not grow with the study."""

    def run(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
        waiting, out = iter(jobs), dict[Any, tuple[Any, Any]]()
        while True:
            for tag, job in itertools.islice(waiting, max(3 * width() - len(out), 0)):
                out[submit(function, job)] = (tag, job)
            if not out:
                return
            for future in concurrent.futures.wait(out, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED).done:
                yield *out.pop(future), future.result()

    return run


def _on_cluster(client: Any, address: str) -> Backend:
    """Jobs travel as bytes, so that the scheduler needs none of our code, and a worker checks its own first."""
    executor, wanted, idle_since = client.get_executor(pure=False), release(), [time.monotonic()]

    def work(payload: bytes) -> bytes | str:  # local, so that it is sent by value
        import importlib

        try:
            found = importlib.import_module("ee_cvx.release").release()
        except ImportError:
            found = "no ee_cvx, or an older one"
        if found != wanted:
            return f"has {found}, where this machine has ee_cvx {wanted}; install the same on every worker"
        parcels = importlib.import_module("ee_cvx.parcels")
        with parcels.ONE_AT_A_TIME:
            try:
                job = parcels.unpack(payload)
            except (ImportError, AttributeError) as error:
                return f"cannot load your own code ({error}); install its module on every worker"
            return pickle.dumps(job())

    def width() -> int:
        threads = sum(client.nthreads().values())
        if threads:
            idle_since[0] = time.monotonic()
        elif time.monotonic() - idle_since[0] > _POLL_SECONDS:
            warnings.warn(f"the Dask cluster at {address} has no workers; waiting for one", stacklevel=1)
            idle_since[0] = math.inf
        return max(threads, 2)

    through = _through(lambda *job: executor.submit(work, parcels.pack(*job)), width)

    def run(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
        try:
            for tag, job, result in through(function, jobs):
                if isinstance(result, str):
                    raise InputError(f"a Dask worker {result}")
                yield tag, job, pickle.loads(result)
        except (InputError, Warning):
            raise
        except Exception as error:  # Dask has many kinds, for a lost scheduler and for a job that kills its workers
            raise concurrent.futures.BrokenExecutor(
                f"the Dask scheduler at {address} was lost, or gave up on a chunk ({type(error).__name__})"
            ) from error

    return run


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: run `pip install distributed`, the "cluster" extra') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address!r}: {error}") from None


@contextlib.contextmanager
def backend(workers: int, scheduler: str | None) -> Iterator[Backend]:
    """A function that maps over (tag, job) pairs and yields (tag, job, result) in any order."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield _on_cluster(client, scheduler)
    elif workers == 1:
        yield _here
    else:
        pool = process_pool(workers)
        try:
            yield _through(pool.submit, lambda: workers)
        finally:
            pool.shutdown(kill_workers=True)
