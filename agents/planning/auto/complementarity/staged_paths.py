"""Path following for games with a horizon and Discrete actions.

The routes follow the homotopy of ``agents.linearise.staged_system`` from ε = 1 to an equilibrium at
ε = 0. The parameter ε is ``smoothing`` in the code.
"""

from collections.abc import Iterator
from itertools import islice
from typing import cast

import numpy as np

from agents.linearise.staged_system import StagedHomotopy, StagedPoint
from agents.models.staged_model import StagedModel
from agents.planning.auto.complementarity.continuation import follow
from agents.planning.auto.complementarity.path_following import CURVES, random_prior
from agents.planning.auto.complementarity.staged_curve import StagedCurve, has_large_stages
from agents.planning.core.problem import Problem
from agents.results.record import Iterate

#: The first curve is given up after this many points. Each later one may have this many more.
_POINTS = 300
#: A step that leaves more than this fraction of ε is a sign that the curve is about to turn back.
_QUICK_FALL = 0.7
#: Below this ε, the policy that the curve is heading for is worth a check.
_NEAR = 1e-3
#: After a check, ε must fall by this factor before the next.
_RECHECK_FACTOR = 5


def while_it_falls(problem: Problem) -> Iterator[Iterate]:
    """Follow the curve from the uniform policy while ε falls quickly, as in monotone games.

    Large stages are left to damped Newton. A curve needs accurate linear solves, and for them GMRES
    takes longer than all the rough solves of that route.
    """
    if has_large_stages(cast(StagedModel, problem.model)):
        return
    homotopy = StagedHomotopy.uniform(problem.model, temperature=0.0)
    last_smoothing = 1.0
    for count, (point, iterates) in enumerate(_followed(homotopy)):
        if count and point.smoothing > _QUICK_FALL * last_smoothing:
            return
        last_smoothing = point.smoothing
        yield from iterates


def staged_path_following(problem: Problem, temperature: float = 0.0) -> Iterator[Iterate]:
    """Follow one curve after another, each with a random prior, and yield their iterates."""
    model = cast(StagedModel, problem.model)
    for attempt in range(CURVES):
        prior = random_prior(model, np.random.default_rng(attempt))
        homotopy = StagedHomotopy(model, prior, temperature)
        for _, iterates in islice(_followed(homotopy), _POINTS * (attempt + 1)):
            yield from iterates


def _followed(homotopy: StagedHomotopy) -> Iterator[tuple[StagedPoint, list[Iterate]]]:
    """Yield each point of the homotopy's curve, with the iterates that it proposes.

    The first iterate is the point's own policy. When a check is due, a second one extrapolates that
    policy along the tangent to ε = 0.
    """
    check_below = _NEAR
    for point, slope in follow(StagedCurve(homotopy.beginning())):
        is_due = point.smoothing < check_below
        check = True if is_due else None
        iterates = [Iterate(point.forward_pass.choice, point.mu, check=check)]
        if is_due:
            check_below = point.smoothing / _RECHECK_FACTOR
            iterates.append(
                Iterate(point.unsmoothed_policy(point.y - slope.y), point.mu, check=True)
            )
        yield point, iterates
