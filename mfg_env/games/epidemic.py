"""The SIS game of Cui and Koeppl (arXiv:2102.01585), on which best responses go in circles."""

import numpy as np
from numpy.typing import NDArray

from mfg_env import FiniteGame


def epidemic(*, horizon: int = 50, discount: float = 1.0) -> FiniteGame:
    """The susceptible go out or keep their distance, from a start at which 60% are infected.

    One who goes out is infected with probability 0.81 · μ_t(infected), and the infected recover
    with probability 0.3. Each step, being infected costs 1 and distancing 0.5.
    """

    def transition(mu: NDArray[np.float64], t: int) -> list[list[list[float]]]:
        risk = 0.81 * mu[1]
        return [[[1 - risk, risk], [1, 0]], [[0.3, 0.7], [0.3, 0.7]]]

    return FiniteGame(
        n_states=2,
        n_actions=2,
        cost=[[0, 0.5], [1, 1.5]],
        transition=transition,
        discount=discount,
        horizon=horizon,
        initial=[0.4, 0.6],
        labels=["susceptible", "infected"],
        action_labels=["go out", "keep distance"],
    )
