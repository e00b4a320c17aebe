"""An upper confidence bound, at 97.5%, on what a deviator saves who sees the others' future.

That saving, net of a penalty for the knowledge, is at least the Nash gap on average. The penalty is
fitted on one set of paths, which also decide how many fresh ones are drawn. So a poor fit widens
the bound and cannot invalidate it.

Savings are skewed, and near a strict equilibrium they are 0 on most paths, where Student's interval
is far too short. The bound is instead a quantile of the mean under uniform Dirichlet weights, with
one more saving as large as any that is plausible (Gaffke, 2005; Learned-Miller and Thomas, A new
confidence interval for the mean of a bounded random variable, 2019). No true bound on the savings
is known, so the added one lies twice as far from the mean as the largest that was seen.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountValues
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.deviator.intervals import RELATIVE_PRECISION, TAIL
from agents.evaluation.gaps.deviator.run_batches import Batches
from agents.evaluation.gaps.dual_bound.action_search import TICKS
from agents.evaluation.gaps.dual_bound.deviator_model import (
    DeviatorModel,
    FiniteDeviatorModel,
    NoBound,
)
from agents.evaluation.gaps.dual_bound.grid_deviator_model import GridDeviatorModel
from agents.evaluation.gaps.dual_bound.path_samplers import Paths, path_sampler_of
from agents.evaluation.gaps.dual_bound.penalty_fit import fit_backward, fit_by_iteration
from agents.evaluation.gaps.dual_bound.relaxation import PathSavings, Relaxation
from agents.evaluation.gaps.sampled.affine_fit import Fit
from agents.numerics.deadline import check_time
from agents.numerics.mdp import ROUNDING
from mfg_env.basics.checks import Array, Progress

#: The work that a bound may take, in calls of a small callback: a few seconds.
_EFFORT = 3e5
#: A precision from the user multiplies the effort by this. A bound is refused if even the fewest
#: paths would take more than this many times the effort.
_OVERTIME = 8
#: In a stationary game, the penalty is usually fitted on this many steps of paths.
_FITTED_STEPS = 4000
#: Fewer steps are used if those would take more than this share of the effort.
_FITTING_SHARE = 0.25
#: More steps are used, up to the whole effort, if that is needed to have this many for each node.
_STEPS_A_NODE = 15
#: With a horizon, the penalties are usually fitted on this many paths.
_FITTED_PATHS = 1000
#: Fewer paths are used if those would take more than this share of the effort.
_STAGED_FITTING_SHARE = 0.5
#: The fewest paths that a penalty is fitted on.
_FEWEST_FITTED = 4
#: The fewest paths from which a confidence bound is formed.
_FEWEST_PATHS = 24
#: The most paths from which a confidence bound is formed.
_MOST_PATHS = 20_000
#: A batch of paths holds at most this many numbers, which is 130 MB.
_BATCH_ENTRIES = 2**24
#: Below this skewness a gamma law is normal to within rounding.
_SYMMETRIC = 1e-6

#: The deviator's model for each kind of state space.
_MODELS: dict[str, Callable[[DeviatorProblem, Fit], DeviatorModel]] = {
    "Discrete": FiniteDeviatorModel,
    "Box": GridDeviatorModel,
}


def upper_end(savings: Array, unseen: float) -> float:
    """A 97.5% upper confidence bound on the mean of the ``savings`` (R,).

    One large value is added to them: the largest moved twice as far from the mean, or ``unseen`` if
    that is more. The bound is the quantile of their mean under uniform Dirichlet weights, from the
    shifted gamma law that has the same first three moments.
    """
    from scipy.special import gammainccinv

    largest_plausible = max(2 * savings.max() - savings.mean(), unseen)
    values = np.append(savings, largest_plausible)
    n = len(values)
    mean = values.mean()
    span = np.ptp(values)
    if span == 0:
        return float(mean)
    scaled = (values - mean) / span
    variance = np.mean(scaled**2) / (n + 1)
    third_moment = 2 * np.mean(scaled**3) / ((n + 1) * (n + 2))
    skewness = max(third_moment / variance**1.5, _SYMMETRIC)
    shape = 4 / skewness**2
    scale = span * math.sqrt(variance / shape)
    return float(mean + scale * (gammainccinv(shape, TAIL) - shape))


def _deviator_model_of(problem: DeviatorProblem, fitted: Fit) -> DeviatorModel:
    """The deviator's model of one stage. Raises ``NoBound`` for a problem that none supports."""
    if problem.rules.coupling.has_actions:
        raise NoBound("where players see each other's actions, it needs a FiniteGame")
    if problem.rules.bounded:
        raise NoBound("it needs the same Box of actions in every state")
    if not problem.rules.states.has_nodes:
        raise NoBound("it needs a grid, which these states have too many dimensions for")
    if any(
        strategy.unknown_law_reason or strategy.replicas for strategy in problem.everyone.strategies
    ):
        raise NoBound("it needs the law of each policy, so none that samples or has memory")
    actions = problem.rules.actions
    if actions.part_names or not fitted.is_smooth:
        raise NoBound("it needs actions without named parts, in which Q does not jump")
    if actions.kind == "Box" and actions.size > len(TICKS):
        raise NoBound(f"Box actions may have at most {len(TICKS)} dimensions")
    return _MODELS[problem.rules.states.kind](problem, fitted)


def _models_at(problem: DeviatorProblem, stage: int, fitted: Fit) -> list[DeviatorModel]:
    """The deviator's model at a stage given each successor, or the one of a terminal stage."""
    check_time()
    given = [problem.moves[successor] for successor, _ in problem.graph.stages[stage].successors]
    return [_deviator_model_of(move, fitted) for move in given or [problem.stages[stage]]]


