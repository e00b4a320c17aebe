"""Running tasks on the workers of a Dask scheduler, each of which is checked when it appears."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from experiments.study.tasks import Outcome, Task, perform, versions
from experiments.study.workers import Workers, died
from mfg_env.definition.checks import missing_extra

#: Seconds: that the scheduler has to answer, between two looks at its workers, and without any
#: worker before that is said.
_CONNECTING, _LOOK_EVERY, _PATIENCE = 10, 0.5, 3
#: Tasks handed over at a time, which bounds the memory that their games take.
_WINDOW = 1000
_KEPT = "Finished runs are kept; run the study again."


def _probe() -> Callable[[], dict[str, str] | str]:
    """A function that gives the versions, or why it cannot. Being local, it travels by value."""

    def probe() -> dict[str, str] | str:
        try:
            from experiments.study.tasks import versions
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return versions()

    return probe


def _require_ours(who: str, found: object) -> None:
    """Refuse a process that could not read our tasks, and warn of one whose results may differ."""
    if not isinstance(found, dict):
        raise ImportError(
            f"{who} cannot import mfg-env ({found}). Install it there, in the same version of "
            f"Python as here. {_KEPT}"
        )
    ours = versions()
    differing = [name for name in ours if found.get(name, ours[name]) != ours[name]]
    listed = ", ".join(f"{name} {found[name]} for {ours[name]} here" for name in differing)
    same_python = found["python"].rpartition(".")[0] == ours["python"].rpartition(".")[0]
    if "mfg-env" in differing or not same_python:
        raise ImportError(f"{who} has {listed}. Install the same versions on both. {_KEPT}")
    if differing:
        warnings.warn(f"A process of the cluster has {listed}. Results may differ.", stacklevel=1)


class DaskWorkers(Workers):
    """Dask gives the task of a worker that dies to another."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise missing_extra("Running on a scheduler", "cluster") from error
        try:
            self._client = distributed.Client(address, timeout=_CONNECTING, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
            ) from None
        self._address, self._checked = address, set[str]()
        #: When a worker was last seen, and whether their absence since then has been said.
        self._last_seen, self._has_said = time.monotonic(), False

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise ConnectionError(f"The scheduler was lost. {_KEPT}") from None
            raise

    def _look(self) -> bool:
        """Check the workers that are new; return whether there are any at all."""
        with self._asking():
            present = set(self._client.nthreads())
            new = list(present - self._checked)
            found = self._client.run(_probe(), workers=new, on_error="return") if new else {}
        for worker, answer in found.items():
            if not isinstance(answer, OSError):  # That one has just left.
                _require_ours(f"The worker at {worker}", answer)
                self._checked.add(worker)
        if present:
            self._last_seen, self._has_said = time.monotonic(), False
        elif time.monotonic() - self._last_seen > _PATIENCE and not self._has_said:
            self._has_said = True
            print(
                f"Waiting for a worker: the scheduler has none. Start one with: dask worker "
                f"{self._address}",
                file=sys.stderr,
                flush=True,
            )
        return bool(present & self._checked)

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Outcome]]:
        with self._asking():
            found = self._client.run_on_scheduler(_probe())
        _require_ours(f"The scheduler at {self._address}", found)
        waiting, running, finished = iter(tasks), dict[Any, Task](), SimpleQueue[Any]()
        first = list(islice(waiting, _WINDOW))
        while first and not self._look():
            time.sleep(_LOOK_EVERY)

        def submit(some: Iterable[Task]) -> None:
            for task in some:
                future = self._client.submit(partial(perform, task), pure=False)
                running[future] = task
                future.add_done_callback(finished.put)

        submit(first)
        while running:
            try:
                future = finished.get(timeout=_LOOK_EVERY)
            except Empty:
                self._look()
                continue
            try:
                outcome = future.result()
            except Exception as error:
                self._look()  # A lost scheduler or an unfit worker is no fault of the task.
                outcome = died(error)
            yield running.pop(future), outcome
            submit(islice(waiting, 1))

    def close(self) -> None:
        self._client.close()
