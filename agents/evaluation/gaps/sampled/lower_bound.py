"""A Monte Carlo estimate of what one deviation saves, which is a lower bound on the Nash gap."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.deviator.intervals import NEGLIGIBLE, RELATIVE_PRECISION, half_width
from agents.evaluation.gaps.deviator.result import Gap
from agents.evaluation.gaps.deviator.run_batches import Batches
from agents.evaluation.gaps.sampled.affine_fit import Fit
from agents.evaluation.gaps.sampled.estimators import Sample, estimator_of
from agents.evaluation.gaps.sampled.paired_runs import PairedRuns, paired_runs_for
from agents.numerics.deadline import until
from mfg_env.basics.checks import Progress
from mfg_env.basics.warning import warn_user
from mfg_env.policies.staging import joined

#: The fewest runs from which a confidence interval is formed.
_FEWEST_RUNS = 48
#: The runs of the pilot, whose variance decides how many runs are made in all.
_PILOT_RUNS = 512
#: The most runs if the user gave no precision.
_USUAL_RUNS = 4096
#: The most runs if the user gave a precision.
_MAX_RUNS = 1_000_000
#: The pilot's variance is itself an estimate, so a tenth more runs are made than it asks for.
_MARGIN = 1.1
#: With more scenarios of common noise than this, few runs share one and can be played together.
_FEW_SCENARIOS = 64
#: A run that is played alone takes about this many times as long as one in a batch.
_ALONE_FACTOR = 20
#: The most runs in a batch.
_BATCH_RUNS = 1024
#: The most numbers that one step of all the runs of a batch may handle.
_BATCH_WIDTH = 2**21


def _runs_needed(sample: Sample, precision: float | None, limit: int) -> int:
    """How many runs in all would bring the interval's half-width down to the goal.

    The goal is ``precision``, or without one a share of the saving. The result is at most
    ``limit``, unless ``sample`` already has more runs than that.
    """
    done = len(sample.savings)
    half = half_width(sample.savings)
    relative = RELATIVE_PRECISION * abs(sample.savings.mean())
    goal = precision or max(relative, NEGLIGIBLE * abs(sample.costs.mean()))
    if half <= goal:
        return done
    if half >= goal * math.sqrt(limit):
        return max(limit, done)
    needed = _MARGIN * done * (half / goal) ** 2 + 1
    return max(int(min(needed, limit)), done)


def _concatenated(samples: list[Sample]) -> Sample:
    return Sample(*np.concatenate(samples, axis=1))


def sampled_lower_bound(
    problem: DeviatorProblem,
    fits: Sequence[Fit],
    precision: float | None,
    rng: np.random.Generator,
    progress: Progress | None,
) -> Gap:
    """What the user's deviation saves, or else the fitted one, with a 95% confidence interval.

    ``fits`` has a deviation and a control variate for each stage. A pilot decides how many runs are
    made, and with a ``precision`` that is reconsidered each time the number is reached. A fitted
    deviation that loses on average is reported as saving 0.
    """
    deviation = problem.deviation or joined(
        problem.graph.observed_states, [fit.deviation for fit in fits]
    )
    estimator = estimator_of(problem, fits[0].mixing_time)
    paired_runs = paired_runs_for(problem)
    width = paired_runs.width(problem)

    affordable_runs = max(
        int(paired_runs.affordable_steps(problem) / estimator.length), _FEWEST_RUNS
    )
    if len(problem.graph.scenarios) > _FEW_SCENARIOS:
        affordable_runs = max(affordable_runs // _ALONE_FACTOR, _FEWEST_RUNS)
    limit = _MAX_RUNS if precision else min(affordable_runs, _USUAL_RUNS)
    pilot = min(affordable_runs, _PILOT_RUNS)
    wanted = pilot
    batch_size = min(_BATCH_RUNS, max(_BATCH_WIDTH // width, 1))
    last_runs = deque[PairedRuns](maxlen=1)

    def play(size: int, rng: np.random.Generator) -> Sample:
        samples = []
        for episode, count in problem.graph.episodes(size, rng):
            last_runs.append(paired_runs(problem, fits, deviation, episode, count, rng))
            samples.append(estimator.sample(last_runs[0]))
        return _concatenated(samples)

    batches = Batches(play, rng, fewest=_FEWEST_RUNS, largest=batch_size)
    while batches.add_towards(wanted):
        checkpoint = wanted if precision else pilot
        if batches.done == checkpoint:
            wanted = _runs_needed(_concatenated(batches.results), precision, limit)
        if progress:
            progress(batches.done, wanted)

    sample = _concatenated(batches.results)
    done = batches.done
    with until(math.inf):  # The caveats are needed even if the deadline has passed.
        widening, notes, warning = estimator.caveats(sample, last_runs[0])
    if batches.cut_short:
        notes.append(f"The time limit ended the sampling after {done:,} runs, of {wanted:,}.")
    if warning:
        warn_user(warning)
    value = float(sample.savings.mean())
    half = half_width(sample.savings) + widening
    if precision and half > precision:
        notes.append(f"The precision {precision:g} was not reached in {done:,} runs.")
    interval = value - half, value + half
    if problem.deviation is None and value < 0:  # Not deviating saves exactly 0.
        value = 0.0
        if interval[1] < 0:
            deviation = problem.strategy
            interval = (0.0, 0.0)
            notes.append("No deviation that pays was found.")
    return Gap(
        value=value,
        interval=interval,
        kind="lower_bound",
        method="monte_carlo",
        cost=float(sample.costs.mean()),
        cost_error=float(sample.costs.std(ddof=1) / math.sqrt(done)),
        deviation=deviation.policy,
        replications=done,
        notes=tuple(notes),
    )
