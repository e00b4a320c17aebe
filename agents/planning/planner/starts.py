"""The first rounds from which the planner descends. Each is a pair that a policy brings about."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from agents.models.base import Model
from agents.planning.planner.tolled_games import Planner, Round
from mfg_env.basics.checks import Array

#: The stiffness of the tolls that pull players toward a random mean field, for each unit of weight
#: that the criterion gives to the future.
_PULL = 10.0
#: A random start is only needed to this tolerance.
_START_TOL = 1e-5
#: A random law has most of its mass on about this many states.
_CROWDED_STATES = 2
#: The share of a start's law that is spread evenly.
_EVEN_SHARE = 1e-3
#: With Discrete actions, the starts take the best of so many random policies, in turn. Large
#: samples find a promising start, and small ones a different one.
_POLICIES_A_START = (24, 1, 4)
#: With more states than this over all stages, random policies are all alike, and one is drawn.
_FEW_STATES = 200
#: With Box actions, a random start has up to this many times the tolls of the first result.
_MOST_TOLLS = 2.0


def equilibrium(planner: Planner) -> Round:
    """An equilibrium without tolls, from the problem's own start."""
    return planner.round(planner.problem, planner.no_tolls, 0.0)


def earlier_optimum(planner: Planner) -> Round:
    """The equilibrium under the externalities of the problem's own start, which has a policy."""
    problem = planner.problem
    assert problem.choice is not None
    choice, mu = planner.model.scored_pair(problem.choice, problem.mu)
    field = planner.model.field(mu, choice)
    # Players who are to mix need a stiffness to stay as they are.
    stiffness = 1.0 if planner.model.has_finite_actions else 0.0
    base = planner.rates_at(choice, field) - stiffness * planner.seen(field)
    return planner.round(problem, base, stiffness)


def random_starts(planner: Planner, first_result: Round) -> Iterator[Round]:
    """Yield for ever equilibria under random tolls.

    With Discrete actions those tolls pull toward the mean field of a random policy. Box actions
    would be driven to their bounds by such a pull. They get a random multiple of the tolls of
    ``first_result``, and the search for their equilibrium begins at a random law.
    """
    model = planner.model
    rng = np.random.default_rng(0)
    cold = replace(planner.problem, warm=False, choice=None)
    for n_policies in cycle(_POLICIES_A_START):
        if model.has_finite_actions:
            field = _promising_field(
                planner, n_policies if model.n_states <= _FEW_STATES else 1, rng
            )
            stiffness = _PULL * model.criterion.total_weight
            yield planner.round(cold, -stiffness * planner.seen(field), stiffness, _START_TOL)
        else:
            mu = _random_law(model, rng) if model.criterion.has_long_run else cold.mu
            base = rng.uniform(0, _MOST_TOLLS) * first_result.rates
            yield planner.round(replace(cold, mu=mu), base, 0.0, _START_TOL)


def _promising_field(planner: Planner, n_policies: int, rng: np.random.Generator) -> Array:
    """The field of the cheapest among some random pure policies.

    Where the cost is concave, the optimum is such a policy. In a stationary game its law is the
    long-run one with the mean field frozen at a random law, which is near enough for a start.
    """
    model = planner.model
    actions = model.rules.actions
    costs_and_fields = []
    for _ in range(n_policies):
        choice = actions.pure(actions.uniform(model.n_states, rng))
        choice, mu = model.scored_pair(choice, _random_law(model, rng))
        chain = model.mdp(model.field(mu, choice)).chain(choice.weights)
        field = model.field(_with_traces(chain.limit(mu)), choice)
        costs_and_fields.append((planner.cost_of(choice, field, chain), field))
    return min(costs_and_fields, key=lambda entry: entry[0])[1]


def _random_law(model: Model, rng: np.random.Generator) -> Array:
    """A random μ with most of its mass on a few states, and some on each."""
    n = model.n_states
    return _with_traces(rng.dirichlet(np.full(n, min(_CROWDED_STATES / n, 1 / 3))))


def _with_traces(law: Array) -> Array:
    """A law with some mass on every state, which costs like log μ need."""
    return np.asarray((1 - _EVEN_SHARE) * law + _EVEN_SHARE / len(law))
