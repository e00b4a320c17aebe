"""Consumer choice, from the same notebooks of Alkır and Saldı as ``malware``."""

import numpy as np
from numpy.typing import NDArray

from mfg_env import FiniteGame


def consumer_choice(*, discount: float = 1.0) -> FiniteGame:
    """Two providers with network effects; it has two equilibria.

    A state is (provider, preferred provider). A consumer stays or switches, and with probability
    0.2 is then placed in a random state.
    """
    provider, preferred = np.divmod(np.arange(4), 2)
    switch = np.arange(2)
    chosen = provider[:, None] ^ switch
    fixed = 0.3 * switch + 0.1 * (chosen != preferred[:, None]) - 0.05 * (chosen == 0)

    def cost(mu: NDArray[np.float64]) -> NDArray[np.float64]:
        share = mu.reshape(2, 2).sum(axis=1)[chosen]
        return np.asarray(fixed - 0.1 * np.log(share + 1e-20) + 0.05 * share**2)

    return FiniteGame(
        n_states=4,
        n_actions=2,
        cost=cost,
        transition=0.8 * np.eye(4)[2 * chosen + preferred[:, None]] + 0.05,
        discount=discount,
        labels=[f"uses {p + 1}, prefers {q + 1}" for p, q in zip(provider, preferred, strict=True)],
        action_labels=["stay", "switch"],
    )
