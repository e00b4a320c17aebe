"""The functions of ``Averages`` and ``Prices``, which give k numbers for each of n players."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, real_array
from mfg_env.definition.rules.action_bounds import ActionBounds
from mfg_env.definition.rules.callbacks import UNUSABLE, Date, at_step
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.states import States


class NotFiniteError(ValueError):
    """A user's function gave NaN or an infinity."""


@dataclass(frozen=True)
class PlayerFunction:
    """A function of states and actions, and perhaps of prices, with its results checked."""

    name: str
    function: Callable[..., Any]
    states: States
    actions: Actions
    #: How many numbers k the function returns for each player; None until that is known.
    width: int | None = None
    #: The game's bounds, if they ignore the aggregate. The function gets no action beyond them.
    bounds: ActionBounds | None = None

    def at_step(self, date: Date) -> "PlayerFunction":
        """The function at another step of a horizon, if it takes the step."""
        bounds = self.bounds and self.bounds.at_step(date)
        return replace(self, function=at_step(self.function, date), bounds=bounds)

    def _confined(self, states: Array, actions: Array) -> Array:
        """``actions``, with each that lies on or beyond a bound moved inside, unless it is a 0.

        Players' real actions lie inside already. This is for those that the library makes up.
        """
        if self.bounds is None:
            return actions
        bounds = self.bounds.of(states, actions, UNUSABLE)
        is_beyond = (actions < bounds.low) | (actions > bounds.high)
        is_on_bound = (actions == bounds.low) | (actions == bounds.high)
        is_moved = is_beyond | (is_on_bound & (actions != 0))
        return np.where(is_moved, actions.clip(*bounds.cleared()), actions)

    def __call__(self, states: Array, actions: Array | None, *prices: Array) -> Array:
        """The checked values (n, k) of n players. A function of states alone needs no actions."""
        shown_actions: Any = UNUSABLE
        if actions is not None:
            shown_actions = self.actions.for_user(self._confined(states, actions))
        given = self.function(self.states.for_user(states), shown_actions, *map(np.array, prices))
        rows = real_array(self.name, given)
        if rows.ndim == 1:
            rows = rows[:, None]
        n = len(states)
        # While the width is unknown, any number of columns but zero is accepted.
        if rows.ndim != 2 or rows.shape != (n, self.width or rows.shape[1] or 1):
            raise ValueError(
                f"{self.name} returned shape {np.shape(given)} for {n} players; "
                f"expected ({n}, {self.width or 'k'}), one row a player."
            )
        if not np.isfinite(rows).all():
            at = np.argwhere(~np.isfinite(rows))[0][0]
            raise NotFiniteError(
                f"{self.name} is {rows[at]} at state {states[at]}. It must be finite."
            )
        return rows
