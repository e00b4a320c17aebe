"""The units of a study's work. They take and return bytes, so workers need no shared disk."""

import pickle
import platform
import tempfile
import threading
import time
import warnings
from contextlib import nullcontext
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

import agents
from agents.learning.deep import Deep
from agents.learning.learn import LEARNERS
from agents.planning.solve import reraise_interrupt
from agents.results.record import INTERRUPTED
from experiments.common.game_sources import place_of
from experiments.common.gap_rows import gap_row
from experiments.common.neighbours import Parcel, unpacked
from mfg_env import Game

#: Stable-Baselines3 draws from global generators, so its runs must not share a process at once.
_GLOBAL_GENERATORS = threading.Lock()
#: The most iterations that ``solve`` gets to reach an equilibrium from the result of a run.
_POLISHING_STEPS = 30

#: A pickled game or method, and the modules beside its file if a worker may need them.
Packed = tuple[bytes, Parcel | None]


class Task(NamedTuple):
    """One unit of work on a pickled ``game``, whose outcome is stored under ``key``.

    ``kind`` says what is computed with ``arguments``. "equilibria" searches for the game's
    equilibria. "solution" runs one solver or learner, and gives its result followed by the
    equilibrium reached from there, if that is a different solution. "gap" computes a Nash gap of
    the policy in ``solution``, which holds the bytes of a saved solution.
    """

    key: str
    kind: str
    game: bytes
    arguments: dict[str, Any]
    solution: bytes = b""
    neighbours: Parcel | None = None
    #: A user's own method, which takes the place of the name among the ``arguments``.
    method: Packed | None = None
    #: The user's files. An error that passes through one is reported with its line there.
    files: frozenset[str] = frozenset()


class Outcome(NamedTuple):
    """Facts for JSON, among them "error" if the task failed, and any saved solutions."""

    facts: dict[str, Any]
    solutions: tuple[bytes, ...] = ()


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a result can depend on."""
    installed = {"python": platform.python_version()}
    for name in ["mfg-env", "numpy", "scipy", "gymnasium", "pot", "stable-baselines3", "torch"]:
        try:
            installed[name] = version(name)
        except PackageNotFoundError:
            continue
    return installed


def _error_text(error: BaseException) -> str:
    """An error with its type, as text that can be written to any file."""
    try:
        message = str(error)
    except Exception:
        message = "its message cannot be shown"
    return f"{type(error).__name__}: {message}".encode(errors="backslashreplace").decode()


def failed(what: str, error: BaseException) -> Outcome:
    """The outcome of a task that failed outside its own work, with the error's first line."""
    cause = _error_text(error).splitlines()[0].strip()
    return Outcome({"error": f"{what} ({cause})."})


def answer(request: bytes) -> bytes:
    """In a worker, the pickled outcome of a pickled task.

    Only bytes travel, so that a fault in pickling is that of one task and not of a connection.
    """
    outcome = perform(pickle.loads(request))
    try:
        return pickle.dumps(outcome)
    except Exception as error:
        return pickle.dumps(failed("The worker could not send the result", error))


def read_reply(reply: bytes) -> Outcome:
    """Unpickle the outcome that ``answer`` returned, or give a failed outcome that says why not."""
    try:
        outcome: Outcome = pickle.loads(reply)
    except Exception as error:
        return failed("The worker's reply could not be read", error)
    return outcome


def perform(task: Task) -> Outcome:
    """Do one task. Whatever goes wrong is returned, not raised."""
    threadpool_limits(1)
    began = time.perf_counter()
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            unpacked(task.neighbours),
            unpacked(task.method[1] if task.method else None),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")  # Warnings reach the results as notes.
            facts, solutions = _work(task, pickle.loads(task.game), Path(folder) / "solution")
    except BaseException as error:  # Even a KeyboardInterrupt is the game's, not a Ctrl-C.
        place = place_of(error, task.files)
        facts = {"error": f"{_error_text(error)} (at {place})" if place else _error_text(error)}
        solutions = ()
    return Outcome(
        facts | {"seconds": time.perf_counter() - began, "versions": versions()}, solutions
    )


def _work(task: Task, game: Game, file: Path) -> Outcome:
    """Do the computation of a task. ``file`` is a scratch path for saving and loading solutions."""
    arguments = task.arguments
    if task.method is not None:
        arguments = arguments | {"method": pickle.loads(task.method[0])}
    if task.kind == "gap":
        file.write_bytes(task.solution)
        return Outcome(gap_row(agents.nash_gap(game, agents.load(file).policy, **arguments)))
    if task.kind == "equilibria":
        solutions = agents.find_equilibria(game, **arguments)
    elif arguments["method"] in LEARNERS:
        learner = LEARNERS[arguments["method"]]
        with _GLOBAL_GENERATORS if learner.settings is Deep else nullcontext():
            solutions = [agents.learn(game, **arguments)]
        if INTERRUPTED in solutions[0].notes:
            raise RuntimeError("The worker was interrupted.")
    else:
        solutions = [reraise_interrupt(agents.solve(game, strict=False, **arguments))]
    facts = {}
    if task.kind == "solution" and solutions[0].grid is None:
        # The result may lie near an equilibrium that the search for equilibria missed.
        polished = agents.solve(game, initial=solutions[0], max_iter=_POLISHING_STEPS, strict=False)
        if reraise_interrupt(polished).converged:
            if len(polished.history) == 1:
                facts["is_equilibrium"] = True
            else:
                solutions.append(polished)
    saved = []
    for solution in solutions:
        solution.save(file)
        saved.append(file.read_bytes())
    return Outcome(facts, tuple(saved))
