"""Benchmarks of standard models against their known values, in processor time."""

from functools import partial
from typing import Any

import numpy as np

import agents
from agents.models import build_model
from experiments.benchmarks import standard_games
from experiments.benchmarks.measure import Row, cpu_timed, duration, peak_mb
from mfg_env import Game, make_game

#: The crowd's cost in each dimension, by the Hopf-Cole transform. That scheme differs from the
#: game's at the order of the time step.
_CROWD_COSTS = {1: 0.24593, 2: 0.41592}


def _against(work: str, game: Game, figure: str, value: float, **options: Any) -> list[Row]:
    """Time one solve, and give the relative error of its "cost" or "aggregate"."""
    seconds, solution = cpu_timed(partial(agents.solve, game, **options))
    computed = float(np.squeeze(getattr(solution, figure)))
    exploitability = f"exploitability {solution.exploitability:.1e}"
    result = f"{duration(seconds)}, {figure} {computed:.7g}, {exploitability}"
    return [Row(work, result, f"{value:.7g}", abs(computed / value - 1), " off", peak_mb())]


def generations(nodes: int) -> list[Row]:
    """Time sixty generations on so many asset nodes."""
    game = standard_games.generations()
    grid = standard_games.asset_nodes(nodes, 60.0, 1.0)
    return _against(f"sixty generations, {nodes} nodes", game, "aggregate", 7.022364, grid=grid)


def liquidation() -> list[Row]:
    """Time the liquidation on the default grid."""
    return _against("liquidation", standard_games.liquidation(), "cost", 38.201268)


def crowd(dimension: int, grid: int | None = None) -> list[Row]:
    """Time the crowd between reflecting walls."""
    game = standard_games.crowd(dimension)
    return _against(f"crowd in {dimension}-D", game, "cost", _CROWD_COSTS[dimension], grid=grid)


def epidemic() -> list[Row]:
    """Time the epidemic."""
    return _against("epidemic, 360 steps", standard_games.epidemic(), "cost", 212.456416)


def room(exploitability: float) -> list[Row]:
    """Time the finite room down to an absolute ``exploitability``."""
    game = standard_games.room()
    tol = exploitability / build_model(game).scale  # ``tol`` is relative to the scale of the costs.
    return _against(f"room, to {exploitability:g}", game, "cost", 0.624072, tol=tol)


def aiyagari(steps: int) -> list[Row]:
    """Time ``aiyagari`` with a horizon. Its error is the exploitability, which is exact."""
    game = make_game("aiyagari").with_horizon(steps)
    seconds, solution = cpu_timed(partial(agents.solve, game))
    result = f"{duration(seconds)}, cost {solution.cost:.7g}"
    work = f"aiyagari, {steps} steps"
    return [Row(work, result, "exploitability 0", solution.exploitability, " off", peak_mb())]


def tree(steps: int) -> list[Row]:
    """Time a monotone game of 20 states on a binary tree of shocks, to ``tol=1e-8``."""
    seconds, solution = cpu_timed(partial(agents.solve, standard_games.weather(steps), tol=1e-8))
    work = f"weather, {len(solution.mean_field):,} histories"
    result = f"{duration(seconds)}, cost {solution.cost:.7g}"
    return [Row(work, result, "exploitability 0", solution.exploitability, " off", peak_mb())]


def flock() -> list[Row]:
    """Time mfax's linear-quadratic game with common noise."""
    return _against("drifting_flock", make_game("drifting_flock"), "cost", 1149.731599)
