"""How many digits a game's callbacks compute with.

A float32 result shows that by its type. A result that was converted to float64, or that only saw μ
in float32, shows it by its roughness as a function of μ. Along a segment it deviates from a
straight line by its rounding error, whatever the segment's length, whereas a smooth function
deviates with the square of the length (Moré and Wild, Estimating Computational Noise, 2011).
"""

from collections.abc import Callable

import numpy as np

from agents.numerics.mdp import MDP
from mfg_env.basics.checks import DOUBLE, SINGLE, Array

#: The length of the short segment relative to μ. It spans some dozens of float32 numbers.
_SHORT = 3e-6
#: The relative length of the long segment.
_LONG = 3e-5
#: Where the inner point lies on a segment. At a simple fraction, rounded values could happen to lie
#: on a line.
_SHARE = 0.381966
#: A deviation below this share of the values is float64's rounding, or harmless.
_SMOOTH = 1e-10
#: A deviation above this share of the values is a jump, and not rounding.
_JUMP = 1e-4
#: On the long segment, a deviation from curvature is 100 times as large as on the short one. One
#: from rounding grows by less than this factor.
_GROWTH = 20
#: This many state-action pairs show the rounding as well as all of them.
_PAIRS = 64


def roughness(mdp_at: Callable[[Array], MDP], mu: Array) -> tuple[float, float]:
    """The machine epsilons, of float32 or float64, that the costs and the kernel show near μ.

    ``mdp_at`` gives the MDP at a law, and μ must be positive in every state.
    """
    rng = np.random.default_rng(0)
    first = mdp_at(mu)
    pairs = np.flatnonzero(np.isfinite(first.cost))
    pairs = pairs[:: 1 + len(pairs) // _PAIRS]
    direction = mu * rng.uniform(-1, 1, len(mu))
    probe = rng.random(first.kernel.rows(pairs[:1]).shape[1])

    def outputs(mdp: MDP) -> Array:
        return np.stack([mdp.cost.take(pairs), mdp.kernel.rows(pairs) @ probe])

    def deviations(length: float) -> Array:
        """The largest distances (2,) of the costs and the kernel from a chord of this length."""
        step = length * (direction - direction.sum() * mu)
        middle = outputs(mdp_at(mu + _SHARE * step))
        end = outputs(mdp_at(mu + step))
        with np.errstate(invalid="ignore"):
            off = np.abs(middle - start - _SHARE * (end - start))
        return np.asarray(np.nan_to_num(off, posinf=0).max(axis=1))

    start = outputs(first)
    sizes = np.abs(start).max(axis=1)
    short = deviations(_SHORT)
    rough = (short > _SMOOTH * sizes) & (short < _JUMP * sizes)
    if rough.any():
        rough &= deviations(_LONG) < _GROWTH * short
    cost, kernel = np.where(rough, SINGLE, DOUBLE)
    return float(cost), float(kernel)
