"""The beach bar process of Perrin et al. (arXiv:2007.03458), with a bar that may close."""

import numpy as np
from numpy.typing import NDArray

from mfg_env import CommonNoise, FiniteGame


def uncertain_bar(
    *, places: int = 20, horizon: int = 30, closing: float = 0.5, discount: float = 1.0
) -> FiniteGame:
    """``closing_bar``, in which the bar closes halfway only with the probability ``closing``.

    The shock is 0 while the bar is open, and 1 once it has closed. All see it before they act.
    """
    if not 0 <= closing <= 1:
        raise ValueError(f"closing is a probability, and must lie in [0, 1]; got {closing}.")
    if places < 3:
        raise ValueError(f"places must be at least 3, got {places}.")
    x = np.arange(places)
    steps = np.array([-1, 0, 1])
    distance_cost = 4 * np.abs(x - places // 2) / places
    step_cost = np.abs(steps) / places
    kernel = sum(np.eye(places)[(x[:, None] + steps + noise) % places] for noise in steps) / 3
    shocks = np.tile(np.eye(2), (horizon, 1, 1))
    shocks[(horizon - 1) // 2, 0] = 1 - closing, closing

    def cost(mu: NDArray[np.float64], t: int, z: int) -> NDArray[np.float64]:
        place_cost = np.log(mu + 1e-20) + (1 - z) * distance_cost
        return np.asarray(place_cost[:, None] + step_cost)

    return FiniteGame(
        n_states=places,
        n_actions=3,
        cost=cost,
        transition=kernel,
        discount=discount,
        horizon=horizon,
        common_noise=CommonNoise(shocks, initial=[1, 0]),
        action_labels=["left", "stay", "right"],
        coordinates=x,
    )
