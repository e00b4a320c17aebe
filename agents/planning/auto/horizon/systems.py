"""Which way Newton's linear systems are solved."""

from agents.planning.auto.horizon.banded import Banded
from agents.planning.auto.horizon.equations import Point
from agents.planning.auto.horizon.krylov import Krylov
from agents.planning.auto.horizon.slopes import Slopes, TooLarge

#: With more states than this a dense block takes too long, and with more entries too much memory.
_MOST_STATES, _MOST_ENTRIES = 600, 3e7


class Systems:
    """Those of the points that follow ``start``, as a ``Curve`` of ``continuation``."""

    is_delicate = False

    def __init__(self, start: Point) -> None:
        self._start, layers = start, start.passage.mdp.layers
        self._slopes = [Slopes(start, step) for step in range(len(layers))]
        n, width = layers[0].cost.shape
        self._is_large = n > _MOST_STATES or n**2 * (len(layers) + width) > _MOST_ENTRIES

    def beginning(self) -> Point:
        return self._start

    def linearised(self, point: Point) -> Banded | Krylov:
        if not self._is_large:
            try:
                return Banded(point, [slopes.at(point) for slopes in self._slopes])
            except TooLarge:
                self._is_large = True
        return Krylov(point)

    def forget(self) -> None:
        for slopes in self._slopes:
            slopes.forget()

    def require_continuity(self, point: Point, other: Point) -> None:
        """A jump loses the curve, and the next one is tried."""
