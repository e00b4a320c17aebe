"""Where tasks run, and the local processes that they do by default."""

import os
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from multiprocessing.connection import wait
from typing import Any

from experiments.study.tasks import Outcome, Task, perform

_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
#: Seconds: between a worker's looks at its parent, and that an idle one gets to exit.
_WATCH_EVERY, _GRACE = 0.5, 5


class Workers(ABC):
    @abstractmethod
    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Yield each task's outcome as it finishes."""

    @abstractmethod
    def close(self) -> None:
        """Stop whatever is still running."""


def died(error: BaseException) -> Outcome:
    """The outcome of a task that gave none."""
    why = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return Outcome({"error": f"The worker died, perhaps for lack of memory ({why})."})


def _serve(connection: Any, parent: int) -> None:
    """Do tasks. Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_EVERY)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            connection.send(perform(connection.recv()))


class _Worker:
    """One process. loky starts it without running the user's script again.

    Its pools are not used, since they cannot kill a process where there is no pgrep or psutil.
    """

    def __init__(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.connection, its_end = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(its_end, os.getpid()), env=_ENVIRONMENT
        )
        self._process.start()
        its_end.close()

    def end(self, grace: float) -> int:
        """Let it finish for some seconds, and then kill it; return its exit code."""
        self.connection.close()
        self._process.join(grace)
        if self._process.exitcode is None:
            os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self._process.join()
        return int(self._process.exitcode)


class LocalWorkers(Workers):
    """Each does one task at a time, so that a crash costs only the task that caused it."""

    def __init__(self, count: int | None) -> None:
        import loky

        self._count = count or loky.cpu_count()
        self._idle: list[_Worker] = []
        self._busy: dict[Any, tuple[Task, _Worker]] = {}

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        waiting = iter(tasks)
        while True:
            for task in islice(waiting, self._count - len(self._busy)):
                worker = self._idle.pop() if self._idle else _Worker()
                self._busy[worker.connection] = task, worker
                with suppress(ConnectionError):  # Its death shows when it is read from.
                    worker.connection.send(task)
            if not self._busy:
                return
            for connection in wait(list(self._busy)):
                task, worker = self._busy[connection]
                try:
                    outcome = worker.connection.recv()
                    self._idle.append(worker)
                except (EOFError, ConnectionError):
                    outcome = died(ChildProcessError(f"exit code {worker.end(_GRACE)}"))
                del self._busy[connection]
                yield task, outcome

    def close(self) -> None:
        for _, worker in self._busy.values():
            worker.end(grace=0)
        for worker in self._idle:
            worker.end(_GRACE)
