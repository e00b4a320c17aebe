"""When a pair counts as converged. Each shortfall is an error over what it may be, so 1 passes."""

import numpy as np

from agents.evaluation.score import ROUNDING_UNITS, Score
from agents.models.base import Model
from agents.models.shares import SAME_SHARE, Shares
from agents.numerics.mdp import policy_mean
from mfg_env.definition.checks import Array

#: The least tolerance of the long-run error and of single states' regrets. A slow chain magnifies
#: the rounding of μ in the first, and no mass weighs the second down.
LOOSE_TOL = 1e-6
#: The leak is a first-order error where the exploitability is of second order, so it gets room.
_LEAK_ALLOWANCE = 1000
#: A chain that takes this many steps to mix magnifies the rounding of its kernel as many times.
_MIXING_STEPS = 10


def allowed_exploitability(model: Model, found: Score, tol: float) -> float:
    return tol * model.scale + found.noise


def stationarity_shortfall(model: Model, found: Score, tol: float) -> float:
    return found.stationarity_error / max(tol, ROUNDING_UNITS * model.precision)


def one_step_shortfall(model: Model, found: Score, tol: float) -> float:
    """That of the exploitability, the stationarity error and any excess demand."""
    exploitable = found.exploitability / allowed_exploitability(model, found, tol)
    uncleared = np.abs(found.excess).max(initial=0) / max(tol, np.sqrt(model.precision))
    return max(exploitable, stationarity_shortfall(model, found, tol), float(uncleared))


def shortfall(model: Model, shares: Shares, found: Score, tol: float) -> float:
    """That of all three errors, and of the shares that the game fixes.

    Under the average cost, a trace of mass in a very costly state passes all of them. So the
    players of μ must also pay about the average cost now, and not only in the end.
    """
    long_run_error = np.nan_to_num(found.long_run_error, nan=1.0)
    return max(
        one_step_shortfall(model, found, tol),
        long_run_error / max(tol, LOOSE_TOL, _MIXING_STEPS * _kernel_rounding(model)),
        _leak(found) / (_LEAK_ALLOWANCE * allowed_exploitability(model, found, tol)),
        shares.error(found.mu, found.optimum.mdp) / max(tol, SAME_SHARE),
    )


def state_shortfalls(model: Model, found: Score, tol: float) -> Array:
    """That of the regret from each state, (S,), whether anybody is there or not."""
    return found.regrets / (max(tol, LOOSE_TOL) * model.scale + found.noises)


def _leak(found: Score) -> float:
    """Under the average cost, how far what μ's players pay now lies from what they pay later."""
    mdp, occupied = found.optimum.mdp, found.mu > 0
    if mdp.discount < 1 or not mdp.criterion.has_long_run or found.cost == np.inf:
        return 0.0
    now = found.mu[occupied] @ policy_mean(found.table, mdp.cost)[occupied]
    return abs(float(now) - found.cost)


def _kernel_rounding(model: Model) -> float:
    return 0.0 if model.constant_kernel else ROUNDING_UNITS * model.precision
