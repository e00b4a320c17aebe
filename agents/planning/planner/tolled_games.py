"""One round of the planner: an equilibrium of the game with some tolls, and its externalities.

The rates of all stages form one vector, in units of the cost scale. What the callbacks see at all
stages forms another, z, in units of its spread.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.evaluation.score import Score
from agents.linearise.externalities import marginal_rates
from agents.linearise.population_outputs import seen_range
from agents.models.base import Model
from agents.models.tolls import Tolls
from agents.numerics.chains import Chain
from agents.numerics.deadline import OutOfTime
from agents.numerics.mdp import policy_mean
from agents.numerics.one_sided import slope_rounding
from agents.planning.auto.routes import auto
from agents.planning.core.convergence_check import as_scored
from agents.planning.core.loop import run
from agents.planning.core.problem import BestPair, Problem
from agents.results.record import INTERRUPTED, OUT_OF_TIME, Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The last equilibria are found this many times more accurately than the optimum is asked for.
_MARGIN = 30
#: The default for the most iterations of ``auto`` in a round, which is that of ``solve``.
_MOST_STEPS = 3000


class Round(NamedTuple):
    """An equilibrium of the game with some tolls, and what it means to the planner."""

    #: The pair, scored in that tolled game.
    score: Score
    #: The tolerance that ``auto`` was given, and whether it came near enough to that.
    tol: float
    is_solved: bool
    #: The population's cost without the tolls.
    cost: float
    #: z.
    seen: Array
    #: The rates that would charge each player its externality at this pair.
    rates: Array
    #: Those rates less the ones that were charged.
    residual: Array


class Planner:
    """Solves and checks the game of a ``problem`` under the rates base + stiffness · z."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model
        stages = self.model.stages
        ranges = {stage: seen_range(stage) for stage in dict.fromkeys(stages)}
        lengths = [len(ranges[stage].sizes) for stage in stages]
        self._sizes = np.concatenate([ranges[stage].sizes for stage in stages])
        self._ends = np.cumsum(lengths)[:-1]
        #: A mask of the entries of z that some callback reads. A terminal cost may read none.
        self._is_read = np.repeat([stage.rules.sees_population for stage in stages], lengths)
        self.no_tolls = np.zeros(len(self._sizes))

    @property
    def compares_costs(self) -> bool:
        """Whether the cheaper of two pairs is the better one.

        That fails for discounted steady states, whose players start from different laws.
        """
        return self.model.discount == 1 or not self.model.criterion.has_long_run

    def seen(self, field: Array) -> Array:
        """The z of a field."""
        by_stage = zip(self.model.stages, self.model.fields(field), strict=True)
        seen = np.concatenate([stage.seen(own) for stage, own in by_stage])
        return np.asarray(self._is_read * seen / self._sizes)

    def rates_at(self, choice: ActionDistribution, field: Array) -> Array:
        """The rates of the externalities at a pair."""
        rates = np.concatenate(marginal_rates(self.model, choice, field))
        return np.asarray(rates * self._sizes / self.model.scale)

    def by_stage(self, rates: Array) -> list[Array]:
        """The rates of each stage, in the game's own units."""
        return np.split(rates * self.model.scale / self._sizes, self._ends)

    def round(
        self,
        start: Problem,
        base: Array,
        stiffness: float,
        tol: float = 0.0,
        max_iter: int = _MOST_STEPS,
    ) -> Round:
        """Find an equilibrium from ``start``, to the tolerance ``tol`` or else the finest one."""
        tol = max(tol, self.problem.tol / _MARGIN)
        problem = self._afresh(start, self._tolled(base, stiffness), tol, max_iter)
        scored = _best_of(problem, auto(problem))
        is_solved = problem.best.shortfall <= _MARGIN
        seen = self.seen(scored.field)
        rates = self.rates_at(scored.choice, scored.field)
        residual = rates - base - stiffness * seen
        cost = self.cost_of(scored.choice, scored.field, scored.chain)
        return Round(scored, tol, is_solved, cost, seen, rates, residual)

    def checked(self, found: Round) -> BestPair:
        """Test the planner's first-order conditions.

        They say that the pair is an equilibrium of the game with its own externalities as tolls.
        """
        model = self.model.with_tolls([*map(Tolls, self.by_stage(found.rates))])
        # The tolls come from finite differences, so they are less precise than the costs.
        model.roughness = slope_rounding(self.model.precision), self.model.roughness[1]
        problem = self._afresh(self.problem, model, self.problem.tol, max_iter=1)
        _best_of(problem, iter([Iterate(found.score.choice, found.score.mu, check=True)]))
        return problem.best

    def _tolled(self, base: Array, stiffness: float) -> Model:
        bases = self.by_stage(base)
        if stiffness:
            slopes = self.by_stage(stiffness * self._is_read / self._sizes)
            return self.model.with_tolls([*map(Tolls, bases, slopes)])
        return self.model.with_tolls([*map(Tolls, bases)]) if base.any() else self.model

    def _afresh(self, start: Problem, model: Model, tol: float, max_iter: int) -> Problem:
        """The problem with this start, model and limits, and with a record of its own."""
        record = self.problem.record.afresh()
        record.method = "auto"
        record.settings |= {"max_iter": max_iter, "tol": tol}
        return replace(start, model=model, record=record, tol=tol, best=BestPair())

    def cost_of(self, choice: ActionDistribution, field: Array, chain: Chain) -> float:
        """The cost, without tolls, of players at ``field`` whose policy has this ``chain``."""
        model = self.model
        costs = policy_mean(choice.weights, model.mdp(field, choice.action_set).cost)
        totals = chain.total(costs, model.discount)
        return float(model.criterion.starting_law(model.law(field)) @ totals)


def _best_of(problem: Problem, iterates: Iterator[Iterate]) -> Score:
    """The best pair among the iterates. Ctrl-C and the time limit end the planner's run too."""
    scored = run(problem, iterates, as_scored, None)
    if INTERRUPTED in problem.record.warnings:
        raise KeyboardInterrupt
    if scored is None or (OUT_OF_TIME in problem.record.notes and not problem.best.converged):
        raise OutOfTime
    return scored
