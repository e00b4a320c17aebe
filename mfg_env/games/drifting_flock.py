"""The linear-quadratic game with common noise of mfax (github.com/CWibault/mfax)."""

import numpy as np
from numpy.typing import NDArray

from mfg_env import Averages, CommonNoise, FiniteGame

_PLACES = 99
#: The actions, which are also the values of a player's own noise.
_MOVES = np.arange(-3, 4)


def drifting_flock(*, horizon: int = 30, discount: float = 0.99) -> FiniteGame:
    """Players on 99 places want to stay together, while a wind pushes them one way and then back.

    x' = x + a + s + ε, clipped before and after the noise ε, which has weights exp(−ε²/2) on −3 to
    3. A fair coin c = ±1 is hidden at t = 0, and known from then on. The wind s is −5c for t < 8,
    and 5c for t > 20. With d the next mean less x, the cost is a²/2 − a·d/10 + d²/4, and d²/2 in
    the last step. The shock is 0 while the coin is hidden, 1 if c = −1, and 2 if c = 1.
    """
    x = np.arange(_PLACES)
    weights = np.exp(-(_MOVES**2) / 2)
    landings = np.eye(_PLACES)[(x[:, None] + _MOVES).clip(0, _PLACES - 1)]
    noise = np.tensordot(landings, weights / weights.sum(), (1, 0))
    kernels = {
        wind: noise[(x[:, None] + _MOVES + wind).clip(0, _PLACES - 1)] for wind in (-5, 0, 5)
    }
    next_means = {wind: kernel @ x for wind, kernel in kernels.items()}

    def wind(t: int, z: int) -> int:
        coin = 2 * z - 3
        return 5 * coin * ((t > 20) - (t < 8))

    def next_place(states: NDArray[np.int64], a: NDArray[np.int64], t: int) -> NDArray[np.float64]:
        """A player's expected next place under either coin."""
        return np.column_stack([next_means[wind(t, z)][states, a] for z in (1, 2)])

    def cost(means: NDArray[np.float64], t: int, z: int) -> NDArray[np.float64]:
        possible = means[[z - 1]] if z else means
        d = (possible[:, None] - x)[..., None]
        if t == horizon - 1:
            return np.asarray((d**2 / 2 + 0 * _MOVES).mean(axis=0))
        return np.asarray((_MOVES**2 / 2 - _MOVES * d / 10 + d**2 / 4).mean(axis=0))

    return FiniteGame(
        n_states=_PLACES,
        n_actions=len(_MOVES),
        cost=cost,
        transition=lambda means, t, z, z_next: kernels[wind(t, z_next)],
        discount=discount,
        horizon=horizon,
        common_noise=CommonNoise(
            np.array([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]), initial=[1, 0, 0]
        ),
        interaction=Averages(next_place),
        action_labels=[f"{move:+d}" for move in _MOVES],
        coordinates=x,
    )
