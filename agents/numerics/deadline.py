"""Time limits that can end a computation in the middle of a step.

A caller sets a deadline with ``until``. Every loop that can take long calls ``check_time``, which
raises ``OutOfTime`` once the deadline has passed. Times are those of ``time.perf_counter``, and
each thread has a deadline of its own.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from mfg_env.basics.checks import real_number

T = TypeVar("T")

_DEADLINE = ContextVar("deadline", default=math.inf)
_OBSERVER = ContextVar[Callable[[float], None] | None]("observer", default=None)


class OutOfTime(BaseException):
    """The deadline has passed. Like Ctrl-C, it must get past a user's ``except Exception``."""


def deadline_after(time_limit: float | None) -> float:
    """The time at which a user's ``time_limit`` ends if it starts now. None means never."""
    if time_limit is None:
        return math.inf
    return time.perf_counter() + real_number("time_limit", time_limit, 0, ends="()")


def check_time() -> None:
    """Raise ``OutOfTime`` if the deadline has passed."""
    now = time.perf_counter()
    observer = _OBSERVER.get()
    if observer is not None:
        observer(now)
    if now > _DEADLINE.get():
        raise OutOfTime


def seconds_left() -> float:
    """The time until the deadline, which is negative after it and infinite if there is none."""
    return _DEADLINE.get() - time.perf_counter()


def as_time_limit(share: float = 1.0) -> float | None:
    """A share of the time that is left, as the ``time_limit`` of a solve; None without a deadline.

    After the deadline it is the least positive number, which ends that solve at once.
    """
    left = share * seconds_left()
    return None if left == math.inf else max(left, math.ulp(0))


def until(deadline: float) -> AbstractContextManager[None]:
    """Replace the deadline for the length of a ``with`` block."""
    return _setting(_DEADLINE, deadline)


def within_share(share: float) -> AbstractContextManager[None]:
    """Give a ``with`` block this share of the time that is left."""
    now = time.perf_counter()
    return until(now + share * (_DEADLINE.get() - now))


def observed_by(observer: Callable[[float], None] | None) -> AbstractContextManager[None]:
    """Within a ``with`` block, pass the time to ``observer`` whenever it is checked."""
    return _setting(_OBSERVER, observer)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable this value for the length of a ``with`` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
