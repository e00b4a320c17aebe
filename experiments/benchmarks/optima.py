"""The time of the social optimum beside that of an equilibrium, in processor time."""

import warnings
from functools import partial

import agents
from agents.planning.optimum import GLOBAL
from experiments.benchmarks.measure import LONGER, Row, cpu_timed, duration, peak_mb
from mfg_env import list_games, make_game
from mfg_env.definition.game.base import rules_of

#: The seconds after which the search for one optimum is given up.
_TIME_LIMIT = 120


def games() -> list[str]:
    """The names of the catalogue's games that have a planner."""
    return [name for name in list_games() if not rules_of(make_game(name)).coupling.has_prices]


def compare(name: str) -> list[Row]:
    """Time ``social_optimum`` and ``solve`` on a game of the catalogue, both at their defaults."""
    game = make_game(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The table says whether the search has ended.
        solving, equilibrium = cpu_timed(partial(agents.solve, game), repeats=2)
        planning, optimum = cpu_timed(
            partial(agents.social_optimum, game, time_limit=_TIME_LIMIT, strict=False)
        )
    claim = "global" if GLOBAL in optimum.notes else "local"
    verdict = claim if optimum.converged else "not converged"
    rounds = len(optimum.history)
    result = f"{duration(planning)}, cost {optimum.cost:.6g}, {verdict}, {rounds} rounds"
    against = f"{duration(solving)}, cost {equilibrium.cost:.6g}"
    return [Row(name, result, against, planning / solving, LONGER, peak_mb())]
