"""``price_of_anarchy``: the cost of an equilibrium beside the planner's."""

import math
from dataclasses import dataclass, replace
from typing import Any

from agents.evaluation.errors import induced_mean_field, pair_score
from agents.evaluation.tolerance import LOOSE_TOL
from agents.models import build_model
from agents.models.class_masses import NOT_REACHED, class_masses_of
from agents.numerics.deadline import as_time_limit, deadline_after, until
from agents.planning.equilibria import find_equilibria
from agents.planning.optimum import FROM_INITIAL_LAW, GLOBAL, require_planner, social_optimum
from agents.planning.solve import reraise_interrupt, solve
from agents.results.record import OUT_OF_TIME
from agents.results.solution import ConvergenceError, Solution, table_strategy_of
from mfg_env.definition.game.base import Game, field_of, rules_of, with_initial
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.transport import total_variation
from mfg_env.policies.reading import strategy_of

#: The share of a time limit that the search for equilibria may take.
_SEARCH_SHARE = 1 / 3
#: The planner's transition path has this many steps at first, and they double as needed.
_FIRST_STEPS = 16
#: They double no further than this.
_MOST_STEPS = 1024
#: The path is long enough once the relative error from ending it is estimated to be below this.
_PATH_ERROR = 1e-8
#: The same if the problem is not convex. Its path may cycle for ever, and only the discount helps.
_LOCAL_PATH_ERROR = 1e-3
#: The number of steps at its end in which a path must be near the steady state.
_LAST_STEPS = 8
#: A solution is of another game if its cost or exploitability in this one differs by more than this
#: share of a usual cost.
_OTHER_GAME_TOL = 1e-4

_WORST_FOUND = (
    "The equilibrium is the costliest of {} that find_equilibria found, which may miss some."
)
_SAME_START = (
    "Both sides start from the equilibrium's law, so the planner's cost includes its transition. "
    "That path is followed for {} steps, which leaves a relative error of about {:.0e}."
)
_NO_RATIO = (
    "The ratio is NaN, since it means nothing unless both costs are positive. Use their difference."
)
_IMPOSED = (
    "The optimal cost is that of an equilibrium, which the planner can impose. The optimum that "
    "was found costs more: {:.8g}."
)
_NO_EQUILIBRIUM = (
    "The given solution is no equilibrium: its exploitability is {:.2g}, and its stationarity "
    "error {:.2g}."
)


@dataclass(frozen=True, eq=False, repr=False)
class PriceOfAnarchy:
    """How much selfishness costs.

    Attributes:
        equilibrium_cost: The cost of a player in ``equilibrium``.
        optimal_cost: The planner's cost, which is never higher. In a discounted stationary game it
            is that of ``path``, and otherwise that of ``optimum``, unless an equilibrium is
            cheaper.
        ratio: The first cost over the second, or NaN unless both are positive beyond rounding.
        optimum: What ``social_optimum`` returns.
        path: In a discounted stationary game, the planner's way from the equilibrium's law to
            its steady state. Otherwise None.
        notes: What a reader of these numbers must know, such as whether the optimum is local.

    >>> from mfg_env import make_game
    >>> price_of_anarchy(make_game("braess"))
    PriceOfAnarchy(equilibrium_cost=0.6666666667, optimal_cost=0.5, ratio=1.333333333)
    """

    equilibrium_cost: float
    optimal_cost: float
    ratio: float
    equilibrium: Solution
    optimum: Solution
    path: Solution | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"PriceOfAnarchy(equilibrium_cost={self.equilibrium_cost:.10g}, "
            f"optimal_cost={self.optimal_cost:.10g}, ratio={self.ratio:.10g})"
        )


