"""What a figure needs to know of a game, taken from the game or from a solution alone."""

from typing import NamedTuple

from agents import Solution
from agents.results.solution import table_strategy_of
from experiments.common.display import heading
from mfg_env import Game
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.strategy import strategy_behind


class Subject(NamedTuple):
    """The title of a figure, and the states and actions of the game that it shows."""

    title: str
    states: States
    actions: Actions
    #: What the game's callbacks get in place of μ. A solution does not record whether it is prices.
    aggregate_name: str = "aggregate"


def subject_of(game: Game) -> Subject:
    rules = rules_of(game)
    aggregate_name = "price" if rules.coupling.has_prices else "aggregate"
    return Subject(heading(game), rules.states, rules.actions, aggregate_name)


def subject_of_solution(solution: Solution) -> Subject:
    """The subject as a solution's policy records it. A loaded solution has lost its labels."""
    strategy = strategy_behind(solution.policy) or table_strategy_of(solution)
    states = strategy.states
    if isinstance(states, TimedStates):  # With a horizon, the policy also observes the step.
        states = states.game_states
    return Subject(heading(solution), states, strategy.actions)
