"""Keeps the mean fields that a route tries where the game's callbacks are defined.

A declared average lies between the least and the greatest value that one player can have. Callbacks
are often undefined at those ends, as a wage is without any capital. So a step covers only a part of
the way to an end, as in interior-point methods.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from agents.models.base import Model
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.player_functions import NotFiniteError
from mfg_env.definition.spaces.bounds import NoAction

#: A step takes an average at most this share of the way to an end of its range.
_FRACTION_TO_THE_END = 0.9
#: A change of an average below this share of its range is rounding, and limits no step.
_ROUNDING = 1e-13
#: A step to a field where the callbacks are undefined is halved up to this many times.
_MOST_HALVINGS = 20

T = TypeVar("T")


class Safeguard:
    """Shortens steps between the mean fields of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        coupling = model.rules.coupling
        self._has_averages = coupling.shape is not None and not (
            coupling.has_prices or coupling.has_law
        )
        if self._has_averages:
            deciding = model.deciding_stages
            ranges = {stage: _range_of_averages(stage) for stage in dict.fromkeys(deciding)}
            self._low, self._high = np.hstack([ranges[stage] for stage in deciding])

    @property
    def widths(self) -> Array:
        """The width of each declared average's range at each stage; empty without such averages."""
        return self._high - self._low if self._has_averages else np.empty(0)

    def admit(self, field: Array) -> None:
        """Widen the ranges, which come from a lattice of actions, to a field that players make."""
        if self._has_averages:
            averages = np.ravel(self._model.aggregate(field))
            self._low = np.minimum(self._low, averages)
            self._high = np.maximum(self._high, averages)

    def inside(self, origin: Array, target: Array) -> Array:
        """``target``, or the farthest field on the way to it whose averages keep off their ends."""
        if not self._has_averages:
            return target
        start = np.ravel(self._model.aggregate(origin))
        change = np.ravel(self._model.aggregate(target)) - start
        room = np.where(change > 0, self._high - start, start - self._low)
        allowed = _FRACTION_TO_THE_END * room.clip(0)
        is_too_far = np.abs(change) > allowed + _ROUNDING * (self._high - self._low)
        if not is_too_far.any():
            return target
        if len(target) == self._model.n_states:  # The averages follow from the law.
            share = (allowed[is_too_far] / np.abs(change[is_too_far])).min()
            return np.asarray(origin + share * (target - origin))
        return np.append(self._model.law(target), start + change.clip(-allowed, allowed))

    def residual(self, field: Array, image: Array) -> Array:
        """The change of each declared average from a field to its image, over its range."""
        if not self._has_averages:
            return np.empty(0)
        change = np.ravel(self._model.aggregate(image) - self._model.aggregate(field))
        return np.asarray(change / np.where(self._high > self._low, self._high - self._low, 1))

    def step(self, origin: Array, target: Array, work: Callable[[Array], T]) -> tuple[Array, T]:
        """Go from ``origin`` towards ``target``, and return the field reached with ``work`` there.

        The step stops short of the ends, and is halved for as long as a callback is not finite or
        the bounds leave no action. If that does not help, the last error is raised.
        """
        field = self.inside(origin, target)
        for _ in range(_MOST_HALVINGS):
            try:
                with np.errstate(all="ignore"):
                    return field, work(field)
            except (NotFiniteError, NoAction):
                field = (origin + field) / 2
        return field, work(field)


def _range_of_averages(stage: Model) -> Array:
    """The least and the greatest value (2, k) of each average over a stage's nodes and actions."""
    field = stage.field(stage.generic_law, None)
    options = stage.neutral_policy().options()[:, :1]
    if stage.rules.coupling.has_actions:
        options = stage.lattice(field)
    states = stage.nodes.states.repeat(options.shape[1], axis=0)
    values = stage.rules.coupling.statistics(
        states, options.reshape(len(states), *options.shape[2:]), stage.measure(field)
    )
    return np.stack([values.min(axis=0), values.max(axis=0)])
