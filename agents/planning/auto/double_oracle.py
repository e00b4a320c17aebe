"""The route for Box actions whose equilibrium is mixed: solve on a growing finite set of actions.

With finitely many actions in each state the game is finite, and the population may mix. Each round
solves that game, and adds to each state's set the best response over the whole Box. This is the
double oracle method (McMahan, Gordon and Blum, Planning in the Presence of Cost Functions
Controlled by an Adversary, 2003).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from agents.evaluation.score import score
from agents.evaluation.tolerance import one_step_shortfall
from agents.models.base import Model, pure_choice
from agents.planning.core.problem import BestPair, Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution, ActionMixture

#: Each round is a whole solve with more actions than the last, so only a few are affordable.
_MAX_ROUNDS = 20
#: Each finite game is solved this many times more accurately than the tolerance asks, to leave room
#: for the gain from actions outside its set.
_MARGIN = 10


def double_oracle(
    problem: Problem, finite_solver: Callable[[Problem], Iterator[Iterate]]
) -> Iterator[Iterate]:
    """Yield the iterates of ``finite_solver`` on ever larger action sets, as policies in the Box.

    The route ends early if a finite game is not solved.
    """
    model = problem.model
    action_set = _first_actions(problem)
    start = replace(problem, warm=False, choice=None, best=BestPair())
    for _ in range(_MAX_ROUNDS):
        finite = model.on_action_grid(action_set)
        for iterate in finite_solver(replace(start, model=finite)):
            solved = _solves(finite, iterate, problem.tol / _MARGIN)
            choice = _in_the_box(iterate.choice.weights, action_set)
            yield Iterate(choice, iterate.mu, check=solved, route=iterate.route)
            if solved:
                break
        else:
            return
        response = pure_choice(model.optimum(model.field(iterate.mu, choice), choice))
        new_actions = response.likeliest()
        action_set = np.concatenate([action_set, new_actions[:, None]], axis=1)
        table = np.pad(iterate.choice.weights, ((0, 0), (0, 1)))
        start = replace(start, mu=iterate.mu, warm=True, choice=ActionDistribution(table))


def _first_actions(problem: Problem) -> Array:
    """The first action set (S, k, m), which is a coarse lattice in a stationary game.

    A lattice at every step of a horizon would be too large. There the set has the actions of the
    best pair so far, and of the best response to it.
    """
    model = problem.model
    if model.game.horizon is None:
        return model.lattice(problem.interior)
    optimum = model.optimum(model.field(problem.mu, problem.choice), problem.choice)
    return cast(Array, optimum.mdp.action_set)


def _solves(model: Model, iterate: Iterate, tol: float) -> bool:
    """Whether the iterate asks to be checked, and is an equilibrium of ``model`` within ``tol``."""
    if not iterate.check:
        return False
    return bool(one_step_shortfall(model, score(model, iterate.choice, iterate.mu), tol) <= 1)


def _in_the_box(table: Array, action_set: Array) -> ActionDistribution:
    """The mixture of Box actions that has the probabilities (S, k) on ``action_set`` (S, k, m).

    Each state's actions are sorted by probability, and columns that no state uses are dropped.
    """
    width = (table > 0).sum(axis=1).max()
    used = np.argsort(-table, axis=1)[:, :width]
    states = np.arange(len(table))[:, None]
    return ActionMixture(table[states, used], action_set[states, used])
