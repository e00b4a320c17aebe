"""Spaces with named Box and Discrete parts. Users see dicts, and the library uses float rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.domains import BoxDomain, Domain, FiniteDomain, check_space
from mfg_env.definition.spaces.layouts import StateLayout


def check_space_or_parts(name: str, space: object) -> None:
    """Refuse a space that is not a valid Discrete or Box, or a Dict of named ones."""
    if not isinstance(space, Box | Discrete | Dict):
        raise TypeError(
            f"{name} must be a gymnasium.spaces Box or Discrete, or a gymnasium.spaces.Dict of "
            f"these, got {space!r}."
        )
    if not isinstance(space, Dict):
        return check_space(name, space)
    if not len(space) or not all(isinstance(key, str) for key in space):
        raise ValueError(f"A Dict as {name} needs parts whose names are text, got {space}.")
    for key, part in space.items():
        check_space(f"{name}[{key!r}]", part)


def _domain_of(part: Any) -> Domain:
    """The domain of one part of a Dict, which is a Box or a Discrete space."""
    return BoxDomain(part) if isinstance(part, Box) else FiniteDomain(part)


class NamedDomain(BoxDomain):
    """The members of a Dict space, held as an array (n, size) of floats.

    The parts take up the columns in the order of the Dict. A Discrete part is one column that holds
    its value.
    """

    space: Any
    layout: StateLayout

    def __init__(self, space: Dict, periodic: tuple[bool, ...] | None = None) -> None:
        self.space = space
        self._parts = {name: _domain_of(part) for name, part in space.items()}
        coordinates: list[tuple[float, float, bool, str]] = []
        for name, part in self._parts.items():
            if isinstance(part, BoxDomain):
                ends = zip(part.low.tolist(), part.high.tolist(), strict=True)
                coordinates += [(low, high, False, name) for low, high in ends]
            else:
                coordinates.append((0.0, part.size - 1.0, True, name))
        low, high, whole, names = zip(*coordinates, strict=True)
        self.layout = StateLayout(low, high, periodic or (False,) * len(low), whole, names)
        self.low = np.array(low)
        self.high = np.array(high)
        self.size = len(low)

    def for_user(self, members: Array) -> dict[str, Array]:
        return self.layout.by_name(members)

    def typed(self, members: Array) -> Any:
        return {
            name: self._parts[name].typed(part) for name, part in self.for_user(members).items()
        }

    def fresh_space(self) -> Any:
        return Dict([(name, part.fresh_space()) for name, part in self._parts.items()])

    def contains(self, points: Array) -> Array:
        is_whole = (points[:, list(self.layout.is_discrete)] % 1 == 0).all(axis=1)
        return np.asarray(super().contains(points) & is_whole)

    def members(self, name: str, values: Any, n: int) -> Array:
        if isinstance(values, list | tuple) and all(isinstance(value, Mapping) for value in values):
            values = np.concatenate([self._one_row(name, value) for value in values])
        rows = self.layout.rows(name, values) if isinstance(values, Mapping) else values
        return super().members(name, rows, n)

    def _one_row(self, name: str, member: Mapping[str, Any]) -> Array:
        """Convert the dict of a single member to an array (1, d)."""
        return self.layout.rows(name, {key: [part] for key, part in member.items()})

    def batch(self, name: str, values: object) -> tuple[Array, bool]:
        if not isinstance(values, Mapping):
            raise TypeError(f"{name} must be a dict with the parts {list(self._parts)}.")
        single = all(
            np.shape(values.get(key, 0)) in ((), part.space.shape)
            for key, part in self._parts.items()
        )
        rows = self._one_row(name, values) if single else self.layout.rows(name, values)
        return self.members(name, rows, len(rows)), single

    def uniform(self, n: int, rng: np.random.Generator) -> Array:
        return self._at_levels(rng.random((n, self.size)))

    def _at_levels(self, levels: Array) -> Array:
        # A Discrete part with L values is the floor of a uniform number in [0, L).
        is_discrete = self.layout.is_discrete
        widths = np.where(is_discrete, self.layout.width + 1, self.layout.width)
        points = self.low + levels * widths
        return np.asarray(np.where(is_discrete, np.floor(points), points))
