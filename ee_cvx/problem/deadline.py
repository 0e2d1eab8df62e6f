"""A limit on the time of one solve."""

import math
import time

from .fields import Rule

TIME_LIMIT = Rule("", "s", positive=True, limit=True)


class TimeUp(Exception):
    """The argument says so, in the user's terms."""


class Deadline:
    """time_limit: seconds on the clock from now, or None for no limit."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.time_limit = math.inf if time_limit is None else TIME_LIMIT.read("time_limit", time_limit)
        self._end = time.monotonic() + self.time_limit

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._end

    @property
    def reason(self) -> str:
        return f"the time limit of {self.time_limit:g} s was reached"

    def seconds_left(self) -> float:
        """Raises TimeUp if there are none."""
        if (left := self._end - time.monotonic()) <= 0:
            raise TimeUp(self.reason)
        return left


NEVER = Deadline()
