"""The main route for stationary games with Box actions: Anderson's acceleration of the iteration

    μ ↦ the long-run law of the best response to μ

The acceleration itself is in ``agents.numerics.anderson``. Where best responses are not unique the
map jumps, and the route gives up.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from agents.linearise.features import field_features, statistic_of
from agents.models.base import pure_choice
from agents.models.controlled import ControlledModel
from agents.numerics.anderson import Anderson
from agents.planning.auto.aggregates.residual import image_of
from agents.planning.auto.aggregates.safeguards import Safeguard
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionMixture

#: A smooth map takes a few dozen steps. This leaves room for restarts.
_MAX_STEPS = 200
#: Policy iteration starts from the last best response, so it needs few improvements.
_MAX_IMPROVEMENTS = 10
#: A best response is computed to this fraction of the present residual of the fixed point.
_RESPONSE_ACCURACY = 1e-2
#: A larger residual than this does not excuse a rougher best response.
_LARGE_RESIDUAL = 1e-2
#: Within this share of their ranges, the averages are taken to respond linearly.
_LINEAR_EXCESS = 1e-2
#: The residual below which an iterate is first checked. Its errors are often about the square of
#: the residual.
_FIRST_CHECK = 1e-6
#: In float32 the residual may never get that small. So an iterate is also checked if the residual
#: has stopped falling, and is below this many rounding units.
_ROUNDING_UNITS = 1000
#: After a failed check, the residual must fall by this factor before the next.
_RECHECK_FACTOR = 30
#: A residual this many times below the tolerance is always checked.
_MARGIN = 1000
#: After this many steps without progress, a game that sees one number is left to ``scalar``.
_PATIENCE = 4


def anderson(problem: Problem) -> Iterator[Iterate]:
    """Yield the best response and its long-run law at each step of the accelerated iteration.

    The model must be a ``ControlledModel``. The residual is measured in the declared averages.
    Without any, it is measured in the costs and transitions that a law causes, and not in the law.
    """
    model = cast(ControlledModel, problem.model)
    mu = problem.mu if problem.warm else problem.interior
    start = problem.choice or pure_choice(model.mdp(mu).solve())
    actions = start.likeliest()
    field = model.field(mu, problem.choice)
    pure = np.ones((model.n_states, 1))
    acceleration = Anderson(unit=model.precision)
    size = 1.0
    checking_range = _FIRST_CHECK
    safeguard = Safeguard(model)
    features_of = None if len(safeguard.widths) else field_features(model)

    def improved_at(trial: Array) -> Array:
        return _improved(
            model, trial, actions, _RESPONSE_ACCURACY * min(size, _LARGE_RESIDUAL) * model.scale
        )

    target = field
    accepted = None
    accepted_excess = np.empty(0)
    for _ in range(_MAX_STEPS):
        field, actions = safeguard.step(field, target, improved_at)
        chain = model.mdp(field, actions[:, None]).chain(pure)
        law = chain.limit(problem.class_masses.with_start_masses(model.law(field)))
        image = image_of(model, field, law, ActionMixture.pure(actions))
        safeguard.admit(image)
        excess = safeguard.residual(field, image)
        if accepted is not None and _overshoots(excess, accepted_excess):
            yield Iterate(ActionMixture.pure(actions), law, check=False)
            target = (accepted + field) / 2
            continue
        accepted = field
        accepted_excess = excess
        residual = excess
        if features_of is not None:
            image, image_features = safeguard.step(field, image, features_of)
            residual = image_features - features_of(field)
        size = float(np.abs(residual).max())
        at_rounding = acceleration.idle_steps > 0 and size < _ROUNDING_UNITS * model.precision
        check = size < checking_range or at_rounding
        yield Iterate(ActionMixture.pure(actions), law, check=check)
        if check:
            # The caller asks for more, so the check failed. Search the whole Box for better
            # actions.
            actions, _ = model.improve(field, actions, everywhere=True)
            checking_range = max(size / _RECHECK_FACTOR, problem.tol / _MARGIN)
        target = acceleration.step(field, image, residual, len(law))
        target[: len(law)] = problem.class_masses.normalised_by_class(model.law(target))
        if acceleration.stalled:
            return
        if acceleration.idle_steps == _PATIENCE and statistic_of(model, problem.interior):
            return


def _overshoots(excess: Array, excess_before: Array) -> bool:
    """Whether a step has passed the fixed point, and left the declared averages farther off.

    ``excess`` is the averages that players make less those that were assumed, over their ranges.
    Such a step is halved. An extrapolation cannot mend it where the response saturates on both
    sides, as savings do at low and at high interest rates.
    """
    is_farther = np.linalg.norm(excess) > max(float(np.linalg.norm(excess_before)), _LINEAR_EXCESS)
    return bool(is_farther and excess @ excess_before < 0)


def _improved(model: ControlledModel, mu: Array, actions: Array, accuracy: float) -> Array:
    """Local policy iteration from ``actions`` (S, m), until a step gains at most ``accuracy``."""
    for _ in range(_MAX_IMPROVEMENTS):
        actions, gained = model.improve(mu, actions, everywhere=False)
        if gained <= accuracy:
            break
    return actions
