"""The exploitability of a pair by sampling, for states that have too many dimensions for a grid.

With μ frozen it is the Nash gap of a single player, so what a fitted deviation saves bounds it from
below.
"""

from copy import copy
from typing import Any

from agents.evaluation.gaps.nash_gap import nash_gap
from agents.evaluation.gaps.result import Gap
from mfg_env.definition.couplings import Coupling
from mfg_env.definition.game import Game, rules_of, with_rules
from mfg_env.definition.measures import Measure
from mfg_env.policies.policy import Policy


class _Frozen(Coupling):
    def __init__(self, coupling: Coupling, field: Measure) -> None:
        super().__init__(coupling.states, coupling.actions)
        self._aggregate = coupling.aggregate(field)

    def aggregate(self, law: Measure) -> Any:
        return copy(self._aggregate)


def sampled_score(game: Game, policy: Policy, field: Measure, seed: int) -> Gap:
    """The cost of a player drawn from a checked μ, and what a deviation saves it."""
    rules = rules_of(game)
    frozen = with_rules(game, rules.with_coupling(_Frozen(rules.coupling, field)))
    return nash_gap(frozen, policy, 1, initial=field, deviator="own_state", seed=seed)
