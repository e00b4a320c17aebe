"""Sets up the simulator that a learner samples, and turns its results into a ``Solution``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agents.evaluation.sampled_score import sampled_score
from agents.evaluation.score import Score, confirmed, score
from agents.evaluation.tolerance import population_condition
from agents.learning.counting_simulator import CountingSimulator, simulator_states
from agents.learning.sampler import Sampler
from agents.learning.simulator import GameSimulator, Simulator
from agents.learning.staged_simulator import StagedSimulator
from agents.models import build_model
from agents.models.class_masses import ClassMasses, class_masses_of
from agents.results.record import Iterate, Record
from agents.results.solution import Solution, Step
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.game.support import PLAIN_ACTIONS, kind_of
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.policies.strategy import Strategy

#: The default number of nodes of a learned policy's table, for states of one dimension.
_ON_A_LINE = 201
#: Scoring a policy searches a Box of actions at each node. With more nodes than this, scoring every
#: checkpoint would take longer than the learning does.
_FEW_SEARCHES = 500
#: In that case one checkpoint in this many is scored, and the last.
_COSTLY_SCORE_EVERY = 16

#: An optional callback that gets the number of transitions sampled so far.
OnStep = Callable[[int], None] | None


class TrainingRun(ABC):
    """One run of a learner on a game or a simulator. The learner samples through ``counter``."""

    counter: CountingSimulator

    def __init__(self, game: Game | Simulator) -> None:
        self._game = game
        self._simulator = GameSimulator(game) if isinstance(game, Game) else game

    @abstractmethod
    def take(self, record: Record, result: Any) -> None:
        """Add what the learner reports at a checkpoint to the history."""

    @abstractmethod
    def solution(self, record: Record) -> Solution:
        """The solution for the last result that was passed to ``take``."""

    def _unscored(self, record: Record, strategy: Strategy, q: Array | None) -> Solution:
        """A solution with NaN for its cost and errors, for a run without a model to score it."""
        assert strategy.mean_field is not None
        game = self._game
        for text in record.warnings:
            record.note(text)
        return Solution(
            policy=strategy.policy,
            mean_field=strategy.mean_field,
            q=q,
            cost=math.nan,
            exploitability=math.nan,
            stationarity_error=math.nan,
            kind="unknown",
            converged=False,
            game=game.name if isinstance(game, Game) else type(game).__name__,
            parameters=dict(game.parameters) if isinstance(game, Game) else {},
            discount=self.counter.discount,
            **record.fields(),
        )


class OnNodes(TrainingRun):
    """A run whose policies are tables over finitely many states or grid nodes.

    A game's model scores them exactly on those nodes. A bare simulator has no model, so its results
    are not scored.
    """

    counter: Sampler

    def __init__(
        self,
        game: Game | Simulator,
        grid: GridSize,
        budget: int,
        rng: np.random.Generator,
        on_step: OnStep,
    ) -> None:
        super().__init__(game)
        nodes = simulator_states(game).nodes(grid, _ON_A_LINE)
        self._model = build_model(game, nodes) if isinstance(game, Game) else None
        if self._model is None:
            self._class_masses = ClassMasses(np.zeros(len(nodes)))
        else:
            self._class_masses = class_masses_of(self._model, self._model.initial())
        strata = self._class_masses
        if isinstance(game, Game) and game.horizon is not None:
            staged = StagedSimulator(game, nodes)
            self._simulator = staged
            nodes = staged.nodes
            strata = staged.class_masses
        self.counter = Sampler(self._simulator, nodes, strata, budget, rng, on_step)

    def _score(self, iterate: Iterate) -> Score | None:
        model = self._model
        if model is None:
            return None
        choice, mu = model.scored_pair(iterate.choice, iterate.mu)
        return score(model, choice, mu)

    def take(self, record: Record, result: Iterate) -> None:
        iterate = result._replace(choice=self.counter.reported(result.choice, result.mu))
        count = len(record.history) + 1
        has_box_actions = iterate.choice.action_set is not None
        searches = self.counter.n_states if has_box_actions else 0
        is_due = searches <= _FEW_SEARCHES or count % _COSTLY_SCORE_EVERY == 1
        scored = self._score(iterate) if is_due else None
        self._latest = iterate, scored
        record.add(count, iterate, scored)

    def solution(self, record: Record) -> Solution:
        iterate, scored = self._latest
        model = self._model
        tol = record.settings["tol"]
        if scored is None:
            scored = self._score(iterate)
            record.add(record.history.pop().iteration, iterate, scored)
        if not (model and scored):
            law = self.counter.nodes.measure(iterate.mu)
            return self._unscored(record, self.counter.strategy(iterate.choice, law), iterate.q)
        scored = confirmed(model, scored)
        shortfall = population_condition(model, self._class_masses, scored, tol).shortfall
        if shortfall > 1:
            can_switch = record.method != "fitted_q" and not PLAIN_ACTIONS.lacks(
                kind_of(model.game)
            )
            other = ", or method='fitted_q'" if can_switch else ""
            record.note(
                f"The learner did not reach an equilibrium: its largest error is {shortfall:.3g} "
                f"times what tol={tol:g} allows. Try more steps{other}."
            )
        q = None if iterate.q is None else model.stored_q(iterate.q)
        return record.solution(model, self._class_masses, scored, shortfall <= 1, q)


class WithParticles(TrainingRun):
    """A run without a grid, in which the policy is a network and μ is a cloud of particles.

    Only the last result is scored, by sampling, and only if there is a game and not a bare
    simulator.
    """

    def __init__(
        self, game: Game | Simulator, budget: int, rng: np.random.Generator, on_step: OnStep
    ) -> None:
        super().__init__(game)
        if isinstance(game, Game) and (game.horizon is not None or rules_of(game).bounded):
            raise ValueError(
                "These states have too many dimensions for a grid, and learning without one takes "
                "neither a horizon nor action_bounds. Train a model of your own in MeanFieldEnv."
            )
        self.counter = CountingSimulator(self._simulator, budget, rng, on_step)

    def take(self, record: Record, result: Strategy) -> None:
        self._latest = result
        record.history.append(Step(len(record.history) + 1, samples=self.counter.used))

    def solution(self, record: Record) -> Solution:
        solution = self._unscored(record, self._latest, None)
        if not isinstance(self._game, Game):
            return solution
        seed = int(self.counter.rng.integers(2**63))
        gap = sampled_score(self._game, solution.policy, solution.mean_field, seed)
        low, high = gap.interval
        note = (
            "There is no grid, so the errors are sampled and cannot show convergence. The cost has "
            f"the standard error {gap.cost_error:.2g}. The exploitability is a lower bound: what "
            f"one deviation saves, with the 95% interval {low:.3g} to {high:.3g}."
        )
        figures: dict[str, Any] = {"cost": gap.cost, "exploitability": gap.value, "kind": "sampled"}
        return replace(solution, **figures, notes=(*solution.notes, note), seconds=record.seconds)
