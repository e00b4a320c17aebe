"""How a mean-field game is played: solvers, learners, and the evaluation of a policy.

The public API is ``__all__`` and ``SharedPolicyVecEnv``, which loads torch on first use.
Submodules are not part of it.
"""

from typing import TYPE_CHECKING, Any

from agents.evaluation.errors import (
    best_response,
    exploitability,
    induced_mean_field,
    stationarity_error,
)
from agents.evaluation.gaps.deviator.result import Gap
from agents.evaluation.gaps.nash_gap import nash_gap
from agents.learning.learn import learn
from agents.learning.simulator import Simulator
from agents.planning.anarchy import PriceOfAnarchy, price_of_anarchy
from agents.planning.equilibria import find_equilibria
from agents.planning.optimum import social_optimum
from agents.planning.refinement import GridError, grid_error
from agents.planning.solve import solve
from agents.planning.theory.contraction import Guarantee, guarantee
from agents.results.solution import ConvergenceError, Solution, Step, load

if TYPE_CHECKING:
    from agents.learning.vec_env import SharedPolicyVecEnv as SharedPolicyVecEnv

__all__ = [
    "ConvergenceError",
    "Gap",
    "GridError",
    "Guarantee",
    "PriceOfAnarchy",
    "Simulator",
    "Solution",
    "Step",
    "best_response",
    "exploitability",
    "find_equilibria",
    "grid_error",
    "guarantee",
    "induced_mean_field",
    "learn",
    "load",
    "nash_gap",
    "price_of_anarchy",
    "social_optimum",
    "solve",
    "stationarity_error",
]


def __getattr__(name: str) -> Any:
    if name == "SharedPolicyVecEnv":
        from agents.learning import vec_env

        return vec_env.SharedPolicyVecEnv
    raise AttributeError(f"module 'agents' has no attribute {name!r}")
