"""How one step's policy and values follow a change of its Q. With r = −dπ/ds:

dV = Σ_a r dQ / Σ_a r,    dπ = r (dV − dQ)
"""

import numpy as np

from mfg_env.definition.checks import Array

#: A larger r would magnify rounding beyond what Newton's method corrects. It acts as a damping.
_LARGEST_RATIO = 1e11


class Reaction:
    """That for the ratios r, (S, A)."""

    def __init__(self, ratio: Array) -> None:
        self._ratio = ratio.clip(max=_LARGEST_RATIO)
        self._shares = (self._ratio / self._ratio.sum(axis=1, keepdims=True))[:, None]
        self._main = np.arange(len(ratio)), ratio.argmax(axis=1)

    def to(self, q: Array) -> tuple[Array, Array]:
        """dπ (S, A, m) and dV (S, m), for m changes of Q."""
        main = q[self._main]
        gaps = main[:, None] - q  # The main action's huge r must not meet any rounding.
        mean = self._shares @ gaps
        gaps -= mean
        gaps *= self._ratio[:, :, None]
        return gaps, main - mean[:, 0]
