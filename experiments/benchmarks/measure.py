"""Timing, peak memory, and the rows that benchmarks report."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

_T = TypeVar("_T")


class Row(NamedTuple):
    """One line of a benchmark's table.

    ``work`` says what was measured, ``result`` is our result, and ``against`` is that of the peer
    or baseline. ``peak_mb`` is the process's peak memory after our work and before the peer's.
    """

    work: str
    result: str
    against: str
    ratio: float | None
    #: What the ratio means, such as "× as fast".
    unit: str
    peak_mb: float

    def cells(self) -> tuple[str, ...]:
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}{self.unit}"
        return self.work, self.result, self.against, ratio, f"{self.peak_mb:.0f}"


#: The unit of the other side's time divided by ours.
FASTER = "× as fast"
#: The unit of our time divided by the baseline's.
LONGER = "× as long"


def timed(
    work: Callable[[], _T], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, _T]:
    """The least time in seconds over the repeats, and the last result."""
    times = []
    for _ in range(repeats):
        began = clock()
        result = work()
        times.append(clock() - began)
    return min(times), result


def cpu_timed(work: Callable[[], _T], repeats: int = 1) -> tuple[float, _T]:
    """``timed`` in processor time, which other work on the machine changes less."""
    return timed(work, repeats, time.process_time)


def peak_mb(children: bool = False) -> float:
    """The peak memory in MB of this process, or with ``children`` of its largest finished child."""
    if sys.platform == "win32":
        return float("nan")
    if sys.platform == "linux" and not children:  # getrusage would include the parent's peak.
        status = Path("/proc/self/status").read_text()
        kilobytes = int(status.partition("VmHWM:")[2].split()[0])
        return kilobytes / 1e3
    import resource

    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"


def rate(count: float, seconds: float) -> str:
    """A count per second, as text."""
    per_second = count / seconds
    return (
        f"{per_second / 1e6:.3g} million/s"
        if per_second >= 1e6
        else f"{round(per_second, -3):,.0f}/s"
    )
