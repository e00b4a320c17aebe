"""``social_optimum``: the policy that minimises the population's cost, and its tolls."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from agents.evaluation.score import confirmed, score
from agents.models import build_model
from agents.models.base import Model
from agents.numerics.deadline import OutOfTime, until
from agents.planning.adaptation import adapted
from agents.planning.core.posing import grid_for, may_adapt, problem_of
from agents.planning.core.problem import DEFAULT_TOL, BestPair
from agents.planning.diagnostics import Attempt, diagnosed
from agents.planning.planner.search import OptimumSearch
from agents.planning.planner.toll_tables import toll_tables
from agents.planning.planner.tolled_games import Planner
from agents.planning.solve import checked_settings
from agents.results.record import INTERRUPTED, OUT_OF_TIME, Record
from agents.results.solution import ConvergenceError, Solution
from mfg_env.basics.checks import Progress, whole_number
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.measures import MeasureLike

#: The ``method`` of a social optimum.
_METHOD = "social_optimum"
#: The default for the most rounds from one start.
_MAX_ROUNDS = 200
#: The note on what is minimised with a horizon.
FROM_INITIAL_LAW = "The planner minimises the mean cost from the game's initial law."
#: The note on an optimum of a problem that seems convex.
GLOBAL = (
    "The moves ignored the mean field and the total cost was convex on every sample that was "
    "tested, so this is taken to be the global optimum."
)
_LOCAL = (
    "The problem was not shown to be convex, so this is a local optimum: the best from {} start{}."
)
_TOLLS_APART = (
    "cost leaves out the tolls, and exploitability is what a selfish player would gain without "
    "them."
)


def social_optimum(
    game: Game,
    *,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    strict: bool = True,
    initial: MeasureLike | Solution | None = None,
    grid: GridSize = None,
    starts: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The policy that a planner would give all players, with the ``tolls`` that enforce it.

    With a horizon it minimises the mean cost from ``game.initial``. Under the average cost it
    minimises the long-run mean cost among stationary pairs. With a discount it is the steady state
    of a planner who discounts, whose cost need not be the least among steady states.

    ``converged`` means that the planner's first-order conditions hold. A note says whether the
    optimum is global or local. ``cost`` leaves out the tolls, ``exploitability`` is what a selfish
    player would gain in the game without them, and ``q`` includes them.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``, without ``Prices``.
        tol: As in ``solve``, for the game with its tolls.
        max_iter: The most rounds from each start, by default 200. A round is at most one solve.
        time_limit, strict, grid: As in ``solve``.
        initial: A law from which to find the first equilibrium, or a solution to start at.
        starts: How many starts to try. The first is an equilibrium. By default there is no other if
            the problem seems convex, and else 2, or in a small finite game at least 8.
        progress: Called with the rounds done from the current start, and ``max_iter``.

    >>> from mfg_env import make_game
    >>> round(3 * social_optimum(make_game("braess")).cost, 6)  # A trip takes three steps.
    1.5
    """
    require_planner(game)
    rounds = _MAX_ROUNDS if max_iter is None else max_iter
    limits = {"tol": tol, "max_iter": rounds, "time_limit": time_limit}
    record = Record(_METHOD, checked_settings(game, "auto", limits))
    if starts is not None:
        record.settings["starts"] = whole_number("starts", starts)
    grid = grid_for(game, grid, initial)
    attempt = _planned(build_model(game, grid), record, initial, progress)
    if may_adapt(game, grid):
        attempt = adapted(attempt, partial(_planned, initial=attempt.solution, progress=progress))
    attempt.record.warn()
    solution = replace(attempt.solution, seconds=record.seconds)
    if strict and not solution.converged:
        raise ConvergenceError(_failure(solution), solution)
    return solution


def require_planner(game: Game) -> None:
    """Refuse a game whose planner's problem its callbacks do not define."""
    if rules_of(game).coupling.has_prices:
        raise ValueError(
            f"{game.name} has Prices, and a planner has no market: the game does not say who is on "
            "its other side, or whose costs a change of the price should count against. Write the "
            "price as a function of Averages, such as the interest rate of the mean capital."
        )


def _planned(
    model: Model, record: Record, initial: MeasureLike | Solution | None, progress: Progress | None
) -> Attempt:
    """The search for the optimum on one model, with the diagnostics of its result."""
    with until(record.final_deadline), suppress(OutOfTime):
        search = OptimumSearch(Planner(problem_of(model, record, initial, BestPair())), progress)
        try:
            search.run(from_optimum=isinstance(initial, Solution) and initial.tolls is not None)
        except OutOfTime:
            record.note(OUT_OF_TIME)
        except KeyboardInterrupt:
            record.warnings.append(INTERRUPTED)
        if search.candidates:
            with until(math.inf):  # A whole search must not be lost for the time of one more score.
                attempt = _attempt_of(search)
            return diagnosed(attempt)
    return Attempt(model, record, record.unchecked_solution(model))


def _attempt_of(search: OptimumSearch) -> Attempt:
    """The best candidate as a solution of the game itself."""
    planner = search.planner
    model = planner.model
    record = planner.problem.record
    best = search.best()
    pair = best.found.score
    scored = confirmed(model, score(model, pair.choice, pair.mu))
    tolls = toll_tables(model, pair.choice, pair.field, planner.by_stage(best.found.rates))
    record.note(_minimised(model.game))
    record.note(_TOLLS_APART)
    if best.is_optimum:
        tried = max(search.finished, 1)
        record.note(GLOBAL if search.is_global else _LOCAL.format(tried, "s" * (tried > 1)))
    elif best.check is not None:
        record.note(f"In the game with its tolls, {best.check.condition}.")
    masses = planner.problem.class_masses
    solution = record.solution(model, masses, scored, best.is_optimum, tolls.q)
    solution = replace(solution, tolls=tolls.table, toll_rates=tolls.rates)
    return Attempt(model, record, solution, scored, masses)


def _minimised(game: Game) -> str:
    """A sentence on what the planner of this game minimises."""
    if game.horizon is not None:
        return FROM_INITIAL_LAW
    if game.discount == 1:
        return "The planner minimises the long-run mean cost among stationary pairs."
    return (
        "This is the steady state of a planner who discounts. Its cost leaves out the way there, "
        "so compare with an equilibrium by price_of_anarchy."
    )


def _failure(solution: Solution) -> str:
    """The message of ``ConvergenceError`` for an optimum that was not found."""
    if INTERRUPTED in solution.notes:
        advice = "The run was interrupted."
    elif OUT_OF_TIME in solution.notes:
        advice = "Raise time_limit or tol."
    else:
        advice = (
            "Raise max_iter or tol. The conditions may not hold at a kink or a jump in the mean "
            "field, nor at a law that the population leaves after the least disturbance."
        )
    return (
        f"The planner's conditions do not hold in round {len(solution.history)} on "
        f"{solution.game}. {advice} strict=False returns the cheapest pair."
    )