def price_of_anarchy(
    game: Game,
    equilibrium: Solution | None = None,
    *,
    grid: GridSize = None,
    time_limit: float | None = None,
) -> PriceOfAnarchy:
    """Compare the cost of an equilibrium with the least that a planner can reach.

    In a discounted stationary game both start from the equilibrium's law, so the planner's cost
    includes its transition path. If the optimum is only local, the ratio is a lower bound.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``, without ``Prices``.
        equilibrium: A solution of the game; by default the costliest that ``find_equilibria``
            finds.
        grid: For continuous states, as in ``solve``.
        time_limit: Seconds for all of it. ``ConvergenceError`` is raised if they do not suffice.

    >>> from mfg_env import make_game
    >>> round(price_of_anarchy(make_game("braess")).ratio, 6)
    1.333333
    """
    require_planner(game)
    with until(deadline_after(time_limit)):
        if equilibrium is None:
            equilibria, notes = _equilibria(game, grid)
        else:
            equilibrium, notes = _given_equilibrium(game, equilibrium)
            equilibria = [equilibrium]
        equilibrium = max(equilibria, key=_cost_of)
        notes += [f"In the equilibrium: {note}" for note in _notes_if_not_reached(equilibrium)]
        optimum = _required(social_optimum(game, grid=grid, **_limits()), "optimum")
        negligible = optimum.settings["tol"] * _usual_cost(game, optimum)
        path = None
        # A planner can impose any equilibrium, but with a discount only that of its own start.
        imposed = min(equilibria, key=_cost_of)
        if game.horizon is None and game.discount < 1:
            imposed = equilibrium
            steady = _steady_state_after(game, equilibrium, optimum, grid)
            path, error = _planners_path(game, equilibrium, steady, grid)
            notes.append(_SAME_START.format(path.horizon, error))
        elif optimum.cost > imposed.cost + negligible:
            # The optimum is a poor local one, or lies on another grid.
            optimum = _cheaper(
                optimum, social_optimum(game, initial=imposed, starts=1, **_limits())
            )
    planned = path or optimum
    notes += [note for note in planned.notes if not (path and note == FROM_INITIAL_LAW)]
    if planned.cost > imposed.cost + negligible:
        notes.append(_IMPOSED.format(planned.cost))
    cost = min(planned.cost, imposed.cost)
    ratio = equilibrium.cost / cost if cost > negligible else math.nan
    if math.isnan(ratio):
        notes.append(_NO_RATIO)
    return PriceOfAnarchy(equilibrium.cost, cost, ratio, equilibrium, optimum, path, tuple(notes))


def _cost_of(solution: Solution) -> float:
    return solution.cost


def _grid_of(solution: Solution) -> GridSize:
    """The nodes of one stage on which a solution was found, or None if it has no grid."""
    return table_strategy_of(solution).stage_nodes if solution.grid else None


def _limits() -> dict[str, Any]:
    """The options under which ``social_optimum`` returns what it has by the deadline."""
    return {"time_limit": as_time_limit(), "strict": False}


def _required(optimum: Solution, what: str) -> Solution:
    """The optimum if it has converged. Otherwise raise an error that names ``what`` it is."""
    if reraise_interrupt(optimum).converged:
        return optimum
    advice = "Its cheapest pair is this error's solution."
    if OUT_OF_TIME in optimum.notes:
        advice = "Raise time_limit."
    raise ConvergenceError(f"The planner's {what} was not found. {advice}", optimum)


def _cheaper(optimum: Solution, other: Solution) -> Solution:
    """``other`` if it has converged and costs less, and otherwise ``optimum``."""
    is_better = reraise_interrupt(other).converged and other.cost < optimum.cost
    return other if is_better else optimum


def _usual_cost(game: Game, solution: Solution) -> float:
    """A typical difference of two policies' costs, which tolerances are relative to."""
    model = build_model(game, _grid_of(solution))
    return float(model.scale * model.criterion.total_weight)


def _equilibria(game: Game, grid: GridSize) -> tuple[list[Solution], list[str]]:
    """The equilibria that are found, and a note on that.

    Where players choose a closed class, those to which their own policy does not lead are left out.
    """
    found = find_equilibria(game, grid=grid, time_limit=as_time_limit(_SEARCH_SHARE))
    found = [solution for solution in found if not _notes_if_not_reached(solution)] or found
    found = found or [solve(game, grid=grid, time_limit=as_time_limit())]
    return found, [_WORST_FOUND.format(len(found))]


def _notes_if_not_reached(solution: Solution) -> list[str]:
    """The note which says that a solution's policy does not lead to its class masses, if any."""
    return [note for note in solution.notes if NOT_REACHED in note]


