"""The main route for a horizon with Discrete actions: Newton's method, damped where need be.

The equations are those of ``agents.linearise.staged_system``. Unless a game is monotone, the curve
of that homotopy has turning points from many stages, and path following takes them one after
another. This route passes all of them at once. A change dπ of the policy at stage n adds

    ρ_n · dπ / π,    for ρ_n as large as the error at and around stage n

to Q. That makes each iteration an implicit step of mirror descent, and a step of Newton's method
once the errors are small. This is pseudo-transient continuation (Kelley and Keyes, Convergence
Analysis of Pseudo-Transient Continuation, 1998), with a pseudo-time step for each stage.

The homotopy parameter ε, which is ``smoothing`` in the code, follows the error too. As in
differential dynamic programming, the forward pass feeds back how far the flow strays from its
linear prediction.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from agents.linearise.complementarity import FORBIDDEN, LEAST_SMOOTHING
from agents.linearise.staged_system import Feedback, StagedHomotopy, StagedPoint, StagedResidual
from agents.models.base import pure_choice
from agents.models.staged_model import StagedModel
from agents.planning.auto.complementarity.path_following import random_prior
from agents.planning.auto.complementarity.staged_curve import StagedCurve
from agents.planning.auto.complementarity.step_control import (
    StepControl,
    TrustRegions,
    each_state_alone,
)
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.action_distributions import ActionDistribution


class _Phase(NamedTuple):
    """The settings for a run of iterations.

    The damping is factor · error / π^power. The target for ε is ``smoothing`` times the root mean
    square of the stages' errors.
    """

    factor: float
    power: float
    smoothing: float
    #: The length of the run. Most games take 15 to 40 iterations.
    iterations: int = 120
    #: The error that sets the damping is at least this fraction of the one in the iteration before.
    memory: float = 0.7


#: The settings are tried in turn, since iterations that cycle under one mostly converge under
#: another.
_PHASES = (_Phase(1, 1, 0.1), _Phase(3, 0, 0.1), _Phase(1, 1, 1.0), _Phase(2, 0.5, 0.01))
#: The settings for a warm start. The run is short, since a cold start takes about as many steps.
_WARM = _PHASES[0]._replace(iterations=40)
#: The settings within trust regions. Short steps need more iterations, and no lasting damping to
#: steady them.
_CAUTIOUS = _Phase(1, 1, 0.1, iterations=250, memory=0.3)
#: The least radius of the trust regions, for each cautious start.
_LEAST_RADII = (0.05, 0.15, 0.1, 0.05, 0.15, 0.02, 0.1)
#: The first ε at a cold start.
_COLD_SMOOTHING = 0.3
#: The first ε at a warm start.
_WARM_SMOOTHING = 1e-4
#: ε never rises above this, and from a larger start it is at least halved until it gets here.
_MOST_SMOOTHING = 0.05
#: The largest factor by which ε falls in one iteration.
_FALL = 30
#: The largest factor by which ε rises in one iteration.
_RISE = 2
#: Added to π in the damping, so that an action that is not played can come back.
_LEAST_WEIGHT = 0.05
#: A stage's error also damps the stages up to this far away, by half as much for each stage
#: between.
_REACH = 12
#: Once all errors are below this, the damping's memory shrinks in proportion to them.
_SMALL_ERROR = 1e-3
#: Below this ε, every policy is checked, both as it is and without its smoothing.
_NEAR = 1e-5


def damped_newton(problem: Problem, temperature: float = 0.0) -> Iterator[Iterate]:
    """Yield the iterates, from the given start if it is warm, and else from the uniform policy."""
    homotopy = StagedHomotopy.uniform(problem.model, temperature)
    point = _warm_start(homotopy, problem) if problem.warm else _cold_start(homotopy)
    return _iterated(point, _PHASES, each_state_alone, problem.tol)


def warm_newton(problem: Problem) -> Iterator[Iterate]:
    """Yield a short run of damped Newton steps from the given start.

    Where actions tie, those steps may never converge, so path following is tried before any more.
    """
    homotopy = StagedHomotopy.uniform(problem.model, temperature=0.0)
    return _iterated(_warm_start(homotopy, problem), [_WARM], each_state_alone, problem.tol)


def cautious_newton(problem: Problem) -> Iterator[Iterate]:
    """Run the method from several random priors within trust regions, for games that oscillate."""
    model = cast(StagedModel, problem.model)
    for attempt, radius in enumerate(_LEAST_RADII):
        homotopy = StagedHomotopy(model, random_prior(model, np.random.default_rng(attempt)))
        yield from _iterated(_cold_start(homotopy), [_CAUTIOUS], TrustRegions(radius), problem.tol)


def _iterated(
    point: StagedPoint, phases: Sequence[_Phase], step_control: StepControl, tol: float
) -> Iterator[Iterate]:
    """Take damped Newton steps from a point under each phase's settings, and yield the iterates."""
    model = point.homotopy.model
    curve = StagedCurve(point)
    error_level = np.zeros(len(model.stages))
    for phase in phases:
        for _ in range(phase.iterations):
            errors = point.errors()
            remembered = phase.memory * error_level * min(errors.max() / _SMALL_ERROR, 1)
            level_before = error_level.max()
            error_level = np.maximum(_nearby_errors(errors, model.tree), remembered)
            damping = phase.factor * error_level.repeat(len(model.stage_nodes))[:, None]
            point.damp(damping / (point.policy + _LEAST_WEIGHT) ** phase.power)
            smoothing = _next_smoothing(point.smoothing, phase.smoothing * errors)
            residual = point.residual().plus(
                point.smoothing_derivative(), smoothing / point.smoothing - 1
            )
            feedback = curve.linearised(point).feedback(residual)
            point = _stepped(point, residual, feedback, smoothing, step_control)
            is_near = smoothing < _NEAR
            check = None
            if is_near or _could_pass(point, tol):
                check = True
            elif curve.is_large and error_level.max() < level_before:
                check = False  # A check costs as much as a step, and the next pair will be better.
            yield Iterate(point.forward_pass.choice, point.mu, check=check)
            if is_near:
                yield Iterate(point.unsmoothed_policy(point.y), point.mu, check=True)


