"""The bookkeeping that solvers and learners share: checkpoints, history, and the final Solution."""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.evaluation.score import Score, is_doubtful
from agents.models.base import Model
from agents.models.shares import Shares
from agents.results.solution import ERRORS, Solution, Step
from mfg_env.definition.checks import Array
from mfg_env.definition.choices import Choice

#: The note on a solution whose run was stopped by Ctrl-C.
INTERRUPTED = "The run was interrupted; this is the result at its last checkpoint."
#: The history keeps every μ on games with up to this many states.
_KEPT_STATES = 64
#: An exploitability of this many times tol is noted, if only rounding excuses it.
_NOTED_EXCESS = 10


class Iterate(NamedTuple):
    """What a method has after one of its steps."""

    choice: Choice
    mu: Array
    #: Whether to compute its errors. None leaves that to the schedule of checkpoints.
    check: bool | None = None
    q: Array | None = None
    distance: float = math.nan
    samples: int = 0
    #: The prices that go with the pair, in a game that has a market.
    prices: Array | None = None

    @property
    def field(self) -> Array:
        """μ, followed by the prices if there are any."""
        return self.mu if self.prices is None else np.append(self.mu, self.prices)


class Record:
    """The history of one run."""

    def __init__(self, method: str, settings: dict[str, Any]) -> None:
        self.method, self.settings = method, settings
        self.history: list[Step] = []
        self.notes: list[str] = []
        #: The notes that the caller must also raise as warnings.
        self.warnings: list[str] = []
        self.period: int | None = None
        self._began = time.perf_counter()

    def afresh(self) -> "Record":
        """The record of another try, whose time counts from this one's start."""
        other = Record(self.method, self.settings)
        other._began = self._began
        return other

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self) -> None:
        """Raise the warnings, in the name of the caller's caller."""
        for text in self.warnings:
            warnings.warn(text, stacklevel=3)

    @property
    def deadline(self) -> float:
        """When the run's time is up, by ``time.perf_counter``."""
        return float(self._began + self.settings.get("time_limit", math.inf))

    def add(self, iteration: int, iterate: Iterate, found: Score | None) -> None:
        errors = {} if found is None else {name: getattr(found, name) for name in ERRORS}
        weights = iterate.mu if len(iterate.mu) <= _KEPT_STATES else None
        progress: dict[str, Any] = {"distance": iterate.distance, "samples": iterate.samples}
        self.history.append(Step(iteration, **errors, **progress, mean_field=weights))

    def fields(self) -> dict[str, Any]:
        """The parts of a Solution that tell how it was found."""
        return {
            "history": tuple(self.history),
            "period": self.period,
            "notes": tuple(self.notes),
            "method": self.method,
            "settings": self.settings,
            "samples": self.history[-1].samples,
            "seconds": self.seconds,
        }

    def solution(
        self, model: Model, shares: Shares, found: Score, converged: bool, q: Array | None
    ) -> Solution:
        self.warnings += model.warnings(found.field, found.choice)
        for text in self.warnings + model.notes() + shares.notes(found.mu, found.chain):
            self.note(text)
        law = model.mean_field(found.field)
        wanted = self.settings["tol"] * model.scale
        if converged and _NOTED_EXCESS * wanted < found.exploitability <= wanted + found.noise:
            self.note("The errors are above tol, but within the rounding of the game's own tables.")
        if is_doubtful(model, found.doubt) and found.doubt > wanted + found.noise:
            self.note(
                f"Rounding may have changed the exploitability by up to {found.doubt:.1g}, as some "
                "states are hard to reach from others. The game is too large for more digits."
            )
        return Solution(
            policy=model.strategy(found.choice, law).policy,
            mean_field=law,
            q=q,
            cost=found.cost,
            exploitability=found.exploitability,
            stationarity_error=found.stationarity_error,
            long_run_error=found.long_run_error,
            kind=model.exactness,
            converged=bool(converged),
            game=model.game.name,
            parameters=dict(model.game.parameters),
            discount=model.discount,
            **self.fields(),
        )
