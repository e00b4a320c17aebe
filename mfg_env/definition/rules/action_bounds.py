"""Calls a user's ``action_bounds``, and checks what it returns.

Actions with Discrete parts have a branch for each combination of those parts, with bounds of its
own. In a ``Bounds``, a Discrete part has its value as both ends.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, one_of, real_array
from mfg_env.definition.rules.callbacks import (
    UNUSABLE,
    Date,
    at_step,
    check_signature,
    present,
    with_step_argument,
)
from mfg_env.definition.spaces.actions import Actions, BoxActions, NamedActions
from mfg_env.definition.spaces.bounds import MARGIN, Bounds, NoAction
from mfg_env.definition.spaces.states import States


@dataclass(frozen=True)
class ActionBounds:
    """The bounds of a game's Box actions, which the user's ``function`` narrows if there is one."""

    states: States
    actions: BoxActions
    function: Callable[..., Any] | None = None

    def at_step(self, date: Date) -> "ActionBounds":
        """The bounds at another step of a horizon."""
        return replace(self, function=at_step(self.function, date))

    def ignore_the_aggregate(self, states: Array, dates: Sequence[Date]) -> bool:
        """Whether there is a function, and it does without its aggregate in these trial states."""
        branches = self.actions.branches
        try:
            for date, branch in product(dates or [()], branches):
                self.at_step(date).of(states, np.tile(branch, (len(states), 1)), UNUSABLE)
        except Exception:
            return False
        return self.function is not None

    def of(self, states: Array, actions: Array, aggregate: Any) -> Bounds:
        """The bounds of n players on the branches that their ``actions`` (n, m) lie on.

        A player whose branch allows no action gets the first branch that does.
        """
        low, high = self._of_branch(states, actions, aggregate)
        if self.function is None:
            return Bounds(low, high)
        lacking = np.flatnonzero(_is_empty(low, high))
        for branch in self.actions.branches:
            if not len(lacking):
                break
            on_branch = np.tile(branch, (len(lacking), 1))
            low[lacking], high[lacking] = self._of_branch(states[lacking], on_branch, aggregate)
            lacking = lacking[_is_empty(low[lacking], high[lacking])]
        if len(lacking):
            at = lacking[0]
            raise NoAction(
                f"action_bounds leaves no action at state {states[at]}: within action_space, low "
                f"is {low[at]} and high is {high[at]} for {self.actions.names}, when the "
                f"callbacks get {aggregate}. Return (low, high) in this order, and narrow the "
                "states, or the range of any prices, so that every state has an action."
            )
        return Bounds(low, high)

    def _of_branch(self, states: Array, actions: Array, aggregate: Any) -> Bounds:
        """The bounds on the branches of ``actions``, which may allow no action."""
        shape = len(states), self.actions.size
        low = np.broadcast_to(self.actions.low, shape)
        high = np.broadcast_to(self.actions.high, shape)
        if self.function is None:
            return Bounds(low, high)
        given = self.function(self.states.for_user(states), aggregate)
        return _narrowed(Bounds(low, high), "action_bounds", given)


class _NamedBounds(ActionBounds):
    """The bounds of actions with named parts, whose function also gets the Discrete parts."""

    actions: NamedActions

    def _of_branch(self, states: Array, actions: Array, aggregate: Any) -> Bounds:
        layout = self.actions.layout
        low = np.where(layout.is_discrete, actions, self.actions.low)
        high = np.where(layout.is_discrete, actions, self.actions.high)
        if self.function is None:
            return Bounds(low, high)
        box_parts = {name: at for name, at in layout.parts.items() if isinstance(at, slice)}
        parts = self.actions.for_user(actions)
        discrete_parts = {name: part for name, part in parts.items() if name not in box_parts}
        try:
            given = self.function(self.states.for_user(states), discrete_parts, aggregate)
        except KeyError as error:
            error.add_note(f"In action_bounds, a has only the Discrete parts {[*discrete_parts]}.")
            raise
        if not isinstance(given, Mapping):
            raise TypeError(
                "action_bounds must return a dict with a pair (low, high) for any of the Box "
                f"parts {list(box_parts)}, got a {type(given).__name__}."
            )
        for name, ends in given.items():
            columns = box_parts[one_of("Box part in action_bounds", name, box_parts)]
            widest = Bounds(low[:, columns], high[:, columns])
            low[:, columns], high[:, columns] = _narrowed(widest, f"action_bounds[{name!r}]", ends)
        return Bounds(low, high)


def action_bounds_of(
    function: Any, states: States, actions: Actions, dates: Sequence[Date]
) -> ActionBounds | None:
    """Check a user's ``action_bounds``. Discrete actions have no bounds, and get None."""
    if function is not None and not (callable(function) and isinstance(actions, BoxActions)):
        raise TypeError(
            "action_bounds must be a function: of (x, mu) for Box actions, or of (x, a, mu) for "
            "actions with named parts."
        )
    if not isinstance(actions, BoxActions):
        return None
    kind = _NamedBounds if actions.part_names else ActionBounds
    arguments = ("x", "a", "mu") if actions.part_names else ("x", "mu")
    if dates:
        function = with_step_argument("action_bounds", function, present(dates[0]), *arguments)
    elif function is not None:
        check_signature("action_bounds", function, *arguments)
    return kind(states, actions, function)


def _is_empty(low: Array, high: Array) -> Array:
    """Which of n players have a lower bound above the upper one, by more than rounding."""
    if (low <= high).all():
        return np.zeros(len(low), dtype=bool)
    magnitude = np.abs(low) + np.abs(high)
    return np.asarray(((high - low) / 2 < -MARGIN * magnitude).any(axis=1))


def _narrowed(widest: Bounds, name: str, given: Any) -> Bounds:
    """Check a user's pair (low, high), and intersect it with the bounds ``widest``."""
    shape = widest.low.shape
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must return a pair (low, high), each of shape {shape}.")
    ends = []
    for side, value in zip(("low", "high"), given, strict=True):
        end = real_array(f"The {side} of {name}", value)
        if shape[1] == 1 and end.ndim == 1:
            end = end[:, None]
        if end.shape not in ((), (1, 1), shape[1:], shape) or np.isnan(end).any():
            raise ValueError(
                f"{name} returned a {side} of shape {np.shape(value)}, or with NaN; "
                f"expected a number, or shape {shape} with one row a player."
            )
        ends.append(end)
    return Bounds(np.maximum(ends[0], widest.low), np.minimum(ends[1], widest.high))
