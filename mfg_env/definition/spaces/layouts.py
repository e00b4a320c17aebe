"""The coordinates of continuous states: their ranges, their kinds and their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from mfg_env.basics.checks import Array, one_of, real_array
from mfg_env.definition.spaces.domains import BOUND_ROUNDING


@dataclass(frozen=True)
class StateLayout:
    """The bounds, kinds and names of the d coordinates of a state.

    Each field has one entry for each coordinate. A batch of states is an array (n, d) of floats
    with its columns in that order. A part is one entry of a Dict space, and covers one coordinate
    if it is Discrete, or as many as its Box has.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    #: Whether ``high`` is the same place as ``low``.
    periodic: tuple[bool, ...]
    #: Whether the coordinate is a Discrete part, with the values 0 to ``high``.
    is_discrete: tuple[bool, ...]
    #: The name of the part that the coordinate belongs to; empty if the states have no parts.
    names: tuple[str, ...] = ()

    @classmethod
    def plain(cls, low: Any, high: Any) -> "StateLayout":
        """The layout of a Box with these bounds, and with no periodic coordinate."""
        all_false = (False,) * len(low)
        return cls(tuple(map(float, low)), tuple(map(float, high)), all_false, all_false)

    @cached_property
    def width(self) -> Array:
        return np.asarray(np.subtract(self.high, self.low))

    @cached_property
    def continuous(self) -> Array:
        """The indices of the coordinates that are not Discrete parts."""
        return np.flatnonzero(np.logical_not(self.is_discrete))

    @cached_property
    def levels(self) -> dict[int, int]:
        """The number of values of each Discrete part, by its coordinate."""
        coordinates = np.flatnonzero(self.is_discrete).tolist()
        return {coordinate: int(self.high[coordinate]) + 1 for coordinate in coordinates}

    def combinations(self, states: Array) -> Array:
        """The number (n,) of each state's combination of Discrete parts, counted in C order."""
        numbers = np.zeros(len(states))
        for coordinate, count in self.levels.items():
            numbers = numbers * count + states[:, coordinate]
        return numbers.astype(np.intp)

    @cached_property
    def parts(self) -> dict[str, int | slice]:
        """The columns of each part, by name: an index if it is Discrete, and a slice if a Box."""
        parts: dict[str, int | slice] = {}
        for name in dict.fromkeys(self.names):
            first = self.names.index(name)
            size = self.names.count(name)
            parts[name] = first if self.is_discrete[first] else slice(first, first + size)
        return parts

    def columns(self, name: str) -> slice:
        """The columns of the part that a user named."""
        place = self.parts[one_of("part of the state", name, self.parts)]
        return slice(place, place + 1) if isinstance(place, int) else place

    def only(self, columns: slice) -> "StateLayout":
        """The layout of the coordinates in ``columns`` alone, without their names."""
        return StateLayout(
            self.low[columns], self.high[columns], self.periodic[columns], self.is_discrete[columns]
        )

    def order_for(self, other: "StateLayout", name: str) -> list[int] | None:
        """The permutation of these coordinates that puts the parts in the order of ``other``.

        The result is None if the orders agree already, or if either layout has no names, in which
        case coordinates are matched by position. ``name`` is what the error calls the owner of this
        layout.
        """
        if not (self.names and other.names) or self.names == other.names:
            return None
        if sorted(self.names) != sorted(other.names):
            raise ValueError(
                f"{name} has the parts {list(self.parts)}, and the states have "
                f"{list(other.parts)}. Their names and sizes must agree. To match them by "
                "position, pass Measure(law.points, law.weights)."
            )
        indices = range(len(self.names))
        return [index for part in other.parts for index in indices[self.columns(part)]]

    def permuted(self, order: list[int]) -> "StateLayout":
        """The layout whose i-th coordinate is this one's coordinate ``order[i]``."""

        def reordered(field: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(field[index] for index in order)

        fields = self.low, self.high, self.periodic, self.is_discrete, self.names
        return StateLayout(*map(reordered, fields))

    def label(self, coordinate: int) -> str:
        """The name of a coordinate in messages and plots."""
        if not self.names:
            return "state" if len(self.low) == 1 else f"state[{coordinate}]"
        name = self.names[coordinate]
        index = coordinate - self.names.index(name)
        return name if self.names.count(name) == 1 else f"{name}[{index}]"

    def space(self) -> Box | Dict:
        """The Gymnasium space, in float64."""
        low = np.array(self.low)
        high = np.array(self.high)
        if not self.names:
            return Box(low, high, dtype=np.float64)
        parts: list[tuple[str, Any]] = [
            (name, Discrete(int(high[place]) + 1))
            if isinstance(place, int)
            else (name, Box(low[place], high[place], dtype=np.float64))
            for name, place in self.parts.items()
        ]
        return Dict(parts)

    def covers(self, points: Array) -> Array:
        """Which of ``points`` (n, d) lie within the bounds, up to the rounding of the bounds.

        A periodic coordinate may have any value.
        """
        slack = np.where(self.periodic, np.inf, BOUND_ROUNDING * self.width)
        within = (points >= self.low - slack) & (points <= self.high + slack)
        return np.asarray(within.all(axis=1))

    def wrap_and_clip(self, points: Array) -> Array:
        """Bring ``points`` (n, d) into bounds: wrap periodic coordinates, and clip the rest."""
        inside = points.clip(self.low, self.high)
        for axis in np.flatnonzero(self.periodic):
            wrapped = (points[:, axis] - self.low[axis]) % self.width[axis]
            # For a tiny negative number, the remainder rounds to the whole period.
            inside[:, axis] = self.low[axis] + np.where(wrapped < self.width[axis], wrapped, 0)
        return np.asarray(inside)

    def shortest(self, differences: Array) -> Array:
        """Differences (…, d) of states, taken the short way around periodic coordinates."""
        if not any(self.periodic):
            return differences
        period = np.where(self.periodic, self.width, 1)
        wrapped = differences - np.rint(differences / period) * period
        return np.where(self.periodic, wrapped, differences)

    def by_name(self, rows: Array) -> dict[str, Array]:
        """Split states (n, d) into a new array for each part: ints (n,) or floats (n, size)."""
        return {
            name: rows[:, place].astype(np.int64 if isinstance(place, int) else np.float64)
            for name, place in self.parts.items()
        }

    def rows(self, name: str, parts: Mapping[str, object]) -> Array:
        """Join a user's dict of parts into states (n, d), as the inverse of ``by_name``.

        One number holds for all n. The keys and the shapes are checked, but not the bounds.
        ``name`` is for error messages.
        """
        if set(parts) != set(self.parts):
            raise ValueError(f"{name} has the parts {list(parts)}; expected {list(self.parts)}.")
        arrays = {key: real_array(f"{name}[{key!r}]", parts[key]) for key in self.parts}
        n = max(len(array) if array.ndim else 1 for array in arrays.values())
        for key, array in arrays.items():
            size = self.names.count(key)
            if array.shape == () and size == 1:
                arrays[key] = np.full(n, array)
            elif array.shape != (n, size) and not (size == 1 and array.shape == (n,)):
                raise ValueError(
                    f"{name}[{key!r}] has shape {array.shape}; expected {size} number(s) for each "
                    f"of {n} player(s), one row a player."
                )
        return np.column_stack(list(arrays.values()))
