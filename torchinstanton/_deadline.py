"""A time limit that can end an iteration from within."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """The time is up. Like `KeyboardInterrupt`, it passes through handlers of ordinary errors."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    token = _DEADLINE.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check_deadline() -> None:
    """Every inner loop calls a function of the user's, and every such call begins with this."""
    if time.perf_counter() > _DEADLINE.get():
        raise OutOfTime
