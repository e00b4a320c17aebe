"""Nash gaps by Monte Carlo, as a lower and an upper bound.

The lower bound is what one deviation, fitted or given, saves in simulated runs. The upper bound
comes from information relaxation, and holds for every deviation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.evaluation.gaps.deviator.deviations import LookaheadStrategy
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.deviator.intervals import NEGLIGIBLE
from agents.evaluation.gaps.deviator.result import Gap
from agents.evaluation.gaps.dual_bound.deviator_model import NoBound
from agents.evaluation.gaps.dual_bound.upper_bound import UpperBound
from agents.evaluation.gaps.sampled.affine_fit import Fit, affine_fits
from agents.evaluation.gaps.sampled.lower_bound import sampled_lower_bound
from agents.evaluation.gaps.sampled.paired_runs import paired_runs_for
from agents.evaluation.gaps.sampled.quadratic_fit import quadratic_fit
from agents.numerics.deadline import OutOfTime, within_share
from agents.numerics.mdp import ROUNDING
from mfg_env.basics.checks import Progress
from mfg_env.basics.memory import require_memory
from mfg_env.definition.rules.table_rules import TableRules

#: The bytes that a step of paired runs needs for each number in the other players' states.
_BYTES_A_NUMBER = 400.0
#: Fitting the upper bound's penalty may take this share of the remaining time.
_BOUND_FITTING_SHARE = 0.5
#: Sampling the lower bound may take this share of the time that remains after that.
_LOWER_BOUND_SHARE = 0.5
_NO_TIME_FOR_BOUND = "the time limit left no time for one"
_NEVER_PAID = (
    "On no path did deviating come near to paying, so the upper bound is only rounding. Counts too "
    "rare to be sampled may still give a gap."
)


def sampled_gap(
    problem: DeviatorProblem, precision: float | None, seed: int | None, progress: Progress | None
) -> Gap:
    """A sampled lower bound on the gap, with an upper bound or a note on why there is none.

    Fitting the deviation, evaluating it and computing the upper bound use three independent streams
    of random numbers.
    """
    require_memory(
        _BYTES_A_NUMBER * paired_runs_for(problem).width(problem),
        f"Monte Carlo with n_players={problem.n_players:,}",
        "Use fewer players.",
    )
    fitting_rng, evaluation_rng, bound_rng = np.random.default_rng(seed).spawn(3)
    if problem.rules.states.has_nodes:
        fits = affine_fits(problem, fitting_rng)
    else:
        fits = [quadratic_fit(problem, fitting_rng)]
    try:
        with within_share(_BOUND_FITTING_SHARE):
            bound = UpperBound(problem, fits, precision, bound_rng)
    except (NoBound, OutOfTime) as error:
        reason = error if isinstance(error, NoBound) else _NO_TIME_FOR_BOUND
        gap = sampled_lower_bound(problem, fits, precision, evaluation_rng, progress)
        return _without_upper_bound(gap, reason)
    fits = _refined_fits(problem, fits, bound)
    gap = _with_upper_bound(
        lambda: sampled_lower_bound(problem, fits, precision, evaluation_rng, progress),
        bound,
        progress,
    )
    if isinstance(problem.rules, TableRules):
        # The returned deviation may refer to these caches, and would keep their contents alive.
        for stage in problem.stages:
            stage.tables.forget()
    return gap


def _refined_fits(problem: DeviatorProblem, fits: list[Fit], bound: UpperBound) -> list[Fit]:
    """Give each stage's fit the upper bound's penalty, as a more accurate value function.

    In a finite game where all players share one policy, an informed deviation is also replaced by
    the one-step lookahead policy on that value function, which saves more.
    """
    sees_joint_state = problem.informed and len(problem.everyone.groups) == 1
    looks_ahead = sees_joint_state and isinstance(problem.rules, TableRules)
    refined = []
    for stage, fit in enumerate(fits):
        deviation = fit.deviation
        if looks_ahead and not problem.graph.is_terminal(stage):
            deviation = LookaheadStrategy(problem, stage, bound.penalties)
        refined.append(replace(fit, deviation=deviation, penalty=bound.penalties[stage]))
    return refined


def _with_upper_bound(
    lower_bound: Callable[[], Gap], bound: UpperBound, progress: Progress | None
) -> Gap:
    """Call ``lower_bound``, and add to its gap the upper bound or the reason why there is none.

    An upper bound that rests on a grid is withheld if the sampled deviation is seen to save more.
    """
    try:
        with within_share(_LOWER_BOUND_SHARE):
            gap = lower_bound()
    except OutOfTime:  # A lower bound alone is better than nothing, so it gets all the time left.
        return _without_upper_bound(lower_bound(), _NO_TIME_FOR_BOUND)
    try:
        upper = bound.estimate(gap.cost, progress)
    except NoBound as reason:
        return _without_upper_bound(gap, reason)
    except OutOfTime:
        return _without_upper_bound(gap, _NO_TIME_FOR_BOUND)
    if bound.approximate and upper < gap.interval[0] - NEGLIGIBLE * abs(gap.cost):
        return _without_upper_bound(gap, "a real deviation saves more than any does on the grid")
    rounding = ROUNDING * abs(gap.cost)
    notes = gap.notes + bound.notes
    if upper <= rounding:
        notes += (_NEVER_PAID,)
    return replace(gap, upper_bound=max(upper, gap.value, rounding), notes=notes)


def _without_upper_bound(gap: Gap, reason: object) -> Gap:
    """The gap with a note that says why it has no upper bound."""
    return replace(gap, notes=(*gap.notes, f"There is no upper bound: {reason}."))
