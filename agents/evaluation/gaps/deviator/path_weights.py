"""The lengths of sampled paths, and the weight of each step in a player's cost.

The Monte Carlo lower and upper bounds on a Nash gap both sum their steps with these weights. A
discounted sum is estimated without the bias that truncating it would cause.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from mfg_env.basics.checks import Array

#: Once the discount has brought a step's weight down to this, paths end at random instead.
_LAST_WEIGHT = 0.1


class PathWeights(ABC):
    """How the cost under one criterion is estimated from paths of finite length."""

    #: The mean number of steps of a path.
    mean_length: float

    def lengths(self, runs: int, rng: np.random.Generator) -> Array:
        """The number of steps (runs,) of each path, in decreasing order."""
        return np.full(runs, int(self.mean_length))

    @abstractmethod
    def weight(self, time: int) -> float:
        """The weight of the step at this time, in the paths that reach it."""

    @abstractmethod
    def carried(self, time: int) -> float:
        """The weight of the next step, relative to that of the step at this time."""


class RandomLength(PathWeights):
    """An infinite horizon with a discount β < 1, as paths of random length.

    The first steps are certain, and are discounted. After them the weight stays constant, and a
    path goes on with probability β at each step. That gives every step its true weight in
    expectation (Brown and Haugh, Information Relaxation Bounds for Infinite Horizon Markov Decision
    Processes, 2017).
    """

    def __init__(self, discount: float) -> None:
        self._discount = discount
        self._certain_steps = math.ceil(math.log(_LAST_WEIGHT) / math.log(discount))
        self.mean_length = self._certain_steps + 1 / (1 - discount)

    def lengths(self, runs: int, rng: np.random.Generator) -> Array:
        further_steps = rng.geometric(1 - self._discount, runs)
        return self._certain_steps + np.sort(further_steps)[::-1]

    def weight(self, time: int) -> float:
        return self._discount ** min(time, self._certain_steps)

    def carried(self, time: int) -> float:
        return self._discount if time < self._certain_steps else 1.0


class FixedLength(PathWeights):
    """A finite horizon: every path goes through all stages, under the game's own discount."""

    def __init__(self, discount: float, length: int) -> None:
        self._discount = discount
        self.mean_length = length

    def weight(self, time: int) -> float:
        return self._discount**time

    def carried(self, time: int) -> float:
        return self._discount


class Window(PathWeights):
    """The mean over a window of steps, which stands for the long-run average."""

    def __init__(self, length: int) -> None:
        self.mean_length = length

    def weight(self, time: int) -> float:
        return 1 / self.mean_length

    def carried(self, time: int) -> float:
        return 1.0


def total_cost_weights(problem: DeviatorProblem) -> PathWeights | None:
    """The weights of a discounted or finite-horizon cost; None under the long-run average cost."""
    discount = problem.game.discount
    if problem.game.horizon is not None:
        return FixedLength(discount, problem.game.horizon + 1)
    return RandomLength(discount) if discount < 1 else None
