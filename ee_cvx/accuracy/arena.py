"""One scored run, in a process that may be lost."""

import concurrent.futures
from typing import Any

from ..checks.claims import Claim
from ..checks.problem import Problem
from ..problem.errors import InputError
from ..studies.workers import process_pool
from .contestants import Contestant, Turn, first_turn, next_turn, warm_up
from .scoring import progress_of, score
from .suites import Case

_GRACE = 1.0  # seconds for handing the instance over and the answer back
_MOST_ITERATES = 100_000  # a solver that yields for ever takes little of its own time for each


class _Lost(Exception):
    """The worker hangs, or is gone. The argument is the run's row."""


class Arena:
    """One worker, replaced whenever a contestant hangs or takes it down."""

    def __init__(self, time_limit: float, tolerance: float) -> None:
        self.time_limit, self.tolerance = time_limit, tolerance
        self.pool: Any = None

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)
        self.pool = None

    def run(self, contestant: Contestant, case: Case, problem: Problem) -> dict[str, Any]:
        """Its `convergence` has the seconds, the error and the violation of each iterate, however the run ended."""
        if self.pool is None:
            self.pool = process_pool(1)
            self.pool.submit(warm_up).result()
        convergence: list[list[float]] = []
        try:
            row = self._to_the_end(contestant, case, problem, convergence)
        except _Lost as lost:
            self.close()
            row = lost.args[0]
        except InputError as error:  # its allocation does not fit
            row = {"outcome": "raised", "detail": str(error)}
        return row | {"convergence": convergence}

    def _turn(self, seconds_used: float, *job: Any) -> Turn:
        try:
            return self.pool.submit(*job).result(self.time_limit - seconds_used + _GRACE)
        except concurrent.futures.TimeoutError:
            raise _Lost({"outcome": "timeout", "seconds": self.time_limit}) from None
        except Exception as error:  # the process died, or the function could not be sent to it
            detail = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            raise _Lost({"outcome": "crashed", "detail": detail}) from None

    def _to_the_end(
        self, contestant: Contestant, case: Case, problem: Problem, convergence: list[list[float]]
    ) -> dict[str, Any]:
        told = case.variants if contestant.takes_variants else ()
        turn = self._turn(0.0, first_turn, contestant.function, case.instance, told)
        claim, seconds = turn.claim or Claim(None, "no claim"), turn.seconds
        while turn.has_more and seconds <= self.time_limit and len(convergence) < _MOST_ITERATES:
            assert isinstance(turn.claim, Claim)
            convergence.append([seconds, *progress_of(problem, turn.claim)])
            turn = self._turn(seconds, next_turn)
            claim, seconds = turn.claim or claim, seconds + turn.seconds

        inside = seconds if isinstance(claim, str) else claim.seconds or seconds
        row = {"seconds": seconds, "solve_seconds": inside, "build_seconds": seconds - inside}
        if seconds > self.time_limit or turn.has_more:
            return row | {"outcome": "timeout"}
        if isinstance(claim, str):
            return row | {"outcome": "raised", "detail": claim}
        return row | score(
            problem, claim._replace(iterations=claim.iterations or len(convergence) or None), self.tolerance
        )