class UpperBound:
    """An upper bound on the informed deviator's gap, and so on that of any other deviator.

    The constructor fits the penalties, and ``estimate`` samples the bound. Either raises
    ``NoBound`` if no valid bound can be given.
    """

    #: The penalty of each stage, which is also a good value function.
    penalties: list[CountValues]

    def __init__(
        self,
        problem: DeviatorProblem,
        fits: Sequence[Fit],
        precision: float | None,
        rng: np.random.Generator,
    ) -> None:
        models = list(map(partial(_models_at, problem), range(len(fits)), fits))
        self._model = models[0][0]
        self._sampler = path_sampler_of(problem, models, fits[0].mixing_time)
        self._precision = precision
        self._rng = rng
        self._time_notes: tuple[str, ...] = ()
        self._effort = _EFFORT * _OVERTIME if precision else _EFFORT
        self._length = self._sampler.mean_reads
        self._require_affordable()
        #: The most paths that are held in memory at once.
        self._batch = max(int(_BATCH_ENTRIES / (self._length * self._model.entries)), 1)

        fit = self._fit_by_iteration if problem.graph.is_cyclic else self._fit_backward
        # The savings on the paths of the fit serve as a pilot sample.
        self._pilot, self._pilot_paths = fit()
        work_a_path = sum(model.work for model in chain(*models)) / self._pilot_paths
        self._affordable_paths = self._effort / work_a_path

    def _require_affordable(self) -> None:
        """Raise ``NoBound`` if even the fewest paths would take too long."""
        least_work = self._length * self._model.most_work * (_FEWEST_FITTED + _FEWEST_PATHS)
        if least_work <= _OVERTIME * self._effort:
            return
        hint = "; precision= allows more time" if least_work <= _OVERTIME**2 * _EFFORT else ""
        raise NoBound(
            f"reading the game in {len(self._model.nodes):,} states at each of the "
            f"{self._length:,.0f} steps of a path would take too long{hint}"
        )

    def _fit_by_iteration(self) -> tuple[PathSavings, float]:
        """Fit the one penalty of a stationary game.

        Returns the savings on the paths of the fit, and how many of the bound's own paths, which
        may be longer, would have as many steps.
        """
        sampler = self._sampler.for_fitting()
        length = sampler.weights.mean_length
        affordable_steps = _EFFORT / self._model.most_work
        usual_steps = min(_FITTED_STEPS, _FITTING_SHARE * affordable_steps)
        fewest_steps = min(_STEPS_A_NODE * len(self._model.nodes), affordable_steps)
        steps = min(max(usual_steps, fewest_steps), _BATCH_ENTRIES / self._model.entries)
        runs = max(int(steps / length), _FEWEST_FITTED)
        penalty, pilot = fit_by_iteration(sampler.draw(runs, self._rng), sampler)
        self.penalties = [penalty]
        return pilot, runs * length / self._length

    def _fit_backward(self) -> tuple[PathSavings, float]:
        """Fit a penalty for each stage of a horizon.

        Returns the savings on the paths of the fit, and the number of those paths.
        """
        affordable = _STAGED_FITTING_SHARE * self._effort / (self._length * self._model.most_work)
        runs = max(int(min(_FITTED_PATHS, affordable, self._batch)), _FEWEST_FITTED)
        paths = self._sampler.draw(runs, self._rng)
        self.penalties = fit_backward(paths, self._sampler)
        return self._savings(paths), runs

    def _savings(self, paths: Paths) -> PathSavings:
        """Solve the relaxed problem on each of the paths, under the fitted penalties."""
        features = [penalty.features for penalty in self.penalties]
        return Relaxation(paths, self._sampler, features).solve(self.penalties)

    @property
    def approximate(self) -> bool:
        """Whether the bound rests on a grid of states or a lattice of actions."""
        return bool(self._model.approximations)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the result: what the bound rests on, and whether time cut it short."""
        notes = self._sampler.notes + self._time_notes
        if not self.approximate:
            return notes
        return (f"The upper bound rests on {' and on '.join(self._model.approximations)}.", *notes)

    def estimate(self, cost: float, progress: Progress | None) -> float:
        """The bound, from as many fresh paths as the pilot shows to be needed and affordable.

        The aim is a bound that exceeds the mean saving by at most the precision, or without one by
        a share of that mean. ``cost`` is that of a player who keeps its policy, and sets the scale
        of rounding errors.
        """
        savings = self._pilot.savings
        rounding = ROUNDING * abs(cost) + np.finfo(float).tiny
        goal = self._precision or max(RELATIVE_PRECISION * savings.mean(), rounding)
        # Capping the ratio keeps its square finite.
        excess = min(upper_end(*self._pilot) - savings.mean(), goal * _MOST_PATHS)
        needed = min(self._pilot_paths * (excess / goal) ** 2, self._affordable_paths, _MOST_PATHS)
        wanted = max(int(needed), _FEWEST_PATHS)

        def draw(size: int, rng: np.random.Generator) -> PathSavings:
            return self._savings(self._sampler.draw(size, rng))

        batches = Batches(draw, self._rng, fewest=_FEWEST_PATHS, largest=self._batch)
        while batches.add_towards(wanted):
            if progress:
                progress(batches.done, wanted)
        if batches.cut_short:
            self._time_notes = (
                f"The time limit ended the upper bound at {batches.done:,} paths of {wanted:,}.",
            )
        savings = np.concatenate([batch.savings for batch in batches.results])
        return upper_end(savings, max(batch.unseen for batch in batches.results))
