"""The first rounds from which the planner descends. Each is a pair that a policy brings about."""

from collections.abc import Iterator
from dataclasses import replace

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

    With Discrete actions those tolls pull toward a random mean field. Box actions would be driven
    to their bounds by such a pull. They get a random multiple of the tolls of ``first_result``, and
    the search for their equilibrium begins at a random law.
    """
    model = planner.model
    rng = np.random.default_rng(0)
    cold = replace(planner.problem, warm=False, choice=None)
    while True:
        field = _random_field(model, rng)
        if model.has_finite_actions:
            stiffness = _PULL * model.criterion.total_weight
            yield planner.round(cold, -stiffness * planner.seen(field), stiffness, _START_TOL)
        else:
            mu = model.law(field) if model.criterion.has_long_run else cold.mu
            base = rng.uniform(0, _MOST_TOLLS) * first_result.rates
            yield planner.round(replace(cold, mu=mu), base, 0.0, _START_TOL)


def _random_field(model: Model, rng: np.random.Generator) -> Array:
    """A field in which each stage has a random law, and with Discrete actions a random policy."""
    actions = model.rules.actions
    fields = []
    for stage in model.stages:
        n = stage.n_states
        law = rng.dirichlet(np.full(n, min(_CROWDED_STATES / n, 1 / 3)))
        choice = actions.pure(actions.uniform(n, rng))
        fields.append(stage.field(law, choice) if model.has_finite_actions else law)
    return model.joined(fields)
