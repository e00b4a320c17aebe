"""The first rounds from which the planner descends. Each is a pair that a policy brings about."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from agents.planning.planner.random_laws import random_law, with_full_support
from agents.planning.planner.tolled_games import Planner, TolledRound
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The proximal weight of the tolls that pull players toward a chosen mean field, for each unit of
#: weight that the criterion gives to the future.
_PULLING_WEIGHT = 10.0
#: The same for a field that is known to be promising, which the players must come close to.
_TARGET_WEIGHT = 1000.0
#: The proximal weight under which players who are to mix stay at an earlier optimum.
_HOLDING_WEIGHT = 1.0
#: A random start is only needed to this tolerance.
_START_TOL = 1e-5
#: The most iterations of ``auto`` for a random start, which is of use even if it is unsolved.
_START_STEPS = 60
#: In a finite game, the starts take the best of so many random policies, in turn. Large
#: samples find a promising start, and small ones a different one.
_POLICIES_A_START = (24, 1, 4)
#: With more states than this over all stages, random policies are all alike, and one is drawn.
_FEW_STATES = 200
#: In a continuous game, a random start has up to this many times the tolls of the first result.
_MOST_TOLLS = 2.0


def equilibrium(planner: Planner) -> TolledRound:
    """An equilibrium without tolls, from the problem's own start."""
    return planner.round(planner.problem, planner.no_tolls, 0.0)


def earlier_optimum(planner: Planner) -> TolledRound:
    """The equilibrium under the externalities of the problem's own start, which has a policy."""
    problem = planner.problem
    assert problem.choice is not None
    choice, mu = planner.model.scored_pair(problem.choice, problem.mu)
    field = planner.model.field(mu, choice)
    proximal_weight = _HOLDING_WEIGHT if planner.is_finite else 0.0
    base = planner.rates_at(choice, field) - proximal_weight * planner.seen(field)
    return planner.round(problem, base, proximal_weight)


def further_starts(
    planner: Planner, first: TolledRound, target: Array | None
) -> Iterator[TolledRound]:
    """Yield other starts for ever, beginning near any promising ``target`` field.

    A finite game starts at or near a random policy. A continuous one gets a random multiple of the
    tolls of the ``first`` result instead, and the search for its equilibrium begins at a random
    law.
    """
    model = planner.model
    rng = np.random.default_rng(0)
    # A pull on each node's mass is a crowding that the routes for grids are slow to solve.
    if target is not None and (planner.is_finite or model.rules.coupling.shape):
        yield _pulled_toward(planner, target, _TARGET_WEIGHT)
    for n_policies in cycle(_POLICIES_A_START if model.n_states <= _FEW_STATES else [1]):
        if planner.is_finite:
            yield _at_or_near(planner, *_promising_pair(planner, n_policies, rng))
            continue
        mu = planner.problem.mu
        if model.criterion.has_long_run:
            mu = random_law(np.ones(len(mu), dtype=bool), rng)
        base = rng.uniform(0, _MOST_TOLLS) * first.rates
        cold = replace(planner.problem, mu=mu, warm=False, choice=None)
        yield planner.round(cold, base, 0.0, _START_TOL, _START_STEPS)


def _at_or_near(planner: Planner, choice: ActionDistribution, field: Array) -> TolledRound:
    """A first round at a policy and its mean field, or near them.

    With a horizon, the field is the policy's own flow, so the pair serves as it is. A stationary
    field need not be invariant under the policy, so tolls pull an equilibrium toward it instead.
    """
    if planner.model.criterion.has_long_run:
        return _pulled_toward(planner, field, _PULLING_WEIGHT)
    given = replace(planner.problem, mu=planner.model.law(field), choice=choice, warm=True)
    return planner.round(given, planner.no_tolls, 0.0, max_iter=1)


def _pulled_toward(planner: Planner, field: Array, weight: float) -> TolledRound:
    """An equilibrium under tolls that charge for the distance from a field."""
    proximal_weight = weight * planner.model.criterion.total_weight
    cold = replace(planner.problem, warm=False, choice=None)
    return planner.round(
        cold, -proximal_weight * planner.seen(field), proximal_weight, _START_TOL, _START_STEPS
    )


def _promising_pair(
    planner: Planner, n_policies: int, rng: np.random.Generator
) -> tuple[ActionDistribution, Array]:
    """The cheapest among some random pure policies, with its field.

    Where the cost is concave, the optimum is such a policy. In a stationary game its law is the
    long-run one with the mean field frozen at a random law, which is near enough for a start.
    """
    model = planner.model
    actions = model.rules.actions
    everywhere = np.ones(model.n_states, dtype=bool)
    costs_and_pairs = []
    for _ in range(n_policies):
        choice = actions.pure(actions.uniform(model.n_states, rng))
        choice, mu = model.scored_pair(choice, random_law(everywhere, rng))
        chain = model.mdp(model.field(mu, choice)).chain(choice.weights)
        field = model.field(with_full_support(chain.limit(mu), everywhere), choice)
        costs_and_pairs.append((planner.cost_of(choice, field, chain), (choice, field)))
    return min(costs_and_pairs, key=lambda entry: entry[0])[1]
