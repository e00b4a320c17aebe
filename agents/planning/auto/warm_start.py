"""The cheap first routes: the start as it is, best responses from it, and Newton's method."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from agents.linearise.stationary_jacobians import StationaryJacobians
from agents.models.base import pure_choice
from agents.models.staged_model import StagedModel
from agents.numerics.mdp import policy_mean
from agents.planning.auto.complementarity.canonical import SAME_LAW
from agents.planning.auto.complementarity.slow_classes import polished
from agents.planning.core.problem import Problem
from agents.results.record import Iterate

#: Best responses that have not converged after this many rounds are taken to cycle.
_MAX_ROUNDS = 10


def as_given(problem: Problem) -> Iterator[Iterate]:
    """Yield the start itself, with the best response to it if it came without a policy."""
    choice = problem.choice
    if choice is None:
        choice = pure_choice(problem.model.optimum(problem.mu))
    yield Iterate(choice, problem.mu, check=True, prices=problem.prices)


def at_rest(problem: Problem) -> Iterator[Iterate]:
    """Yield the steady state of a transition path, if the path starts there and meets no shock."""
    model = cast(StagedModel, problem.model)
    rest = model.steady_state
    if rest is None or rest.choice is None or np.abs(model.start - rest.law).sum() > problem.tol:
        return
    for stage in dict.fromkeys(model.deciding_stages):
        q = stage.mdp(rest.field, rest.choice.action_set).q(rest.values)
        surprises = policy_mean(rest.choice.weights, q) - rest.values
        if not np.isfinite(surprises).all():
            return
        if rest.law @ np.abs(surprises - rest.law @ surprises) > problem.tol * model.scale:
            return
    aggregates = np.tile(rest.field[len(rest.law) :], model.n_inner)
    prices = aggregates if model.rules.coupling.market else None
    choice = model.joined_choice([rest.choice] * model.n_inner)
    yield Iterate(choice, problem.mu, check=True, prices=prices)


def best_response_rounds(problem: Problem) -> Iterator[Iterate]:
    """Iterate μ ↦ the long-run law of the best response to μ, for players from the initial law.

    This is for games with branching states, from which several closed classes can be reached. If no
    player in such a state is indifferent, it gives the classes' masses exactly and in a few rounds.
    """
    model = problem.model
    mu = problem.interior
    optimum = None
    for _ in range(_MAX_ROUNDS):
        optimum = model.response(mu, optimum)
        law = optimum.chain.limit(problem.class_masses.start)
        repeats = np.abs(law - mu).sum() < SAME_LAW
        mu = problem.class_masses.positive(law)
        yield Iterate(pure_choice(optimum), law if model.is_defined(law) else mu, check=repeats)
        if repeats:
            return


def newton_polish(problem: Problem) -> Iterator[Iterate]:
    """Yield the equilibrium near the start, if Newton's method converges to one."""
    yield from polished(
        StationaryJacobians(problem.model), problem.class_masses, problem.mu, problem.choice
    )
