"""The beach bar process of Perrin et al. (arXiv:2007.03458), with a bar that may close."""

import numpy as np
from numpy.typing import NDArray

from mfg_env import CommonNoise, FiniteGame
from mfg_env.games.closing_bar import closing_bar


def uncertain_bar(
    *, places: int = 20, horizon: int = 30, closing: float = 0.5, discount: float = 1.0
) -> FiniteGame:
    """``closing_bar``, in which the bar closes halfway only with the probability ``closing``.

    The shock is 0 while the bar is open, and 1 once it has closed. All see it before they act.
    """
    if not 0 <= closing <= 1:
        raise ValueError(f"closing is a probability, and must lie in [0, 1]; got {closing}.")
    sure = closing_bar(places=places, horizon=1)
    distance_cost = 4 * np.abs(np.arange(places) - places // 2) / places
    step_cost = np.array([1, 0, 1]) / places
    shocks = np.tile(np.eye(2), (horizon, 1, 1))
    shocks[(horizon - 1) // 2, 0] = 1 - closing, closing

    def cost(mu: NDArray[np.float64], t: int, z: int) -> NDArray[np.float64]:
        place_cost = np.log(mu + 1e-20) + (1 - z) * distance_cost
        return np.asarray(place_cost[:, None] + step_cost)

    return FiniteGame(
        n_states=places,
        n_actions=3,
        cost=cost,
        transition=sure.transition(sure.initial),
        discount=discount,
        horizon=horizon,
        common_noise=CommonNoise(shocks, initial=[1, 0]),
        action_labels=sure.action_labels,
        coordinates=sure.coordinates,
    )
