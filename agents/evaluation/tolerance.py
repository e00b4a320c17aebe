"""The conditions under which a pair counts as converged."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from agents.evaluation.score import ROUNDING_UNITS, Score
from agents.models.base import Model
from agents.models.class_masses import SAME_CLASS_MASS, ClassMasses
from agents.numerics.mdp import policy_mean
from mfg_env.basics.checks import Array

#: The least tolerance of the long-run error and of single states' regrets. A slowly mixing chain
#: magnifies the rounding of μ in the first, and the second is not weighted by a state's mass.
LOOSE_TOL = 1e-6
#: ``_transient_cost`` may be this many times the allowed exploitability, since it is an error of
#: first order where the exploitability is of second order.
_TRANSIENT_ALLOWANCE = 1000
#: The mixing time that is allowed for. A chain magnifies its kernel's rounding about as many times.
_MIXING_STEPS = 10


class Condition(NamedTuple):
    """One condition for convergence: a figure of the pair, and the most that it may be."""

    name: str
    figure: float
    limit: float

    @property
    def shortfall(self) -> float:
        """The figure over its limit, so that 1 or less passes."""
        return self.figure / self.limit

    def __str__(self) -> str:
        return f"{self.name} is {self.figure:.3g}, and its limit is {self.limit:.3g}"


def worst(conditions: Iterable[Condition]) -> Condition:
    """The condition that is furthest from passing."""
    return max(conditions, key=lambda condition: condition.shortfall)


def _allowed_exploitability(model: Model, scored: Score, tol: float) -> float:
    return tol * model.scale + scored.noise


def _one_step_conditions(model: Model, scored: Score, tol: float) -> list[Condition]:
    """The conditions on the exploitability, the stationarity error and the excess demand."""
    return [
        Condition(
            "the exploitability", scored.exploitability, _allowed_exploitability(model, scored, tol)
        ),
        Condition(
            "the stationarity error",
            scored.stationarity_error,
            max(tol, ROUNDING_UNITS * model.precision),
        ),
        Condition(
            "the excess demand, as a share of a player's usual one,",
            float(np.abs(scored.excess).max(initial=0)),
            max(tol, float(np.sqrt(model.precision))),
        ),
    ]


def one_step_shortfall(model: Model, scored: Score, tol: float) -> float:
    """The largest shortfall of the exploitability, the stationarity error and the excess demand."""
    return worst(_one_step_conditions(model, scored, tol)).shortfall


def population_condition(
    model: Model, class_masses: ClassMasses, scored: Score, tol: float
) -> Condition:
    """The condition on the population as a whole that is furthest from passing.

    The conditions bound the exploitability, the stationarity error, the excess demand, the long-run
    error, and the change in the class masses that the game fixes. Under the average cost, a trace
    of mass in a very costly transient state passes all of those. So the mean cost of one step under
    μ must also be near the long-run average cost. Under common noise, the exploitability is bounded
    after every history, however unlikely.
    """
    long_run = Condition(
        "the long-run error",
        float(np.nan_to_num(scored.long_run_error, nan=1.0)),
        max(tol, LOOSE_TOL, _MIXING_STEPS * _kernel_rounding(model)),
    )
    transient = Condition(
        "the difference between the cost of the first step and the long-run average",
        _transient_cost(scored),
        _TRANSIENT_ALLOWANCE * _allowed_exploitability(model, scored, tol),
    )
    fixed_masses = Condition(
        "the change of a share of the population that the game fixes",
        class_masses.error(scored.mu, scored.optimum.mdp),
        max(tol, SAME_CLASS_MASS),
    )
    any_history = Condition(
        "the exploitability after one history of shocks",
        float(
            model.by_history(scored.mu, scored.regrets - scored.rounding_allowances).max(initial=0)
        ),
        tol * model.scale,
    )
    others = [long_run, transient, fixed_masses, any_history]
    return worst([*_one_step_conditions(model, scored, tol), *others])


def _allowed_regrets(model: Model, scored: Score, tol: float) -> Array:
    return np.asarray(max(tol, LOOSE_TOL) * model.scale + scored.rounding_allowances)


def state_shortfalls(model: Model, scored: Score, tol: float) -> Array:
    """The regret from each state over its limit, (S,), whether anybody is there or not."""
    return scored.regrets / _allowed_regrets(model, scored, tol)


def state_condition(model: Model, scored: Score, tol: float) -> Condition:
    """The condition on the regret of the state that is furthest from passing."""
    state = state_shortfalls(model, scored, tol).argmax()
    return Condition(
        "what a best response saves in the worst state, visited or not,",
        float(scored.regrets[state]),
        float(_allowed_regrets(model, scored, tol)[state]),
    )


def _transient_cost(scored: Score) -> float:
    """|mean cost of one step under μ − long-run average cost|, or 0 under another criterion."""
    mdp = scored.optimum.mdp
    occupied = scored.mu > 0
    if mdp.discount < 1 or not mdp.criterion.has_long_run or scored.cost == np.inf:
        return 0.0
    now = scored.mu[occupied] @ policy_mean(scored.table, mdp.cost)[occupied]
    return abs(float(now) - scored.cost)


def _kernel_rounding(model: Model) -> float:
    """The rounding error that is allowed for in the kernel; 0 if it does not depend on μ."""
    return 0.0 if model.constant_kernel else ROUNDING_UNITS * model.precision
