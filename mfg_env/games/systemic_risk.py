"""The interbank model of Carmona, Fouque and Sun (arXiv:1308.2172), in discrete time."""

import math

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray
from scipy.stats import norm

from mfg_env import Averages, ContinuousGame, Measure

_Floats = NDArray[np.float64]


def systemic_risk(*, horizon: int = 10, dt: float = 0.1, discount: float = 1.0) -> ContinuousGame:
    """Banks borrow to keep their log reserves x near the mean m. A Riccati equation solves it.

    With d = m − x, x' = x + (d / 2 + a) · dt + 0.3 · √dt · ε. The cost is
    dt · (a²/2 − a d / 2 + d² / 2), and d² / 2 at the end. Half of the banks start at each of ±0.5.
    """
    if not 0 < dt <= 1:
        raise ValueError(f"dt must lie in (0, 1], got {dt}.")

    def cost(x: _Floats, a: _Floats, mean: _Floats, t: int) -> _Floats:
        return np.asarray(dt * (a**2 - a * (mean - x) + (mean - x) ** 2)[:, 0] / 2)

    def dynamics(x: _Floats, a: _Floats, mean: _Floats, noise: _Floats, t: int) -> _Floats:
        return np.asarray(x + ((mean - x) / 2 + a) * dt + 0.3 * math.sqrt(dt) * noise)

    return ContinuousGame(
        state_space=Box(-2.0, 2.0),
        action_space=Box(-3.0, 3.0),
        cost=cost,
        dynamics=dynamics,
        noise=norm(),
        horizon=horizon,
        terminal_cost=lambda x, mean: (mean - x)[:, 0] ** 2 / 2,
        initial=Measure([-0.5, 0.5]),
        interaction=Averages(lambda x, a: x),
        discount=discount,
    )
