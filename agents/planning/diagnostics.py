"""The result of one solve on one model, and the checks that qualify it afterwards."""

from dataclasses import replace
from typing import NamedTuple

from agents.evaluation.grid_check import (
    WARNED,
    GridCheck,
    grid_check,
    has_grid_check,
    stays_near_steady_state,
)
from agents.evaluation.score import Score
from agents.models.base import Model
from agents.models.class_masses import ClassMasses
from agents.models.controlled import ControlledModel
from agents.numerics.deadline import until
from agents.planning.auto.aggregates.damped_responses import REPELS, growth_of_deviations
from agents.results.record import INTERRUPTED, Record
from agents.results.solution import Solution
from mfg_env.basics.checks import DOUBLE

_GRID_CHECK = "the check of the grid against the real dynamics"
_GRID_OF_STEADY_STATE = (
    "The path stays near the steady state, on the same grid, so that solution's note on the error "
    "of the grid applies. grid_error checks the path itself."
)
_STABILITY_CHECK = "the check whether the equilibrium repels best responses"


class Attempt(NamedTuple):
    """One solve on one model. Without time to check a pair, it has no score and no masses."""

    model: Model
    record: Record
    solution: Solution
    #: The score of the best pair.
    score: Score | None = None
    class_masses: ClassMasses | None = None
    check: GridCheck | None = None

    @property
    def error(self) -> float:
        """The largest significant relative error that the grid check found; 0 without a check."""
        return self.check.worst.certain if self.check else 0.0


def diagnosed(attempt: Attempt) -> Attempt:
    """The attempt with notes on its stability and on the error of its grid, if there is time."""
    model, record, solution, scored, class_masses, _ = attempt
    if scored is None or class_masses is None:
        return attempt
    with until(record.final_deadline):
        if solution.converged and record.method == "auto":
            _note_instability(model, record, scored, class_masses)
        check = _checked_grid(model, record, scored)
    notes = list(dict.fromkeys([*solution.notes, *record.notes]))
    if check is not None:
        notes.append(check.text)
        if check.worst.certain > WARNED:
            record.warnings.append(check.text)
    return attempt._replace(solution=replace(solution, notes=tuple(notes)), check=check)


def _note_instability(model: Model, record: Record, scored: Score, masses: ClassMasses) -> None:
    """Leave a note if an equilibrium is found to repel best responses."""
    if INTERRUPTED in record.warnings or not _responds_smoothly(model, scored):
        return
    with record.time_permitting(_STABILITY_CHECK):
        growth = growth_of_deviations(model, masses, scored)
        if growth is not None:
            record.note(REPELS.format(growth))


def _checked_grid(model: Model, record: Record, scored: Score) -> GridCheck | None:
    """The check of the grid, if the model has one. A note says why if it is left out."""
    if not has_grid_check(model):
        return None
    if INTERRUPTED in record.warnings:
        record.note(f"The run was interrupted, so {_GRID_CHECK} was skipped.")
        return None
    if stays_near_steady_state(model, scored):
        record.note(_GRID_OF_STEADY_STATE)
        return None
    check = None
    with record.time_permitting(_GRID_CHECK):
        check = grid_check(model, scored)
    return check


def _responds_smoothly(model: Model, scored: Score) -> bool:
    """Whether the best response has a derivative in the mean field that differences can find."""
    if not isinstance(model, ControlledModel) or model.rules.coupling.market:
        return False
    is_pure = scored.choice.weights.shape[1] == 1
    return is_pure and model.precision == DOUBLE and not model.has_discrete_choice
