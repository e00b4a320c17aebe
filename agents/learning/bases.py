"""The functions of the state, and of the action, whose products span a fitted Q."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from mfg_env.definition.actions import Actions, BoxActions
from mfg_env.definition.checks import Array, Matrix
from mfg_env.definition.frames import Frame
from mfg_env.definition.grids import even_grid
from mfg_env.definition.nodes import Nodes

#: About how many Box actions are compared in each state.
_MENU_SIZE = 400


def hat_functions(knots: Nodes, states: Array) -> Matrix:
    """The weight of each knot at each state, (n, knots). On finitely many states it is one-hot."""
    near, shares = knots.stencil(states)
    starts = near.shape[1] * np.arange(len(states) + 1)
    return sparse.csr_array((shares.ravel(), near.ravel(), starts), (len(states), len(knots)))


class ActionBasis(ABC):
    """``menu`` holds the actions among which Q is minimised."""

    menu: Array

    @abstractmethod
    def at(self, actions: Array) -> Matrix:
        """The functions at n actions, (n, ·)."""

    @abstractmethod
    def reported(self, q: Array) -> Array:
        """The Q that a solution holds, from that at each action of the menu."""


class Indicators(ActionBasis):
    """One function for each Discrete action."""

    def __init__(self, count: int) -> None:
        self.menu = np.arange(count)

    def at(self, actions: Array) -> Matrix:
        return sparse.eye_array(len(self.menu), format="csr")[actions]

    def reported(self, q: Array) -> Array:
        return q


class Monomials(ActionBasis):
    """All monomials up to a degree, in a Box action that is scaled to [−1, 1]."""

    def __init__(self, box: BoxActions, degree: int) -> None:
        self._box, self._degree = box, degree
        odd_count = int(_MENU_SIZE ** (1 / box.size)) | 1  # So that the centre is on the menu.
        self.menu = even_grid(Frame.plain(box.low, box.high), max(odd_count, 3)).points

    def at(self, actions: Array) -> Matrix:
        factors = np.column_stack([np.ones(len(actions)), self._box.to_unit(actions)])
        powers = combinations_with_replacement(range(factors.shape[1]), self._degree)
        columns = [factors[:, list(power)].prod(axis=1) for power in powers]
        return sparse.csr_array(np.column_stack(columns))

    def reported(self, q: Array) -> Array:
        return np.asarray(q.min(axis=1, keepdims=True))


def action_basis(actions: Actions, degree: int) -> ActionBasis:
    """The basis for a game's actions."""
    return (
        Monomials(actions, degree) if isinstance(actions, BoxActions) else Indicators(actions.size)
    )
