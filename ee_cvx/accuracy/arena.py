"""One scored run, in a process that may be lost."""

import concurrent.futures
from typing import Any

from ..checks.problem import Problem
from ..problem.errors import InputError
from ..studies.workers import process_pool
from .contestants import Contestant, timed_run, warm_up
from .scoring import score
from .suites import Case

_GRACE = 1.0  # seconds for handing the instance over and the answer back


class Arena:
    """One worker, replaced whenever a contestant hangs or takes it down."""

    def __init__(self, time_limit: float) -> None:
        self.time_limit, self.pool = time_limit, None

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)
        self.pool = None

    def run(self, contestant: Contestant, case: Case, problem: Problem) -> dict[str, Any]:
        pool = self.pool or process_pool(1)
        if self.pool is None:
            self.pool = pool
            pool.submit(warm_up).result()
        try:
            told = case.variants if contestant.takes_variants else ()
            claim, seconds = pool.submit(timed_run, contestant.function, case.instance, told).result(
                self.time_limit + _GRACE
            )
        except concurrent.futures.TimeoutError:
            self.close()
            return {"outcome": "timeout", "seconds": self.time_limit}
        except Exception as error:  # the process died, or the function could not be sent to it
            self.close()
            return {"outcome": "crashed", "detail": " ".join(f"{type(error).__name__}: {error}".split())[:300]}
        inside = seconds if isinstance(claim, str) else claim.seconds or seconds
        row = {"seconds": seconds, "solve_seconds": inside, "build_seconds": seconds - inside}
        if seconds > self.time_limit:
            return row | {"outcome": "timeout"}
        try:
            return row | ({"outcome": "raised", "detail": claim} if isinstance(claim, str) else score(problem, claim))
        except InputError as error:
            return row | {"outcome": "raised", "detail": str(error)}
