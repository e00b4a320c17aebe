"""Where the paths of the others start and end, under each criterion. Neither cuts off a tail.

Discounted paths end at a random time whose law makes up for the discount (Brown and Haugh,
Information relaxation bounds for infinite horizon Markov decision processes, 2017).

Under the average cost, time is cut into windows of T steps. A deviator who may begin each window
in any state that it can reach does no worse than a real one. If it does not move the others, their
counts at the start of a window follow their long-run law, which is known. So one window from that
law bounds the long-run gap, with no burn-in, and only loses O(1/T).
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.counts import spread
from agents.evaluation.gaps.estimators import RandomEnd
from agents.evaluation.gaps.foresight.paths import Step, walk
from agents.evaluation.gaps.foresight.scenery import NoBound, Scenery
from agents.numerics.chains import Chain
from mfg_env.definition.checks import Array
from mfg_env.definition.game import time_of

#: A window lasts this many of a player's relaxations, within these limits.
_RELAXATIONS, _SHORTEST_WINDOW, _LONGEST_WINDOW = 10, 200, 1000
#: A fit gains more from many short windows, which start independently, than from a few long ones.
_FITTED_WINDOW = 50
#: Laws that differ by less than this are the same phase of a cycle.
_SAME_PHASE = 1e-12
#: Likelihood ratios may multiply the second moment of a path's sum by this much on average.
#: Beyond that, rare paths carry the mean, and an interval from the usual ones is not to be trusted.
_MOST_STRAIN = 3.0
#: A logarithm far beyond that, whose exponential is still finite.
_HUGE_LOG = 200
_PUSHED = (
    "the deviator moves the others, through the kernel or through what they see, and under the "
    "average cost no valid bound is known for that"
)
_STRAINED = (
    "with so few players the deviator moves the others too much. The exact gap may be in reach"
)


class Paths(NamedTuple):
    """R paths, and the law (R, S) at their start of a deviator who keeps its policy."""

    steps: list[Step]
    own: Array


class Horizon(ABC):
    def __init__(self, scenery: Scenery, relaxation: int) -> None:
        self.scenery, self.discount = scenery, scenery.problem.game.discount
        #: What the bound assumes and could only try.
        self.notes: tuple[str, ...] = ()

    #: The mean number of steps of a path.
    length: float

    def for_fitting(self) -> "Horizon":
        """The horizon whose paths a penalty is fitted on."""
        return self

    def require_little_strain(self, steps: list[Step]) -> None:
        """Refuse paths whose likelihood ratios vary too much."""
        strain, total, plain = np.zeros(len(steps[0].strain)), 0.0, 0.0
        for time, step in enumerate(steps):
            alive = slice(len(step.strain))
            total += self.weight(time) * np.exp(strain[alive].clip(max=_HUGE_LOG)).sum()
            plain += self.weight(time) * len(step.strain)
            strain[alive] += step.strain
        if total > _MOST_STRAIN * plain:
            raise NoBound(_STRAINED)

    @abstractmethod
    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        """Independent paths."""

    @abstractmethod
    def carried(self, time: int) -> float:
        """The weight of the next step, relative to this one."""

    @abstractmethod
    def weight(self, time: int) -> float:
        """The weight of a step in a saving."""

    @abstractmethod
    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        """Those of the paths, (R,), from the sums K and U from each first state, (R, S)."""


class DiscountedHorizon(Horizon):
    def __init__(self, scenery: Scenery, relaxation: int) -> None:
        super().__init__(scenery, relaxation)
        self._end = RandomEnd(self.discount)
        self.length = self._end.mean

    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        scenery, lives = self.scenery, np.sort(self._end.lives(runs, rng))[::-1]
        counts = spread(np.tile(scenery.problem.other_sizes, (runs, 1)), scenery.starts, rng)
        steps = list(walk(scenery, counts, lives, rng))
        self.require_little_strain(steps)
        return Paths(steps, np.tile(scenery.initial, (runs, 1)))

    def carried(self, time: int) -> float:
        return self.discount if time < self._end.certain else 1.0

    def weight(self, time: int) -> float:
        return self._end.weight(time)

    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        return np.asarray(np.vecdot(paths.own, kept - least))


class AverageHorizon(Horizon):
    def __init__(self, scenery: Scenery, relaxation: int) -> None:
        super().__init__(scenery, relaxation)
        self.length = int(np.clip(_RELAXATIONS * relaxation, _SHORTEST_WINDOW, _LONGEST_WINDOW))
        if not scenery.proved:
            self.notes = (
                "The upper bound takes the players' moves to ignore μ. They did at every e_t that "
                "was met, and where the players crowd in one place.",
            )

    def for_fitting(self) -> Horizon:
        shorter = copy(self)
        shorter.length = _FITTED_WINDOW
        return shorter

    @cached_property
    def _chains(self) -> Array:
        chains = None if self.scenery.problem.everyone.informed else self.scenery.constant_chains()
        if chains is None:
            raise NoBound(_PUSHED)
        return chains

    @cached_property
    def _cycles(self) -> list[Array]:
        """For each group, the laws (period, S) that follow each other in the long run."""
        return list(map(_cycle, self._chains, self.scenery.starts))

    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        scenery, steps = self.scenery, []
        times = rng.integers(math.lcm(*map(len, self._cycles)), size=runs)
        laws = np.stack([cycle[times % len(cycle)] for cycle in self._cycles], axis=1)
        counts = spread(np.tile(scenery.problem.other_sizes, (runs, 1)), laws, rng)
        for step in walk(scenery, counts, np.full(runs, self.length), rng):
            if not np.array_equal(step.chains, self._chains):
                raise NoBound(_PUSHED)
            steps.append(step)
        return Paths(steps, laws[:, scenery.own_group])

    def carried(self, time: int) -> float:
        return 1.0

    def weight(self, time: int) -> float:
        return 1 / self.length

    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        best_within_reach = np.where(self.scenery.reachable, least[:, None], np.inf).min(axis=2)
        saved = np.vecdot(paths.own, kept) - best_within_reach @ self.scenery.initial
        return np.asarray(saved / self.length)


def _cycle(matrix: Array, law: Array) -> Array:
    """The limits (period, S) of law · P^t, for each remainder of t."""
    chain = Chain(matrix)
    period = chain.period(law, _SAME_PHASE)
    laws = [Chain(np.linalg.matrix_power(matrix, period)).limit(law)]
    for _ in range(period - 1):
        laws.append(chain.step(laws[-1]))
    return np.array(laws)


_HORIZONS: dict[str, type[DiscountedHorizon | AverageHorizon]] = {
    "discounted": DiscountedHorizon,
    "average": AverageHorizon,
}


def horizon_of(scenery: Scenery, relaxation: int) -> Horizon:
    """The horizon for the game's criterion. A player forgets its start in ``relaxation`` steps."""
    return _HORIZONS[time_of(scenery.problem.game).kind](scenery, relaxation)