def _could_pass(point: StagedPoint, tol: float) -> bool:
    """Whether the regret that the smoothing causes is within ``tol``. It is ε at each step."""
    return point.smoothing * point.forward_pass.mdp.total_weight <= tol


def _stepped(
    point: StagedPoint,
    residual: StagedResidual,
    feedback: Feedback,
    smoothing: float,
    step_control: StepControl,
) -> StagedPoint:
    """The point after one Newton step, which is applied stage by stage in a forward pass.

    Each stage's change is computed for the law that the changed earlier stages really lead to, and
    is shortened by ``step_control``.
    """
    homotopy = point.homotopy
    model = point.homotopy.model
    y = point.y.copy()
    n = len(model.stage_nodes)

    def moved(step: int, law: Array) -> ActionDistribution:
        """Update one stage's rows of y for the law that it gets, and return its new policy."""
        rows = slice(step * n, (step + 1) * n)
        policy, advantages = feedback(step, law)
        dy = step_control(step, policy) * point.dy(residual, policy, advantages, rows)
        y[rows] = point.y[rows] + np.nan_to_num(dy, posinf=0, neginf=0)
        return homotopy.choice(y[rows], smoothing, rows)

    forward_pass = model.forward_pass(
        lambda step, law: model.stages[step].permitted(moved(step, law), law), point.mu
    )
    for leaf in model.tree.leaves:  # The forward pass skips the terminal stages.
        moved(leaf, forward_pass.fields[leaf])
    return StagedPoint(homotopy, y, smoothing, forward_pass)


def _cold_start(homotopy: StagedHomotopy) -> StagedPoint:
    """The point that has the y of the homotopy's solution at ε = 1, at a smaller ε."""
    return StagedPoint(homotopy, homotopy.beginning().y, _COLD_SMOOTHING)


def _warm_start(homotopy: StagedHomotopy, problem: Problem) -> StagedPoint:
    """The point whose y is the given policy, or else the best response, minus its regrets."""
    model = homotopy.model
    optimum = model.optimum(model.field(problem.mu, problem.choice))
    regrets = (optimum.relative_q - optimum.least_q[:, None]) / model.scale
    weights = (problem.choice or pure_choice(optimum)).weights
    return StagedPoint(homotopy, weights - regrets.clip(max=FORBIDDEN), _WARM_SMOOTHING)


def _nearby_errors(errors: Array, tree: Tree) -> Array:
    """For each stage, the largest of the errors around it, each halved for every stage away."""
    later = slice(len(tree.roots), None)
    parents = tree.parents[later]
    nearby = errors.clip(LEAST_SMOOTHING)
    for _ in range(_REACH):
        halved = nearby / 2
        nearby[later] = np.maximum(nearby[later], halved[parents])
        np.maximum.at(nearby, parents, halved[later])
    return nearby


def _next_smoothing(present: float, wanted: Array) -> float:
    """The next ε: the root mean square of ``wanted``, within the limits on its rise and fall."""
    most = max(min(_RISE * present, _MOST_SMOOTHING), present / _RISE)
    least = max(present / _FALL, LEAST_SMOOTHING)
    return float(np.clip(np.sqrt(np.mean(wanted**2)), least, most))
