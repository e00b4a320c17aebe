"""Step-size control for ``damped_newton``: how much of each stage's Newton step is taken."""

from typing import Protocol

import numpy as np

from mfg_env.basics.checks import Array

#: The most that a probability changes in one iteration.
_LARGEST_CHANGE = 0.5
#: The factor on a stage's trust radius when its change points against the one before.
_SHRINKING = 0.5
#: The factor on that radius otherwise.
_GROWTH = 1.4


class StepControl(Protocol):
    """A rule that shortens the Newton step of one stage of the horizon."""

    def __call__(self, step: int, change: Array, /) -> Array:
        """The fraction (S, 1) to take of the change (S, A) of the policy at the stage ``step``."""


def each_state_alone(_: int, change: Array) -> Array:
    """Shorten each state's change separately, so that no probability changes by too much.

    States then do not hold each other back, which is the quickest rule where it converges.
    """
    largest = np.abs(change, order="F").max(axis=1, keepdims=True)  # Quicker for few actions.
    return np.asarray(_LARGEST_CHANGE / largest.clip(_LARGEST_CHANGE))


class TrustRegions:
    """Shortens each stage's change as a whole, so that it keeps its direction.

    Each stage has a radius that bounds the change of any probability. It shrinks while the stage's
    changes oscillate, but not below ``least``, and grows otherwise.
    """

    def __init__(self, least: float) -> None:
        self._least = least
        #: Each stage's last change and radius.
        self._before: dict[int, tuple[Array, float]] = {}

    def __call__(self, step: int, change: Array) -> Array:
        before, radius = self._before.get(step, (change, _LARGEST_CHANGE))
        radius *= _SHRINKING if np.vdot(before, change) < 0 else _GROWTH
        radius = min(max(radius, self._least), _LARGEST_CHANGE)
        self._before[step] = change, radius
        return np.full((len(change), 1), radius / max(np.abs(change).max(), radius))
