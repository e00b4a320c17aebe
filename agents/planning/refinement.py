"""The error that a grid itself causes, estimated by solving again on a finer one."""

from dataclasses import dataclass

import numpy as np

from agents.evaluation.errors import exploitability
from agents.planning.solve import solve
from agents.solution import Solution
from mfg_env.checks import Array
from mfg_env.game import Game, checked_game


@dataclass(frozen=True, eq=False)
class GridError:
    """Estimates of how far a solution lies from the equilibrium without a grid.

    Each is twice the change seen on halving the spacing. That is right if errors are proportional
    to the spacing, and cautious if they fall faster.

    Attributes:
        cost: In the cost.
        mean: In the mean of μ, (d,).
        variance: In its variance, (d,).
        distance: In μ itself, under W1.
        exploitability: The policy's exploitability on the finer grid, not doubled.
        finer: The solution on the finer grid.
    """

    cost: float
    mean: Array
    variance: Array
    distance: float
    exploitability: float
    finer: Solution


def grid_error(game: Game, solution: Solution) -> GridError:
    """Solve ``game`` with half the spacing, starting from ``solution``, and compare the two."""
    if checked_game(game)._finite or solution.grid is None:
        raise ValueError(f"{game.name} is solved without a grid, so there is no grid error.")
    grid, law = tuple(2 * count - 1 for count in solution.grid), solution.mean_field
    finer = solve(game, initial=solution, grid=grid)
    return GridError(
        cost=2 * abs(finer.cost - solution.cost),
        mean=2 * np.abs(finer.mean_field.mean() - law.mean()),
        variance=2 * np.abs(finer.mean_field.var() - law.var()),
        distance=2 * game.distance(finer.mean_field, law),
        exploitability=exploitability(game, solution.policy, law, grid=grid),
        finer=finer,
    )
