"""A limit on the time of one solve."""

import math
import time

from .fields import positive


class TimeUp(Exception):
    """The argument says so, in the user's terms."""


class Deadline:
    """time_limit: seconds on the clock from now, or None for no limit."""

    def __init__(self, time_limit: float | None = None) -> None:
        is_unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
        self.time_limit = math.inf if is_unlimited else positive("time_limit", time_limit)
        self._end = time.monotonic() + self.time_limit

    def seconds_left(self) -> float:
        """Raises TimeUp if there are none."""
        if (left := self._end - time.monotonic()) <= 0:
            raise TimeUp(f"the time limit of {self.time_limit:g} s was reached")
        return left


NEVER = Deadline()
