"""How a mean-field game is played: solvers, learners, and the evaluation of a policy.

The names in ``__all__`` are the public API. Submodules are not part of it.
"""

from agents.evaluation.errors import exploitability, stationarity_error
from agents.planning.solve import solve
from agents.solution import ConvergenceError, Solution, Step, load

__all__ = [
    "ConvergenceError",
    "Solution",
    "Step",
    "exploitability",
    "load",
    "solve",
    "stationarity_error",
]
