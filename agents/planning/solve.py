"""``solve``: the table of methods, and the checks on what they are given."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from agents.evaluation.score import Score
from agents.models import build_model
from agents.models.base import Model
from agents.numerics.deadline import OutOfTime, observed_by, until
from agents.planning.adaptation import adapted
from agents.planning.auto.regularised import regularised, regularised_score
from agents.planning.auto.routes import AUTO_MAX_ITER, auto
from agents.planning.core.convergence_check import as_scored
from agents.planning.core.loop import failure, outcome_notes, run
from agents.planning.core.posing import grid_for, may_adapt, problem_of
from agents.planning.core.problem import DEFAULT_TOL, BestPair, Problem
from agents.planning.diagnostics import Attempt, diagnosed
from agents.planning.methods.averaging import fictitious_play, fixed_point
from agents.planning.methods.mirror_descent import mirror_descent
from agents.planning.methods.own import OwnMethod, name_of, own_iterates, require_signature
from agents.planning.methods.value_iteration import value_iteration
from agents.planning.status import Status, is_watched
from agents.results.record import INTERRUPTED, Iterate, Record
from agents.results.solution import ConvergenceError, Solution
from mfg_env.basics.checks import (
    Progress,
    one_of,
    real_number,
    whole_number,
)
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.support import (
    ANY_GAME,
    DISCRETE_ACTIONS,
    EVERY_ACTION,
    Support,
    kind_of,
    require_support,
)
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.measures import MeasureLike


class Method(NamedTuple):
    """A generator of iterates, its default ``max_iter``, and its own options with defaults."""

    iterates: Callable[[Problem], Iterator[Iterate]]
    max_iter: int
    options: dict[str, Any]
    support: Support = ANY_GAME
    #: Maps the game's score of a pair and the temperature to the score that decides convergence.
    judged: Callable[[Score, float], Score] = as_scored
    #: A clause for the error message, on why the method takes only the games of ``support``.
    reason: str = ""


_EVERY_GAME = replace(ANY_GAME, interaction=("state", "action", "price"))
METHODS = {
    "auto": Method(auto, AUTO_MAX_ITER, {}, _EVERY_GAME),
    "value_iteration": Method(
        value_iteration,
        10_000,
        {"initial_q": None, "damping": 0.0, "temperature": 0.0},
        Support(actions=EVERY_ACTION, interaction=("state",)),
        reason=", as the paper's operator carries a law of states alone, and only one",
    ),
    "fixed_point": Method(fixed_point, 1000, {"damping": 0.5, "temperature": 0.0}),
    "fictitious_play": Method(fictitious_play, 1000, {}),
    "mirror_descent": Method(mirror_descent, 2000, {"step_size": 0.3}, DISCRETE_ACTIONS),
    "regularised": Method(
        regularised, 3000, {"temperature": 0.0}, DISCRETE_ACTIONS, regularised_score
    ),
}
#: The settings that every method takes.
LIMITS = ("tol", "max_iter", "time_limit")
SUPPORTS = {name: method.support for name, method in METHODS.items()}


def solve(
    game: Game,
    *,
    method: str | OwnMethod = "auto",
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    strict: bool = True,
    initial: MeasureLike | Solution | None = None,
    grid: GridSize = None,
    initial_q: ArrayLike | None = None,
    damping: float | None = None,
    temperature: float | None = None,
    step_size: float | None = None,
    progress: Progress | None = None,
    seed: int | None = None,
) -> Solution:
    """Find an equilibrium from the game's model: a stationary one, unless there is a horizon.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        method: "auto", which needs no tuning; "value_iteration", the operator H or L;
            "fixed_point"; "fictitious_play"; "mirror_descent"; or "regularised". Or your own
            algorithm: a function of ``(game, seed)`` that yields a policy, or a tuple of a policy
            and a mean field, at each iteration.
        tol: The largest stationarity error, and exploitability relative to the scale of the
            costs, that count as converged. The long-run error may reach 1e-6 if that is larger.
        max_iter: The most iterations; each method has its own default.
        time_limit: Seconds after which the solve ends, to within a second or a tenth. That limit,
            and Ctrl-C, end the run as ``max_iter`` does. If there was no time to check any pair,
            the result has NaN for its cost and errors, and has not converged.
        strict: Raise ``ConvergenceError`` if the tolerance is missed. With False, return the best
            pair that was checked, with ``converged=False``.
        initial: The μ to start from, as a ``Measure`` or weights (S,), or a whole solution; by
            default the game's initial law. From a law, "auto" returns the equilibrium that damped
            best responses reach, if they reach one. From a solution it returns one nearby, stable
            or not. With a horizon it is a first guess at the flow.
        grid: For continuous states, a number of evenly spaced nodes or the nodes themselves: for
            all axes, for each, or in a dict by part. By default "auto" moves its nodes to where
            they are needed, and other methods space them evenly.
        initial_q: For value iteration, the first Q, (S, A) or its minimum (S,); 0 by default.
        damping: For value and fixed-point iteration, the share of the old μ that a step keeps.
        temperature: For value and fixed-point iteration, the temperature of a softmin policy. For
            "regularised", the weight of the entropy.
        step_size: For mirror descent, in units of one over the scale of the costs.
        progress: Called with the iterations done and ``max_iter``.
        seed: For your own algorithm, the seed that it gets; 0 by default.

    >>> from mfg_env import make_game
    >>> solve(make_game("left_right")).mean_field
    Measure(weights=[0.666667, 0.333333])
    """
    given = {
        "initial_q": initial_q,
        "damping": damping,
        "temperature": temperature,
        "step_size": step_size,
        "max_iter": max_iter,
        "time_limit": time_limit,
        "tol": tol,
        "seed": seed,
    }
    name, entry = method_of(method)
    record = Record(name, checked_settings(game, method, given))
    grid = grid_for(game, grid, initial)
    solve_on = partial(solve_model, method=entry, initial=initial, progress=progress)
    attempt = solve_on(build_model(game, grid), record)
    if method == "auto" and may_adapt(game, grid):
        attempt = adapted(attempt, solve_on)
    attempt.record.warn()
    solution = replace(attempt.solution, seconds=record.seconds)
    return converged(solution) if strict else solution


def solve_model(
    model: Model,
    record: Record,
    initial: MeasureLike | Solution | None,
    progress: Progress | None = None,
    method: Method = METHODS["auto"],
) -> Attempt:
    """Run a method on one model, and add the diagnostics of its result.

    Warnings are left in the record for the caller to raise.
    """
    is_law = initial is not None and not isinstance(initial, Solution)
    return diagnosed(attempted(model, record, initial, is_law, progress, method))


def attempted(
    model: Model,
    record: Record,
    initial: MeasureLike | Solution | None,
    follows_responses: bool,
    progress: Progress | None = None,
    method: Method = METHODS["auto"],
) -> Attempt:
    """Run a method on one model, with the settings of ``record``.

    With ``follows_responses``, "auto" begins with damped best responses, unless the game has a
    horizon or a market.
    """
    best = BestPair()
    status = Status(record, best) if is_watched() else None
    can_follow = model.game.horizon is None and not model.rules.coupling.market
    with until(record.final_deadline), observed_by(status):
        with suppress(OutOfTime):
            problem = problem_of(model, record, initial, best)
            problem = replace(problem, follows_responses=follows_responses and can_follow)
            scored = run(problem, method.iterates(problem), method.judged, progress)
            if scored is not None:
                q = model.optimal_q(scored.optimum, scored.field, problem.tol)
                masses = problem.class_masses
                solution = record.solution(model, masses, scored, best.converged, q)
                solution = replace(solution, notes=(*solution.notes, *outcome_notes(best)))
                return Attempt(model, record, solution, scored, masses)
        return Attempt(model, record, record.unchecked_solution(model))


def converged(solution: Solution) -> Solution:
    """Return the solution if it has converged, and raise ``ConvergenceError`` otherwise."""
    if not solution.converged:
        raise ConvergenceError(failure(solution), solution)
    return solution


def reraise_interrupt(solution: Solution) -> Solution:
    """Return the solution, or raise ``KeyboardInterrupt`` if Ctrl-C ended its run.

    ``solve`` catches the interrupt, so a series of solves needs this in order to stop.
    """
    if INTERRUPTED in solution.notes:
        raise KeyboardInterrupt
    return solution


def method_of(method: str | OwnMethod) -> tuple[str, Method]:
    """The name and the entry of a built-in method, or of a user's own algorithm."""
    if callable(method):
        require_signature(method)
        name = name_of(method)
        max_iter = METHODS["fictitious_play"].max_iter
        entry = Method(partial(own_iterates, method), max_iter, {"seed": 0}, _EVERY_GAME)
        # Results are told apart by name, and a built-in name promises a certain iteration.
        return f"{name} (own)" if name in METHODS else name, entry
    try:
        return method, METHODS[one_of("method", method, METHODS)]
    except ValueError as error:
        raise ValueError(f"{error} Learners are run by agents.learn, or mfg train.") from None


