"""Anderson's acceleration of a fixed-point iteration x ↦ F(x) on probability vectors.

From the last few points x_k, their images F(x_k) and their residuals r_k, the next point is

    x = Σ α_k [(1 − θ) x_k + θ F(x_k)],    where α minimises ‖Σ α_k r_k‖ under Σ α_k = 1

and θ is the mixing (Walker and Ni, Anderson Acceleration for Fixed-Point Iterations, 2011).
``scipy.optimize.anderson`` does not serve: it owns the loop, and lets entries become negative.
"""

from collections import deque

import numpy as np

from mfg_env.definition.checks import DOUBLE, Array

#: Earlier points that are combined with the newest. Older ones describe another part of the map.
_MEMORY = 12
#: Singular values below this share of the largest are noise, and would give huge weights.
_RANK_CUTOFF = 1e-7
#: So are those below this many rounding units of the residuals.
_NOISE_UNITS = 1e4
#: An entry keeps at least this share of its value in the plain damped step, so it stays positive.
_LEAST_SHARE = 1e-3
#: A step is progress if it brings the residual below this share of the least so far.
_PROGRESS = 0.9
#: After each run of this many steps without progress, the history is dropped as misleading.
_RESTART_AFTER = 8
#: After this many, five restarts have not helped, and the map is taken to have no smooth root.
_STALLED_AFTER = 40
#: θ starts halfway, and is divided at each restart, since a steep map needs short steps.
_FIRST_MIXING, _MIXING_DIVISOR = 0.5, 3


class Anderson:
    """The history of one iteration, whose residuals are computed with the rounding ``unit``."""

    def __init__(
        self, mixing: float = _FIRST_MIXING, unit: float = DOUBLE, memory: int = _MEMORY
    ) -> None:
        self._cutoff = max(_RANK_CUTOFF, _NOISE_UNITS * unit)
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=memory + 1)
        self._mixing = mixing
        self._least_residual = np.inf
        #: For how many steps the residual has not fallen.
        self.idle_steps = 0

    @property
    def stalled(self) -> bool:
        """Whether the residual has not fallen for so long that it is time to give up."""
        return self.idle_steps >= _STALLED_AFTER

    def step(self, point: Array, image: Array, residual: Array, masses: int | None = None) -> Array:
        """The next point (n,), after ``point`` (n,) was mapped to ``image`` (n,).

        ``residual`` (k,) is any smooth measure of their difference that is 0 at a fixed point.
        If only the first entries are probabilities, ``masses`` is their number.
        """
        self._restart_if_idle(float(np.abs(residual).max()))
        self._history.append((point, image, residual))
        points, images, residuals = map(np.array, zip(*self._history, strict=True))
        differences = (residuals[:-1] - residual).T
        earlier_weights = np.linalg.lstsq(differences, -residual, rcond=self._cutoff)[0]
        weights = np.append(earlier_weights, 1 - earlier_weights.sum())
        damped = (1 - self._mixing) * points + self._mixing * images
        following = weights @ damped
        law = np.maximum(following[:masses], _LEAST_SHARE * damped[-1, :masses])
        return np.append(law / law.sum(), following[len(law) :])

    def _restart_if_idle(self, size: float) -> None:
        progressed = size < _PROGRESS * self._least_residual
        self._least_residual = min(self._least_residual, size)
        self.idle_steps = 0 if progressed else self.idle_steps + 1
        if self.idle_steps and self.idle_steps % _RESTART_AFTER == 0:
            self._history.clear()
            self._mixing /= _MIXING_DIVISOR
