"""The scale of a game's costs, which makes every tolerance independent of their unit.

The level is the least cost, and the scale is a low quantile of the differences from it. Large
penalties must not count, or they would excuse large errors. So only each state's two cheapest
actions count. If the lower half of the sorted differences has a wide jump, and a best response pays
less than what lies above it, the differences above it are left out too.
"""

from collections.abc import Callable

import numpy as np

from agents.numerics.mdp import MDP
from mfg_env.basics.checks import Array

#: A ratio between two costs that sets the larger apart as a penalty.
_WIDE = 100
#: Differences within this many rounding units of the level are no differences.
_ROUNDING_UNITS = 16
#: The scale is the median difference, but at most this many times the lower quartile.
_QUARTILE_FACTOR = 10
#: A sample of about half this many states shows the scale as well as all of them.
_SAMPLED_STATES = 1024


def level_and_scale(
    mdp_at: Callable[[Array], MDP], generic: Array, crowded: list[Array], precision: float
) -> tuple[float, float]:
    """The least cost, and a typical difference of costs, in the MDPs that ``mdp_at`` gives.

    Both are read off the costs at the law ``generic``. If many of those equal the least, the costs
    at the ``crowded`` laws are used too. ``precision`` is the costs' relative rounding error.
    """
    cheap = _cheap_costs(mdp_at(generic))
    level = float(cheap.min())

    def above_level(costs: Array) -> Array:
        apart = np.abs(costs - level)
        return np.sort(apart[apart > _ROUNDING_UNITS * precision * abs(level)])

    differences = above_level(cheap)
    # Costs may be flat until a state is crowded.
    if len(differences) < len(cheap) - 2 or not len(differences):
        for mu in crowded:
            when_crowded = above_level(_cheap_costs(mdp_at(mu)))
            much_smaller = when_crowded[_WIDE * when_crowded < differences.min(initial=np.inf)]
            differences = np.append(much_smaller, differences)
    if not len(differences):
        return level, min(abs(level), 1.0) or 1.0

    jumps = np.flatnonzero(differences[1:] > _WIDE * differences[:-1])
    jumps = jumps[jumps < len(differences) // 2]
    if len(jumps):
        long_run_cost = _long_run_cost(mdp_at(generic), generic)
        jumps = jumps[_WIDE * differences[jumps] > long_run_cost - level]
    if len(jumps):
        differences = differences[: jumps[-1] + 1]
    median = differences[len(differences) // 2]
    quartile = differences[len(differences) // 4]
    return level, float(min(median, _QUARTILE_FACTOR * quartile))


def above_least(costs: Array, precision: float) -> Array:
    """``costs`` less their minimum, with 0 where the difference is only rounding error."""
    level = costs.min()
    return np.where(costs - level > _ROUNDING_UNITS * precision * abs(level), costs - level, 0)


def _cheap_costs(mdp: MDP) -> Array:
    """The finite costs of the two cheapest actions in an evenly spaced sample of the states."""
    stride = 1 + 2 * (len(mdp.cost) // _SAMPLED_STATES)  # Odd, since states often come in pairs.
    cheap = np.sort(mdp.cost[::stride], axis=1)[:, :2]
    return np.asarray(cheap[np.isfinite(cheap)])


def _long_run_cost(mdp: MDP, start: Array) -> float:
    """The long-run average cost of an optimal policy that starts from the law ``start``.

    A single stage that branches into several has no long run. Its least mean cost stands in.
    """
    cheapest = mdp.cost.argmin(axis=1)
    if len(mdp.pushed(mdp.table(cheapest))) != len(start):
        return float(start @ mdp.cost.min(axis=1))
    best = mdp.solve()
    return float(best.chain.limit(start) @ mdp.cost[np.arange(len(start)), best.actions])
