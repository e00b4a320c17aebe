"""How a mean-field game is played: solvers, learners, and the evaluation of a policy.

The names in ``__all__`` are the public API. Submodules are not part of it.
"""

from agents.evaluation.errors import exploitability, stationarity_error
from agents.evaluation.gaps.nash_gap import nash_gap
from agents.evaluation.gaps.result import Gap
from agents.planning.contraction import Guarantee, guarantee
from agents.planning.equilibria import find_equilibria
from agents.planning.refinement import GridError, grid_error
from agents.planning.solve import solve
from agents.solution import ConvergenceError, Solution, Step, load

__all__ = [
    "ConvergenceError",
    "Gap",
    "GridError",
    "Guarantee",
    "Solution",
    "Step",
    "exploitability",
    "find_equilibria",
    "grid_error",
    "guarantee",
    "load",
    "nash_gap",
    "solve",
    "stationarity_error",
]
