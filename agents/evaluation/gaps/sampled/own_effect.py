"""A surrogate game to fit a deviation on, for a continuous game whose players see actions.

Costs in the real game depend on the averages m of a function φ(x, a) over all N players. Given the
others' policy, m is a function of the law of states. A deviator who takes action a in state x moves
the averages to m + (φ(x, a) − m) / N, and its cost is expanded to first order in that change. Only
the choice of a deviation rests on the surrogate. What it saves is measured in the real game.
"""

from typing import Any

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, with_rules
from mfg_env.definition.rules.callback_rules import CallbackRules, player_count
from mfg_env.definition.rules.couplings import ByPairAverages, Coupling
from mfg_env.definition.spaces.measures import Measure
from mfg_env.policies.estimated import EstimatedStrategy
from mfg_env.policies.strategy import Strategy

#: The step of the cost's finite difference in an average, as a share of the way from m to the
#: farther end of the range of φ.
_STEP = 1e-4
#: The number of random state-action pairs that show that range.
_TRIAL_PAIRS = 256
#: A policy that can only be sampled gets a rough table, from this share of the usual draws.
_ROUGH_SHARE = 0.005


def with_own_effect(
    problem: DeviatorProblem, rules: CallbackRules, coupling: ByPairAverages
) -> Game:
    """The surrogate game, in which a player's cost includes its own effect on the averages.

    Its mean field is only the law of states. The averages are computed from that as if everyone
    followed the strategy of the first group of other players.
    """
    others = problem.others.strategies[0]
    if not others.plays_its_law:
        others = EstimatedStrategy(others, _ROUGH_SHARE)
    low, high = _range_of_values(rules, coupling)

    def cost(shown_states: Any, shown_actions: Any, means: Array) -> Array:
        n = player_count(shown_states)
        states = rules.states.members("state", shown_states, n)
        actions = rules.actions.members("action", shown_actions, n)

        def cost_at(aggregate: Array) -> Array:
            costs = rules.cost(
                rules.states.for_user(states), rules.actions.for_user(actions), aggregate
            )
            return np.array(costs, float)

        base = cost_at(means.copy())
        total = base.copy()
        # The steps ignore the pairs at hand, so that a pair has the same cost in every call.
        steps = _STEP * (np.where(high - means > means - low, high, low) - means)
        for axis, offsets in enumerate((coupling.values(states, actions) - means).T):
            step = steps[axis]
            if step:
                shifted_means = means + step * np.eye(len(means))[axis]
                slope = (cost_at(shifted_means) - base) / step
                total += slope * offsets / problem.n_players
        return total

    surrogate = rules.with_coupling(_AveragesUnderStrategy(coupling, others))
    surrogate.cost = cost
    return with_rules(problem.game, surrogate)


def _range_of_values(rules: CallbackRules, coupling: ByPairAverages) -> tuple[Array, Array]:
    """The least and the greatest value (k,) of φ on a fixed sample of allowed pairs."""
    frozen = rules.freeze(rules.states.uniform_law())
    values = coupling.values(*frozen.random_pairs(_TRIAL_PAIRS, np.random.default_rng(0)))
    return values.min(axis=0), values.max(axis=0)


class _AveragesUnderStrategy(Coupling):
    """A coupling that maps a law of states to the averages when all players follow ``strategy``."""

    def __init__(self, coupling: ByPairAverages, strategy: Strategy) -> None:
        super().__init__(coupling.states, coupling.actions)
        self._coupling = coupling
        self._strategy = strategy

    def aggregate(self, law: Measure) -> Array:
        states = self.states.atoms(law)
        strategy = self._strategy
        summary = self.states.summary(law) if strategy.informed else None
        choice = strategy.choice(states, summary)
        return self._coupling.action_aggregate(states, law.weights, choice)
