"""The equilibrium of the game in which players also pay temperature · log π(a | x).

With τ for the temperature, the best policy is π ∝ exp(−Q / τ), and V = −τ log Σ exp(−Q / τ)
(Cui and Koeppl, Approximately Solving Mean Field Games via Entropy-Regularized Deep Reinforcement
Learning, 2021). A policy's regularised exploitability is at most its largest loss in one step,
max_x [Σ π (Q^π + τ log π) + τ log Σ exp(−Q^π / τ)], times the total weight of all steps in the
cost, which is 1 / (1 − β) in a stationary game with the discount β.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.evaluation.score import Score
from agents.linearise.discontinuities import Jump
from agents.linearise.stationary_jacobians import StationaryJacobians
from agents.models.staged_model import StagedModel
from agents.numerics.chains import common_level
from agents.numerics.mdp import policy_mean, softmin
from agents.planning.auto.complementarity.damped_newton import damped_newton
from agents.planning.auto.complementarity.path_following import CURVES, along_curve
from agents.planning.auto.complementarity.staged_paths import staged_path_following
from agents.planning.auto.post_decision_route import in_post_decision_form
from agents.planning.core.problem import Problem
from agents.results.record import Iterate


def regularised(problem: Problem) -> Iterator[Iterate]:
    """Yield iterates that approach the regularised equilibrium at ``problem.temperature``.

    They come from homotopies that end in a softmin policy. With a horizon, damped Newton steps are
    tried first.
    """
    model = problem.model
    problem.record.note(
        f"This is the equilibrium regularised at temperature {problem.temperature:g}, and "
        "converged refers to that. The cost, q and exploitability are those of the game itself."
    )
    if isinstance(model, StagedModel) or not model.rules.coupling.has_actions:
        return _along_homotopies(problem)
    # Under the average cost that form doubles the costs, as it has two half-steps for each step.
    temperature = 2 * problem.temperature if model.discount == 1 else problem.temperature
    return in_post_decision_form(replace(problem, temperature=temperature), _along_homotopies)


def _along_homotopies(problem: Problem) -> Iterator[Iterate]:
    """The iterates for a game with a horizon, or for one that depends on states alone."""
    temperature = problem.temperature / problem.model.scale
    if isinstance(problem.model, StagedModel):
        yield from damped_newton(problem, temperature)
        yield from staged_path_following(problem, temperature)
        return
    jacobians = StationaryJacobians(problem.model)
    for attempt in range(CURVES):
        with suppress(Jump):
            yield from along_curve(problem, jacobians, attempt, temperature)


def regularised_score(score: Score, temperature: float) -> Score:
    """The score, with its exploitability replaced by an upper bound on the regularised one.

    Its regrets by state are set to 0, since they refer to the game without regularisation.
    """
    mdp = score.optimum.mdp
    table = score.choice.weights
    entropy_cost = temperature * np.log(table, out=np.zeros(table.shape), where=table > 0)
    paid = policy_mean(table, mdp.cost + entropy_cost)
    bias = mdp.chain(table).values(paid - common_level(paid), mdp.discount).bias
    q = mdp.q(bias)
    _, soft_least = softmin(q, temperature)
    lost = policy_mean(table, q + entropy_cost) - soft_least
    bound = float(lost.max() * mdp.total_weight)
    return replace(score, exploitability=bound, regrets=np.zeros(len(table)))
