"""The bound of ``foresight`` with a horizon, where paths end by themselves.

Each stage has its own penalty W, regressed on the least of cost + β E[W of the next stage].
"""

from collections.abc import Iterator, Sequence

import numpy as np

from agents.evaluation.gaps.counts import spread
from agents.evaluation.gaps.fitting import Fit
from agents.evaluation.gaps.foresight.bound import Bound, scenery_of
from agents.evaluation.gaps.foresight.horizons import Horizon, Paths
from agents.evaluation.gaps.foresight.paths import Step, taken
from agents.evaluation.gaps.foresight.penalty import Penalty
from agents.evaluation.gaps.foresight.relaxation import Backup, Foresight, foreseen
from agents.evaluation.gaps.foresight.training import regressed_penalty
from agents.evaluation.gaps.horizon.schedule import Schedule
from mfg_env.definition.checks import Array

#: The paths that the penalties are fitted on, if the effort allows, and the share of that they
#: take.
_FITTED_PATHS, _FITTING_SHARE = 1000, 0.5


class _Stages(Horizon):
    """Paths through all stages."""

    def __init__(self, schedule: Schedule, fits: Sequence[Fit]) -> None:
        self._schedule, self.length = schedule, len(schedule)
        self.sceneries = [scenery_of(schedule.at(stage), fit) for stage, fit in enumerate(fits)]
        super().__init__(self.sceneries[0], relaxation=0)

    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        first, steps = self.scenery, []
        counts = spread(np.tile(first.problem.other_sizes, (runs, 1)), first.starts, rng)
        for stage, scenery in enumerate(self.sceneries):
            self._schedule.at(stage)
            step, counts = taken(scenery, counts, rng)
            steps.append(step)
        self.require_little_strain(steps)
        return Paths(steps, np.tile(first.initial, (runs, 1)))

    def carried(self, time: int) -> float:
        return self.discount

    def weight(self, time: int) -> float:
        return self.discount**time

    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        return np.asarray(np.vecdot(paths.own, kept - least))


class StagedBound(Bound):
    """``penalties`` has one for each stage."""

    def __init__(
        self,
        schedule: Schedule,
        fits: Sequence[Fit],
        precision: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._stages = stages = _Stages(schedule, fits)
        super().__init__(stages, precision, rng)
        runs = self.fitted_paths(_FITTED_PATHS, _FITTING_SHARE)
        paths, self.penalties = stages.draw(runs, rng), list[Penalty]()
        for stage, step in reversed(list(enumerate(paths.steps))):
            scenery = stages.sceneries[stage]
            q = step.cost + step.moves.expect(self._soon(step, self.penalties[:1]))
            rivals = scenery.menu.rivals(q)
            self.penalties.insert(0, regressed_penalty(step.counts, rivals, scenery.nodes))
        work = sum(scenery.work for scenery in stages.sceneries)
        self.piloted_by(self._foresight(paths), runs, work)

    def _soon(self, step: Step, following: Sequence[Penalty]) -> Array:
        """β times the next mean of W, which is 0 after the last stage."""
        for penalty in following:
            return self._stages.discount * penalty(penalty.features.ahead(step.counts, step.chains))
        return np.zeros((len(step.counts), 1, step.counts.shape[2]))

    def _backward(self, paths: Paths) -> Iterator[Backup]:
        for stage, step in reversed(list(enumerate(paths.steps))):
            now, soon = self.penalties[stage].at(step.counts), self.penalties[stage + 1 :]
            yield Backup(
                stage, step, now, self._soon(step, soon), self._stages.sceneries[stage].menu
            )

    def _foresight(self, paths: Paths) -> Foresight:
        return foreseen(paths, self._stages, self._backward(paths))
