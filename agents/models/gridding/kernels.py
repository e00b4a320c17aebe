"""The interface of a transition kernel from a continuous game's state-action pairs to nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from agents.numerics.deadline import check_time
from agents.numerics.mdp import Kernel, LinearMap
from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.rules.callback_rules import FrozenCallbacks
from mfg_env.definition.spaces.nodes import Nodes

#: A policy beside its best response has this many columns.
_KEPT_WIDTH = 2


@dataclass(frozen=True)
class Pairs:
    """n state-action pairs, with the game's callbacks ``frozen`` at one mean field."""

    frozen: FrozenCallbacks
    states: Array
    actions: Array

    def costs(self) -> Array:
        return self.frozen.costs(self.states, self.actions)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Array | slice) -> "Pairs":
        return Pairs(self.frozen, self.states[index], self.actions[index])

    def blocks(self, size: int) -> Iterator["Pairs"]:
        """Yield these pairs in blocks of ``size``, or one by one if ``size`` is 0."""
        step = max(size, 1)
        for first in range(0, len(self), step):
            check_time()
            yield self[first : first + step]

    def in_blocks(self, function: Callable[["Pairs"], Array], size: int) -> Array:
        """A function with one result for each pair, computed for ``size`` pairs at a time."""
        if len(self) <= size:
            return function(self)
        return np.concatenate([*map(function, self.blocks(size))])


#: Maps n pairs to the expectation (n,) of some fixed values at the next node.
Expectation = Callable[[Pairs], Array]


class WallChances(NamedTuple):
    """The probabilities (n,) that a step ends on or beyond a wall, and strictly beyond it."""

    reaching: Array
    crossing: Array


class GridKernel(ABC):
    """The kernel on the nodes, computed from the game's callbacks when it is needed."""

    nodes: Nodes
    #: The number of next states that the callbacks compute for the expectation after one pair.
    draws = 1

    @cached_property
    def _repeats(self) -> dict[int, Array]:
        return {1: self.nodes.states}

    def repeated_states(self, width: int) -> Array:
        """Each node ``width`` times in a row. A narrow array is kept, as all stages hold it."""
        states = self._repeats.get(width)
        if states is None:
            states = self.nodes.states.repeat(width, axis=0)
        if width <= _KEPT_WIDTH:
            self._repeats[width] = states
        return states

    @abstractmethod
    def moves(self, pairs: Pairs) -> Array:
        """The callbacks' raw output on the transitions of these pairs.

        It is cheaper than ``rows``, and equal outputs give equal rows.
        """

    @abstractmethod
    def rows(self, pairs: Pairs) -> Matrix:
        """The law of the next node after each pair, (n, S)."""

    def operator(self, pairs: Pairs) -> LinearMap:
        """``rows`` for products alone, which may rest on a guess that ``confirm`` tests."""
        return cast(LinearMap, self.rows(pairs))

    def confirm(self, pairs: Pairs) -> None:
        """Test any guess about the dynamics on these pairs, and give it up for good if it fails."""
        return

    def suits(self, trials: Sequence[Pairs]) -> bool:
        """Whether this kernel also serves the rules of these trial pairs, as at another stage."""
        return True

    def expectation(self, values: Array, frozen: FrozenCallbacks) -> Expectation:
        """The function pairs ↦ rows(pairs) · ``values``, for a search that tries many pairs.

        All those pairs must have the callbacks ``frozen``.
        """
        return lambda pairs: np.asarray(self.rows(pairs) @ values)

    def wall_chances(self, pairs: Pairs) -> WallChances:
        """How likely each of these pairs is to take a player to a wall that clips."""
        return WallChances(np.zeros(len(pairs)), np.zeros(len(pairs)))


class GivenLaws(GridKernel):
    """The kernel of a game with Discrete states, whose ``transition`` returns the rows itself."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes

    def moves(self, pairs: Pairs) -> Array:
        return pairs.frozen.moves(pairs.states, pairs.actions, np.empty(0))

    def rows(self, pairs: Pairs) -> Matrix:
        return self.moves(pairs)


@dataclass(frozen=True)
class PairKernel(Kernel):
    """An MDP's ``Kernel`` with one row for each of ``pairs``, computed anew at every use."""

    grid_kernel: GridKernel
    pairs: Pairs

    def expect(self, values: Array) -> Array:
        return self.grid_kernel.expectation(values, self.pairs.frozen)(self.pairs)

    def operator(self, index: Array) -> LinearMap:
        return self.grid_kernel.operator(self.pairs[index])

    def rows(self, index: Array) -> Matrix:
        return self.grid_kernel.rows(self.pairs[index])
