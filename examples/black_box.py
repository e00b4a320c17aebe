"""Learn an equilibrium from a simulator that has no model behind it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import NDArray

import agents
from mfg_env import Measure


class Checkouts:
    """Shoppers pick one of three tills. A wait is random, and longer at a slow or busy till."""

    state_space = action_space = Discrete(3)
    discount = 0.9

    def reset(self, n: int, rng: np.random.Generator) -> NDArray[Any]:
        return rng.integers(3, size=n)

    def step(
        self, states: NDArray[Any], actions: NDArray[Any], mu: Measure, rng: np.random.Generator
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        speed = 1.0 + states
        return actions, rng.exponential(mu[states] / speed)


solution = agents.learn(Checkouts(), seed=0)
# Mean waits are equal when the shares are 1/6, 2/6 and 3/6.
for till, share in enumerate(solution.mean_field.weights):
    print(f"till {till}: {share:.3f}")