def _given_equilibrium(game: Game, given: Solution) -> tuple[Solution, list[str]]:
    """A user's equilibrium with its cost in this game, and any note on it."""
    if not isinstance(given, Solution):
        raise TypeError(f"equilibrium must be a Solution, as from agents.solve, got {given!r}.")
    if given.tolls is not None:
        raise ValueError("equilibrium is a social optimum. Pass a result of agents.solve.")
    scored = pair_score(
        game, strategy_of(game, given.policy), field_of(game, given.mean_field), None
    )
    usual = _usual_cost(game, given)
    mismatch = max(abs(scored.cost - given.cost), abs(scored.exploitability - given.exploitability))
    # Sampled figures differ by chance, and unknown ones are NaN.
    if given.kind != "sampled" and mismatch > _OTHER_GAME_TOL * usual + scored.noise:
        raise ValueError(
            f"equilibrium is a solution of another game: its cost is {given.cost:.6g}, and in this "
            f"one it costs {scored.cost:.6g} with an exploitability of "
            f"{scored.exploitability:.3g}. Solve this game, or leave equilibrium out."
        )
    errors = scored.exploitability, scored.stationarity_error
    is_exploitable = scored.exploitability > LOOSE_TOL * usual + scored.noise
    is_equilibrium = given.converged and not is_exploitable
    notes = [] if is_equilibrium else [_NO_EQUILIBRIUM.format(*errors)]
    return replace(given, cost=scored.cost), notes


def _steady_state_after(
    game: Game, equilibrium: Solution, optimum: Solution, grid: GridSize
) -> Solution:
    """The planner's steady state for players who start from the equilibrium's law.

    That is ``optimum``, unless they have settled in closed classes that they cannot leave for it.
    """
    model = build_model(game, _grid_of(optimum))
    masses = class_masses_of(model, model.on_nodes(equilibrium.mean_field))
    if masses.error(optimum.mean_field.weights) <= LOOSE_TOL:
        return optimum
    settled = with_initial(game, equilibrium.mean_field)
    return _required(social_optimum(settled, grid=grid, **_limits()), "steady state")


def _planners_path(
    game: Game, equilibrium: Solution, steady: Solution, grid: GridSize
) -> tuple[Solution, float]:
    """The planner's transition from the equilibrium's law, and the relative error of its cost.

    The terminal cost is the planner's value to first order around its ``steady`` state. So the
    error from ending at T is of the order of β^T times the square of the distance that is left.
    """
    value = steady.value
    level = steady.cost - steady.mean_field.weights @ value.table
    terminal_cost = rules_of(game).as_terminal_cost(replace(value, table=value.table + level))
    allowed = _PATH_ERROR if GLOBAL in steady.notes else _LOCAL_PATH_ERROR
    steps = _FIRST_STEPS
    while True:
        horizon_game = game.with_horizon(steps, equilibrium.mean_field, terminal_cost)
        path = social_optimum(horizon_game, grid=grid, starts=1, **_limits())
        path = _required(path, f"transition of {steps} steps from the equilibrium")
        if GLOBAL not in path.notes:  # The descent may have stayed at the equilibrium.
            path = _cheaper(path, _from_steady_policy(horizon_game, steady, path))
        error = game.discount**steps * _distance_left(path, steady) ** 2
        if error < allowed or steps >= _MOST_STEPS:
            return path, max(error, path.settings["tol"])
        steps *= 2


def _from_steady_policy(game: Game, steady: Solution, path: Solution) -> Solution:
    """The descent from playing the ``steady`` optimum's policy at once, on the grid of ``path``."""
    grid = _grid_of(path)
    flow = induced_mean_field(game, steady.policy, grid=grid)
    return social_optimum(game, initial=replace(steady, mean_field=flow), grid=grid, **_limits())


def _distance_left(path: Solution, steady: Solution) -> float:
    """The largest total variation from the steady law over the last steps of a path.

    A path that cycles may pass that law at any one step. Step T is left out: where the steady state
    mixes, the last decision ties, so the law that follows it is arbitrary.
    """
    nodes = table_strategy_of(steady).nodes
    steps = len(path.mean_field.weights) - 1
    laws = (nodes.project(path.mean_field.at(step)) for step in range(steps - _LAST_STEPS, steps))
    return max(total_variation(law, steady.mean_field.weights) for law in laws)
