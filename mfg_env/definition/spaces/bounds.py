"""Each player's bounds on a Box action, and the projection of other actions into those bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_env.basics.checks import Array

#: Bounds are moved inward by this fraction of |low| + |high|. If the cost has a pole on a bound,
#: rounding may put the pole slightly inside, and the cost between the two can be anything.
MARGIN = 1e-13
#: If the cost has a pole on a bound, an action on or beyond that bound is replaced by the point
#: this fraction of the range inside. That point is called the near point below.
_CLEARANCE = 0.01
#: The far point lies this many times as far from the bound as the near point.
_FARTHER = 10
#: At a pole, the cost rises from the near point to the bound by more than this many times its rise
#: from the far point to the near one. The ratio is 11 for a logarithm, and under 1/2 for a square
#: root.
_POLE_RISE = 3
#: At a pole, more than this fraction of the rise from the near point to the bound lies in the last
#: tenth of the way. A smooth cost whose minimum is nearby has at most a fifth of its rise there.
_RISE_AT_THE_EDGE = 0.5


class NoAction(ValueError):
    """The bounds leave some state without any action."""


class Bounds(NamedTuple):
    """The least and the greatest action of n players, each (n, m)."""

    low: Array
    high: Array

    def at(self, shares: Array) -> Array:
        """The actions low + shares · (high − low), (n, k, m), for ``shares`` (…, k, m)."""
        # The players are the inner axis in memory, since numpy is slow along a short one.
        by_column = shares.swapaxes(0, 1) if shares.ndim > 2 else shares[:, None]
        actions: Array = np.multiply(self.high - self.low, by_column, order="C")
        actions += self.low
        return np.asarray(np.minimum(actions, self.high, out=actions).swapaxes(0, 1))

    def shares(self, actions: Array) -> Array:
        """The fraction of the way from low to high at which each of ``actions`` (n, m) lies.

        This inverts ``at`` for one action a player. The result is clipped to [0, 1].
        """
        width = self.high - self.low
        return np.asarray(((actions - self.low) / np.where(width > 0, width, 1)).clip(0, 1))

    def with_margin(self, share: float = MARGIN) -> "Bounds":
        """These bounds moved inward by a ``share`` of their size, off any pole of the cost."""
        magnitude = np.abs(self.low) + np.abs(self.high)
        margin = np.minimum(share * magnitude, (self.high - self.low) / 2)
        low = self.low + margin
        return Bounds(low, np.maximum(self.high - margin, low))

    def cleared(self) -> "Bounds":
        """These bounds moved so far inward that a function with a pole on them stays moderate."""
        clearance = _CLEARANCE * (self.high - self.low)
        return Bounds(self.low + clearance, self.high - clearance)

    def of(self, players: Array) -> "Bounds":
        """The bounds of the players with these indices."""
        return Bounds(self.low.take(players, axis=0), self.high.take(players, axis=0))


def nearest_allowed(
    bounds: Bounds, actions: Array, costs_of: Callable[[Array, Array], Array]
) -> Array:
    """Clip ``actions`` (n, m) to their bounds, and move them off a bound where the cost has a pole.

    An example is −log(consumption) on the budget constraint. A pole is detected from the cost on
    the bound and at three points inside. ``costs_of(players, actions)`` returns the costs of the
    players with these indices under these actions.
    """
    clipped = actions.clip(bounds.low, bounds.high)
    # The direction into the box: 1 on a lower bound, −1 on an upper one, and 0 on neither or both.
    inward = (clipped == bounds.low).astype(float) - (clipped == bounds.high)
    players = np.flatnonzero(inward.any(axis=1))
    if not len(players):
        return clipped
    step = (_CLEARANCE * inward * (bounds.high - bounds.low))[players]

    def costs_at(*distances: float) -> Array:
        probes = np.concatenate([clipped[players] + distance * step for distance in distances])
        return costs_of(np.tile(players, len(distances)), probes).reshape(len(distances), -1)

    edge, near = costs_at(0, 1)
    rises = (edge > near) | (edge == np.inf)
    if not rises.any():
        return clipped
    players = players[rises]
    step = step[rises]
    edge = edge[rises]
    near = near[rises]
    next_to_edge, far = costs_at(1 / _FARTHER, _FARTHER)
    rise = edge - near
    is_steep = (near > far) & (rise > _POLE_RISE * (near - far))
    rises_at_the_edge = edge - next_to_edge > _RISE_AT_THE_EDGE * rise
    has_pole = (edge == np.inf) | (is_steep & rises_at_the_edge)
    clipped[players[has_pole]] += step[has_pole]
    return clipped
