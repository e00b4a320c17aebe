"""The third axis of a game: how the costs of its steps add up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mfg_env.definition.checks import Array


@dataclass(frozen=True)
class Time(ABC):
    """``discount`` is the β of the Bellman equation, which ``agents.numerics.criteria`` solves."""

    #: The word for it in refusals and in the manual's tables.
    kind: ClassVar[str]
    discount: float

    @abstractmethod
    def step_weights(self, steps: int) -> Array:
        """The weight of each step in the cost of a run of this length."""

    @abstractmethod
    def cost_name(self, steps: int) -> str:
        """What the cost of such a run is called."""


class Discounted(Time):
    """Σ βᵗ c_t."""

    kind = "discounted"

    def step_weights(self, steps: int) -> Array:
        return np.asarray(self.discount ** np.arange(steps))

    def cost_name(self, steps: int) -> str:
        return f"cost over {steps} steps"

    def __str__(self) -> str:
        return f"discount {self.discount:g}"


class Average(Time):
    """The limit of the mean of c_0, …, c_T."""

    kind = "average"

    def step_weights(self, steps: int) -> Array:
        return np.full(steps, 1 / steps)

    def cost_name(self, steps: int) -> str:
        return "cost a step"

    def __str__(self) -> str:
        return "average cost"


@dataclass(frozen=True)
class FiniteTime(Time):
    """Σ βᵗ c_t over the steps before T, and then βᵀ times the terminal cost."""

    kind = "finite"
    steps: int

    def step_weights(self, steps: int) -> Array:
        return np.asarray(self.discount ** np.arange(steps))

    def cost_name(self, steps: int) -> str:
        return f"cost over {steps} steps"

    def __str__(self) -> str:
        return f"horizon {self.steps}" + f", discount {self.discount:g}" * (self.discount < 1)


def time_with(discount: float, steps: int | None = None) -> Time:
    """The time that a checked discount stands for, with a horizon if there is one."""
    if steps is not None:
        return FiniteTime(discount, steps)
    return Average(discount) if discount == 1 else Discounted(discount)
