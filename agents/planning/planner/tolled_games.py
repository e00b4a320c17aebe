"""One round of the planner: an equilibrium of the game with some tolls, and its externalities.

The rates of all stages form one vector, in units of the cost scale. What the callbacks see at all
stages forms another, ``seen``, in units of its spread. The rates that are charged are

    base + proximal weight · seen
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.evaluation.score import Score
from agents.evaluation.tolerance import LOOSE_TOL, Condition, worst
from agents.linearise.externalities import marginal_rates
from agents.linearise.population_outputs import seen_range
from agents.models.base import Model
from agents.models.tolls import Tolls
from agents.numerics.chains import Chain
from agents.numerics.deadline import OutOfTime
from agents.numerics.mdp import policy_mean
from agents.numerics.one_sided import slope_rounding
from agents.planning.auto.routes import AUTO_MAX_ITER, PLAIN_ROUNDS, Route, auto, routes_for
from agents.planning.core.convergence_check import as_scored
from agents.planning.core.loop import run
from agents.planning.core.problem import BestPair, Problem
from agents.results.record import INTERRUPTED, OUT_OF_TIME, Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The last equilibria are found this many times more accurately than the optimum is asked for.
#: Any round counts as solved if it misses its own tolerance by no more than that.
_MARGIN = 30


class TolledRound(NamedTuple):
    """An equilibrium of the game with some tolls, and what it means to the planner."""

    #: The pair, scored in that tolled game.
    score: Score
    #: The tolerance that ``auto`` was given, and whether it came near enough to that.
    tol: float
    is_solved: bool
    #: The number of iterations that ``auto`` took to find the pair.
    iterations: int
    #: The population's cost without the tolls.
    cost: float
    #: What the callbacks of all stages see.
    seen: Array
    #: The rates that would charge each player its externality at this pair.
    rates: Array
    #: Those rates less the ones that were charged.
    residual: Array


class Planner:
    """Solves and checks the game of a ``problem`` under any tolls."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model
        stages = self.model.stages
        ranges = {stage: seen_range(stage) for stage in dict.fromkeys(stages)}
        lengths = [len(ranges[stage].sizes) for stage in stages]
        self._sizes = np.concatenate([ranges[stage].sizes for stage in stages])
        self._ends = np.cumsum(lengths)[:-1]
        #: A mask of the entries of ``seen`` that some callback reads. A terminal cost may read
        #: none.
        self._is_read = np.repeat([stage.rules.sees_population for stage in stages], lengths)
        #: Whether states and actions are finitely many, so that players respond to tolls by jumps.
        self.is_finite = self.model.exactness == "exact"
        #: The route that iterates best responses, which a finite horizon with Discrete actions has.
        self._plain_rounds = routes_for(replace(problem, warm=False)).get(PLAIN_ROUNDS)
        self.no_tolls = np.zeros(len(self._sizes))

    @property
    def compares_costs(self) -> bool:
        """Whether the cheaper of two pairs is the better one.

        That fails for discounted steady states, whose players start from different laws.
        """
        return self.model.discount == 1 or not self.model.criterion.has_long_run

    @property
    def chooses_classes(self) -> bool:
        """Whether the policy decides in which of several closed classes the players settle."""
        return bool(self.problem.class_masses.branching.any())

    @property
    def covers_all_choices(self) -> bool:
        """Whether the planner's conditions cover every choice that bears on the result.

        They do not for a discounted steady state whose class masses depend on the way to it.
        """
        return self.compares_costs or not self.chooses_classes

    def start_at(self, scored: Score) -> Problem:
        """The problem that begins at an earlier pair.

        If players choose their class it begins afresh, since a warm start would keep their masses.
        Over a horizon with Discrete actions, the pair is checked and plain rounds begin from it.
        The routes after those start cold, since Newton's method often strays under steep tolls.
        """
        if self.chooses_classes:
            return replace(
                self.problem, mu=self.problem.class_masses.start, warm=False, choice=None
            )
        return replace(
            self.problem, mu=scored.mu, choice=scored.choice, warm=self._plain_rounds is None
        )

    def seen(self, field: Array) -> Array:
        """What the callbacks of all stages see at a field, in units of its spread."""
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
        proximal_weight: float,
        tol: float = 0.0,
        max_iter: int = AUTO_MAX_ITER,
        route: Route = auto,
    ) -> TolledRound:
        """Find an equilibrium from ``start``, to the tolerance ``tol`` or else the finest one."""
        tol = max(tol, self.problem.tol / _MARGIN)
        problem = self._afresh(start, self._tolled(base, proximal_weight), tol, max_iter)
        scored = _best_of(problem, route(problem))
        is_solved = problem.best.shortfall <= _MARGIN
        seen = self.seen(scored.field)
        rates = self.rates_at(scored.choice, scored.field)
        residual = rates - base - proximal_weight * seen
        cost = self.cost_of(scored.choice, scored.field, scored.chain)
        iterations = len(problem.record.history)
        return TolledRound(scored, tol, is_solved, iterations, cost, seen, rates, residual)

    def response(self, found: TolledRound) -> TolledRound | None:
        """A round that ends at the first best response to a pair, under its externalities.

        The result is None unless ``auto`` has plain rounds for this game, whose every iterate is a
        policy with the flow that it brings about.
        """
        route = self._plain_rounds
        if route is None:
            return None
        return self.round(self.start_at(found.score), found.rates, 0.0, max_iter=1, route=route)

    def checked(self, found: TolledRound) -> BestPair:
        """Test the planner's first-order conditions.

        They say that the pair is an equilibrium of the game with its own externalities as tolls.
        """
        model = self.model.with_tolls([*map(Tolls, self.by_stage(found.rates))])
        # The tolls come from finite differences, so they are less precise than the costs.
        model.roughness = slope_rounding(self.model.precision), self.model.roughness[1]
        problem = self._afresh(self.problem, model, self.problem.tol, max_iter=1)
        _best_of(problem, iter([Iterate(found.score.choice, found.score.mu, check=True)]))
        best = problem.best
        if self.chooses_classes and best.score is not None and best.condition is not None:
            best.condition = worst([best.condition, self._class_condition(best.score)])
        return best

    def _class_condition(self, scored: Score) -> Condition:
        """The condition that new players, from the initial law, could not settle more cheaply."""
        saved = (scored.mu - self.problem.class_masses.start) @ scored.optimum.values.gain
        limit = max(self.problem.tol, LOOSE_TOL) * self.model.scale
        return Condition("what players would save by settling elsewhere", float(saved), limit)

    def _tolled(self, base: Array, proximal_weight: float) -> Model:
        bases = self.by_stage(base)
        if proximal_weight:
            slopes = self.by_stage(proximal_weight * self._is_read / self._sizes)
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
