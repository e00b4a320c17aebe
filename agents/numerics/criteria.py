"""How costs over time add up: discounted by β < 1, or as a long-run average, written β = 1.

Both criteria describe a policy's cost J by a gain g and a bias h that solve g + h = c + β P h:

    discounted    J = g / (1 − β) + h,    with one g for all states
    average       J = g,                  with one g for each closed class

(Puterman, Markov Decision Processes, chapters 6 and 8). The total cost up to a horizon is a third
criterion, with g = 0 and J = h. ``Chain`` computes g and h. Whatever else differs between the
criteria is here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from agents.numerics.chains import Values
from agents.numerics.stage_order import StageOrder
from mfg_env.basics.checks import Array, Matrix

#: Near enough to 1 to rank policies as the average does, and far enough to be well conditioned.
_NEARLY_ONE = 0.999
#: With restarts at the rate t, t · V varies by O(t) within a closed class and by O(1) between
#: classes. So a gap in t · V of the order of t to this power tells classes apart.
_CLASS_GAP_POWER = 0.75
#: The gap must exceed this multiple of that power.
_CLASS_GAP_FACTOR = 30


class Criterion(ABC):
    """One way of adding up costs over time."""

    #: If this criterion's bias need not be unique, a discount whose unique solution breaks the tie.
    tie_breaking_discount: float | None = None
    #: Whether play goes on for ever.
    has_long_run = True

    def starting_law(self, law: Array) -> Array:
        """The law (S,) over which J is averaged in a population with the distribution ``law``.

        It is ``law`` itself, or with a horizon its first layer, scaled to a mass of 1.
        """
        return law

    @property
    @abstractmethod
    def total_weight(self) -> float:
        """The weight of all steps together in J."""

    @abstractmethod
    def total(self, values: Values) -> Array:
        """J in each state, (S,)."""

    @abstractmethod
    def q_level(self, values: Values, law: Array) -> Array:
        """What to add in each state, (S,), to c + β P h to get Q.

        Under the average cost, Q has a free constant, which is chosen so that the minimum of Q has
        mean 0 under ``law``.
        """

    @abstractmethod
    def learned_q(self, differential: Array, gain: float, law: Array) -> Array:
        """Q (S, A), from what a learner keeps: the ``differential`` c − g + β P h and one gain g.

        ``law`` is the population's distribution, as in ``q_level``.
        """

    @abstractmethod
    def gains_in(self, values: Array, restart_rate: float) -> Array | float:
        """Each state's gain (S,) above the least, read off the values of a chain with restarts.

        The chain restarts with the probability ``restart_rate`` a step. The result is 0 if all
        states have the same gain, as they always do with a discount.
        """

    @abstractmethod
    def absorbed_by_gain(self, kernel: Matrix, rows: Array, errors: Array) -> Array:
        """The part (S,) of the ``errors`` (S,) in g + h = c + β P h that a shift of gains explains.

        P is ``kernel[rows]``. Under the average cost each closed class has a gain of its own, and
        the result is P · errors. Under the other criteria it is 0.
        """


@dataclass(frozen=True)
class DiscountedCost(Criterion):
    """The discounted cost Σ βⁿ c_n over an infinite horizon."""

    discount: float

    @property
    def total_weight(self) -> float:
        return 1 / (1 - self.discount)

    def total(self, values: Values) -> Array:
        return values.gain / (1 - self.discount) + values.bias

    def q_level(self, values: Values, law: Array) -> Array:
        return self.discount * values.gain / (1 - self.discount)

    def learned_q(self, differential: Array, gain: float, law: Array) -> Array:
        return differential + gain / (1 - self.discount)

    def gains_in(self, values: Array, restart_rate: float) -> Array | float:
        return 0.0

    def absorbed_by_gain(self, kernel: Matrix, rows: Array, errors: Array) -> Array:
        return np.zeros(len(errors))


@dataclass(frozen=True)
class TotalCost(DiscountedCost):
    """The cost Σ βⁿ c_n up to n = T, in the mean over the stages of ``tree``. The gain is 0.

    Vectors have one layer of states for each stage, as in ``agents.numerics.staged``.
    """

    tree: StageOrder
    has_long_run = False

    def starting_law(self, law: Array) -> Array:
        weights = len(self.tree) * self.tree.chances * (self.tree.times == 0)
        return np.asarray(law * weights.repeat(len(law) // len(self.tree)))

    @property
    def total_weight(self) -> float:
        return float((self.discount ** np.arange(self.tree.depth + 1)).sum())

    def total(self, values: Values) -> Array:
        return values.bias

    def q_level(self, values: Values, law: Array) -> Array:
        return values.gain

    def learned_q(self, differential: Array, gain: float, law: Array) -> Array:
        """Q (S, A) of the finite horizon, from that of the endless problem that learners solve.

        Learners start again after step T, and subtract the gain at each step. So the gains of the
        remaining steps are added back, and the discounted value of the restart is taken off.
        """
        weights = self.discount ** np.arange(self.tree.depth + 1)
        restart_value = self.starting_law(law) @ differential.min(axis=1)
        level = (gain * weights.cumsum() - self.discount * weights * restart_value)[::-1]
        level = level[self.tree.times]
        return np.asarray(differential + level.repeat(len(law) // len(level))[:, None])


class AverageCost(Criterion):
    """The long-run average cost: the limit of the mean of c_1, …, c_n."""

    tie_breaking_discount = _NEARLY_ONE

    @property
    def total_weight(self) -> float:
        return 1.0

    def total(self, values: Values) -> Array:
        return values.gain

    def q_level(self, values: Values, law: Array) -> Array:
        return np.asarray(-values.gain - law @ values.bias)

    def learned_q(self, differential: Array, gain: float, law: Array) -> Array:
        return np.asarray(differential - law @ differential.min(axis=1))

    def gains_in(self, values: Array, restart_rate: float) -> Array | float:
        # States that cannot reach each other have gains of their own, which show in V as g / t.
        gains = restart_rate * (values - values.min())
        order = np.argsort(gains)
        new_class = np.diff(gains[order]) > _CLASS_GAP_FACTOR * restart_rate**_CLASS_GAP_POWER
        if not new_class.any():
            return 0.0
        classes = np.empty(len(gains), dtype=np.intp)
        classes[order] = np.append(0, new_class).cumsum()
        means = np.bincount(classes, gains) / np.bincount(classes)
        return np.asarray(means[classes])

    def absorbed_by_gain(self, kernel: Matrix, rows: Array, errors: Array) -> Array:
        return np.asarray(kernel[rows] @ errors)


def criterion_of(discount: float) -> Criterion:
    """The criterion that a discount in [0, 1] stands for in a stationary game."""
    return AverageCost() if discount == 1 else DiscountedCost(discount)
