"""The derivative at 0 of a vector function of h ≥ 0, to nearly the precision of its values.

It is the forward difference of fourth order (Fornberg, Generation of Finite Difference Formulas on
Arbitrarily Spaced Grids, 1988). The step is shortened until the difference of third order agrees
with it. ``scipy.differentiate`` takes three times as many calls for the same accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_env.basics.checks import Array

#: The weights of f(h) − f(0), …, f(4h) − f(0) in h · f′(0), to fourth and to third order.
_FOURTH_ORDER = np.array([48, -36, 16, -3]) / 12
_THIRD_ORDER = np.array([18, -9, 2, 0]) / 6
#: The step that balances truncation and rounding is the precision to this power.
_FIRST_POWER = 1 / 5
#: A step is not shortened below the precision to this power, where rounding would prevail.
_LAST_POWER = 2 / 3
#: A step that is too long is divided by this.
_SHORTENING = 8
#: The two orders agree if their relative difference is below the precision to this power.
_AGREEMENT_POWER = 1 / 2
#: The difference magnifies the rounding of the function's values about this many times.
_MAGNIFICATION = 20


class Slope(NamedTuple):
    """A derivative, and an estimate of the error of each entry."""

    value: Array
    error: Array


def slope_rounding(precision: float) -> float:
    """The relative rounding error of ``slope_at_zero``, for a smooth function of this precision."""
    return float(precision ** (1 - _FIRST_POWER))


def slope_at_zero(change: Callable[[float], Array], sizes: Array, precision: float) -> Slope:
    """The derivative of f, where ``change`` maps h to f(h) − f(0).

    h = 1 should be a large change of f's argument. The entries of f have about the ``sizes`` and
    the relative rounding error ``precision``. Where f is undefined, ``change`` may return NaN. The
    result has NaN if no step is short enough to avoid that.
    """
    step = precision**_FIRST_POWER
    while True:
        changes = np.array([change(count * step) for count in range(1, len(_FOURTH_ORDER) + 1)])
        slope = _FOURTH_ORDER @ changes / step
        truncation = np.abs(slope - _THIRD_ORDER @ changes / step)
        rounding = _MAGNIFICATION * precision * sizes / step
        allowed = rounding + precision**_AGREEMENT_POWER * np.maximum(np.abs(slope), sizes)
        step /= _SHORTENING
        if (truncation <= allowed).all() or step < precision**_LAST_POWER:
            return Slope(slope, truncation + rounding)