def checked_settings(
    game: Game | None, method: str | OwnMethod, given: dict[str, Any]
) -> dict[str, Any]:
    """The method's defaults overlaid with the options that are not None.

    Without a game, each option is only checked on its own.
    """
    method_name, entry = method_of(method)
    settings = {"tol": DEFAULT_TOL, "max_iter": entry.max_iter} | entry.options
    for name, value in given.items():
        if value is None:
            continue
        if name not in (*settings, "time_limit"):
            takers = [key for key, other in METHODS.items() if name in other.options]
            others = ", ".join(takers) or "a method of your own"
            raise ValueError(f"{name} is not an option of {method_name!r}, but of: {others}.")
        if name == "max_iter":
            value = whole_number(name, value)
        elif name == "seed":
            value = whole_number(name, value, 0)
        elif name == "damping":
            value = real_number(name, value, 0, 1, "[)")
        elif name != "initial_q":
            value = real_number(name, value, 0, ends="[)" if name == "temperature" else "()")
        settings[name] = value
    if game is None or callable(method):
        return settings
    if method == "regularised" and not settings["temperature"]:
        raise ValueError("The method 'regularised' needs a temperature above 0.")
    kind = kind_of(game)
    require_support(method, kind, SUPPORTS, entry.reason)
    if settings.get("temperature") and DISCRETE_ACTIONS.lacks(kind):
        raise ValueError(
            f"A softmin policy needs Discrete actions, and {game.name} has a {kind.actions}. "
            "Use 'auto', or 'value_iteration' without a temperature."
        )
    return settings
