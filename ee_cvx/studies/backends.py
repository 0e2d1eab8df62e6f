"""Where chunks are computed: in this process, in a local pool, or on a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..problem.errors import InputError
from .workers import process_pool

_CONNECT_SECONDS = 5
Backend = Callable[[Callable[[Any], Any], Iterable[tuple[Any, Any]]], Iterator[tuple[Any, Any, Any]]]


def _here(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
    return ((tag, job, function(job)) for tag, job in jobs)


def _through(executor: Any, width: Callable[[], int]) -> Backend:
    """Only a few jobs for each worker are out at a time, so memory does not grow with the study."""

    def run(function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any, Any]]:
        waiting, out = iter(jobs), dict[Any, tuple[Any, Any]]()
        while True:
            for tag, job in itertools.islice(waiting, max(3 * width() - len(out), 0)):
                out[executor.submit(function, job)] = (tag, job)
            if not out:
                return
            for future in concurrent.futures.wait(out, 5, concurrent.futures.FIRST_COMPLETED).done:
                yield *out.pop(future), future.result()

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
            yield _through(client.get_executor(pure=False), lambda: max(sum(client.nthreads().values()), 2))
    elif workers == 1:
        yield _here
    else:
        pool = process_pool(workers)
        try:
            yield _through(pool, lambda: workers)
        finally:
            pool.shutdown(kill_workers=True)
