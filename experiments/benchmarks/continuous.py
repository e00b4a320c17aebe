"""Benchmarks of continuous games whose equilibria are known."""

from functools import partial
from typing import Any

import numpy as np

import agents
from experiments.benchmarks.measure import FASTER, Row, duration, peak_mb, timed
from mfg_env import make_game
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.rules.dynamics_rules import DynamicsRules

#: The peer's interest rate is found to about the digits to which ours is.
_RATE_TOL = 1e-9


def known(name: str, figure: str, value: float, **parameters: Any) -> list[Row]:
    """Time a default solve, and give the relative error of one figure against its known ``value``.

    ``figure`` is "cost" or "aggregate".
    """
    seconds, solution = timed(partial(agents.solve, make_game(name, **parameters)))
    computed = float(np.squeeze(getattr(solution, figure)))
    work = ", ".join([name, *(f"{key}={given}" for key, given in parameters.items())])
    result = f"{duration(seconds)}, {figure} {computed:.7g}"
    return [Row(work, result, f"{value:.7g}", abs(computed / value - 1), " off", peak_mb())]


def iteration() -> list[Row]:
    """Time the method "value_iteration" on the ``linear_quadratic`` game."""
    solve = partial(agents.solve, make_game("linear_quadratic"), method="value_iteration")
    seconds, solution = timed(solve, 2)
    steps = len(solution.history)
    result = f"{duration(seconds)}, {steps} steps"
    return [Row("value_iteration, linear_quadratic", result, "", None, "", peak_mb())]


def households(count: int) -> list[Row]:
    """Time the ``households`` game on ``count`` asset nodes against ``sequence-jacobian``.

    The peer runs its endogenous grid method inside Brent's method for the interest rate.
    """
    game = make_game("households")
    nodes = np.geomspace(0.25, 200.25, count) - 0.25
    ours, solution = timed(partial(agents.solve, game, grid={"assets": nodes}), 3)
    peak = peak_mb()
    theirs, capital = timed(partial(_peer_capital, game, nodes), 3)  # The first run compiles.
    return [
        Row(
            f"{count:,} × 7 nodes",
            f"{duration(ours)}, K = {solution.aggregate[0]:.5f}",
            f"sequence-jacobian {duration(theirs)}, K = {capital:.5f}",
            theirs / ours,
            FASTER,
            peak,
        )
    ]


def _peer_capital(game: Any, nodes: Array) -> float:
    """The equilibrium capital K of ``households``, by ``sequence-jacobian`` on these nodes."""
    from scipy.optimize import brentq
    from sequence_jacobian.hetblocks.hh_sim import hh

    rules = rules_of(game)
    assert isinstance(rules, DynamicsRules)
    bounds = rules.action_bounds
    assert bounds is not None
    # The states with no assets, one for each of the 7 levels of income.
    penniless = np.column_stack([np.zeros(7), np.arange(7)])
    income_chain = rules.freeze(game.initial).chances(penniless, np.zeros((7, 1)))[1]

    def capital(rate: float) -> float:
        """The capital that firms demand at an interest rate."""
        return float((0.36 / (rate + 0.08)) ** (1 / 0.64))

    def excess(rate: float) -> float:
        """The households' stationary mean assets at an interest rate, minus that demand."""
        # The most that a household without assets can save is its labour income.
        earnings = bounds.of(penniless, np.zeros((7, 1)), [capital(rate)]).high[:, 0]
        inputs = {"Pi": income_chain, "a_grid": nodes, "y": earnings, "r": rate, "eis": 1 / 3}
        return float(hh.steady_state(inputs | {"beta": game.discount})["A"] - capital(rate))

    return capital(brentq(excess, 0.0, 0.04, xtol=_RATE_TOL))
