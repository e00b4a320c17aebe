"""What users write for ``interaction=``: what players see of each other, in place of μ."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, real_array

Statistics = Callable[..., ArrayLike] | ArrayLike


class StateActionLaw:
    """Callbacks of a ``FiniteGame`` get the joint law (S, A) of the players' states and actions.

    >>> from mfg_env import FiniteGame
    >>> roads = FiniteGame(1, 2, lambda law: law, [[[1], [1]]], 0.9, interaction=StateActionLaw())
    >>> roads.cost([[0.25, 0.75]])
    array([[0.25, 0.75]])
    """


class Averages:
    """Callbacks get the population's means (k,) of k numbers.

    Args:
        values: A table (S, k) for finitely many states, or (S, A, k) for finitely many actions
            too. Or a function of n players' ``(x, a)`` that returns (n, k). With a horizon it
            may take the step t last.

    >>> from mfg_env import FiniteGame
    >>> level = Averages([[0.0], [10.0]])
    >>> game = FiniteGame(2, 1, lambda m: [m, -m], [[[0, 1]]] * 2, 0.9, interaction=level)
    >>> game.cost([0.75, 0.25])
    array([[ 2.5],
           [-2.5]])
    """

    def __init__(self, values: Statistics) -> None:
        self._values = values


class Prices:
    """Callbacks get the prices (k,) at which the population's mean excess demand is zero.

    Nothing sets such a price among N players. With ``low`` equal to ``high`` the price is held
    fixed, and N players can then play the game.

    Args:
        excess_demand: A function of n players' ``(x, a, prices)`` that returns (n, k). With a
            horizon it may take the step t last.
        low, high: The range (k,) in which the prices are looked for.

    >>> import agents
    >>> from gymnasium.spaces import Box, Discrete
    >>> from mfg_env import ContinuousGame
    >>> market = ContinuousGame(  # Each buys 3 − p, and there is 1 for each.
    ...     Discrete(1), Box(0.0, 3.0), lambda x, a, p: (a**2 / 2 - (3 - p) * a)[:, 0],
    ...     transition=lambda x, a, p: np.ones((len(x), 1)), discount=0.9,
    ...     interaction=Prices(lambda x, a, p: a - 1, low=[0.0], high=[3.0]),
    ... )
    >>> agents.solve(market).aggregate.round(6)
    array([2.])
    """

    def __init__(
        self,
        excess_demand: Callable[..., ArrayLike],
        low: ArrayLike,
        high: ArrayLike,
    ) -> None:
        if not callable(excess_demand):
            raise TypeError(f"Prices needs a function of (x, a, prices), got {excess_demand!r}.")
        least, most = np.atleast_1d(real_array("low", low), real_array("high", high))
        is_range = least.ndim == 1 and least.size and least.shape == most.shape
        if not (is_range and np.isfinite([least, most]).all() and (least <= most).all()):
            raise ValueError(
                f"Prices needs a finite low and high for each price, with low ≤ high; got {least} "
                f"and {most}."
            )
        self._market = excess_demand, least, most


Interaction = StateActionLaw | Averages | Prices


def market_of(prices: Prices) -> tuple[Callable[..., Any], Array, Array]:
    """The excess demand function of ``Prices``, and the least and the greatest prices (k,)."""
    return prices._market


def values_of(averages: Averages) -> Statistics:
    """The table or the function whose population means ``Averages`` declares."""
    return averages._values
