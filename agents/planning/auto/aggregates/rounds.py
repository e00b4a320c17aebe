"""The first route for a horizon with Discrete actions: fixed-point iteration as it is.

A round computes a best response, and then the flow of laws that it brings about. Plain rounds find
a pure equilibrium soon or not at all.
"""

from collections.abc import Iterator
from functools import partial
from typing import cast

from agents.models.staged_model import StagedModel
from agents.numerics.staged import of_successors
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: If the mean field changes only the costs, plain rounds that have not converged after this many
#: are taken to cycle.
_FEW_ROUNDS = 3
#: The same if the mean field also changes the transitions, as in an epidemic.
_MANY_ROUNDS = 15
#: Rounds go on all the same while a third of that many cut the least error to this fraction.
_QUICK_FALL = 0.25
#: Even then they end after this many.
_MOST_ROUNDS = 60


def plain_rounds(problem: Problem) -> Iterator[Iterate]:
    """Yield the pure policy and the flow of each round, until a policy repeats.

    A round computes the optimal values against the last flow. It then goes forward, and at each
    stage players are greedy for those values under the law that has really arisen there. So a
    change early in the horizon reaches its end within one round.
    """
    model = cast(StagedModel, problem.model)
    choice = problem.choice or model.neutral_policy()
    mu = problem.mu
    earlier_policies = set[bytes]()
    rounds = _FEW_ROUNDS if model.stages[0].constant_kernel else _MANY_ROUNDS
    shortfalls = []
    for count in range(_MOST_ROUNDS):
        shortfalls.append(problem.best.shortfall)
        if count >= rounds and shortfalls[-1] > _QUICK_FALL * shortfalls[-1 - rounds // 3]:
            return
        values = model.layers(model.optimum(model.field(mu, choice)).least_q)
        choose = partial(_greedy, model, values, model.choices(choice))
        forward_pass = model.forward_pass(choose, mu)
        choice = forward_pass.choice
        mu = model.law(forward_pass.field)
        if choice.weights.tobytes() in earlier_policies:
            return
        earlier_policies.add(choice.weights.tobytes())
        yield Iterate(choice, mu, check=True)


def _greedy(
    model: StagedModel, values: Array, before: list[ActionDistribution], step: int, law: Array
) -> ActionDistribution:
    """The pure policy at one stage that is greedy for the next stage's ``values``, under ``law``.

    If players see each other's actions, they assume those of the last round's policies ``before``.
    """
    stage = model.stages[step]
    mdp = stage.mdp(stage.field(law, before[step]))
    actions = mdp.greedy(of_successors(model.tree[step], values))
    return stage.permitted(ActionDistribution(mdp.table(actions)), law)
