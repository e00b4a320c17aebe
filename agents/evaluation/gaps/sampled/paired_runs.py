"""Batches of paired runs: the deviator keeps the policy in world 0, and deviates in world 1.

Both worlds use the same random numbers. A step reports what the deviator pays and the value of
where it goes, in expectation over its own randomness. That removes most of the noise from the
difference between the worlds (common random numbers and conditional Monte Carlo; Asmussen and
Glynn, Stochastic Simulation, chapter V).

e_t is the empirical measure of all N players. The summary of a measure is its weights on Discrete
states, and its means and variances on continuous ones.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountValues
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.sampled.affine_fit import Fit
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.spaces.action_distributions import ActionDistribution, ActionMixture
from mfg_env.definition.spaces.sampling import antithetic_levels, pick, stratified_levels
from mfg_env.players.counts import first_counts, multinomial, next_counts
from mfg_env.policies.profiles import ProfileActor
from mfg_env.policies.strategy import Strategy

#: Without a precision, all runs together may handle this many numbers, which takes a few seconds.
_EFFORT = 1.2e8
#: Where players are simulated one by one, the expectation over the deviator's noise is a mean over
#: this many stratified draws.
_DRAWS = 16
#: Most of the noise in a saving comes from the others' next summary. So that is averaged over
#: several independent copies of their step, at most this many.
_MOST_COPIES = 8
#: The copies together have about this many players for each run of the batch.
_COPIED_PLAYERS = 600


class Outlook(NamedTuple):
    """The deviator's expected results of one step, in the R runs of one world."""

    #: The expected cost of the step, (R,).
    cost: Array
    #: The expectation of the fitted value function after the step, (R,).
    ahead: Array


def _twin_generators(rng: np.random.Generator) -> list[np.random.Generator]:
    """Two identical generators, one for each world, for policies that draw their own numbers."""
    (stream,) = rng.spawn(1)
    return [stream, copy.deepcopy(stream)]


class PairedRuns(ABC):
    """R runs of the N-player game in both worlds, which are played one step at a time.

    ``own`` holds the deviator's states and ``others`` those of the other players. Both have a first
    axis for the two worlds, and a second for the runs. ``fits`` has each stage's value function.
    All runs go through the stages of one ``episode``, of which no player knows the later ones.
    """

    #: The fixed work of calling the game in one step of one run, in numbers handled.
    overhead: int

    def __init__(
        self,
        problem: DeviatorProblem,
        fits: Sequence[Fit],
        deviation: Strategy,
        episode: list[int],
        runs: int,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.rng = rng
        #: The number of the stage that the runs have reached.
        self.stage = episode[0]
        #: The stage after each one. The number of the stages stands for the time after the last.
        self._following = dict(pairwise([*episode, 0 if problem.graph.is_cyclic else len(fits)]))
        zero_fit = replace(fits[-1], values=0 * fits[-1].values, penalty=None)
        #: The fit of each stage, and last a value of 0 for the time after a terminal stage.
        self._fits = [*fits, zero_fit]
        #: The deviator's strategy in each world.
        self._strategies = problem.strategy, deviation
        self._actors = [
            strategy.actor(stream)
            for strategy, stream in zip(self._strategies, _twin_generators(rng), strict=True)
        ]
        self.own = np.array([self.rules.states.draw(problem.initial, runs, rng)] * 2)
        self.others = np.array([self._draw_others(runs)] * 2)

    @property
    def present(self) -> DeviatorProblem:
        """The problem of the stage that the runs have reached, given the one that will follow."""
        return self.problem.moves.get(self._following[self.stage], self.problem.stages[self.stage])

    @property
    def rules(self) -> Rules:
        """The rules by which players pay and move now. After the last stage, the first stage's."""
        return self.present.rules if self.stage in self._following else self.problem.rules

    @staticmethod
    @abstractmethod
    def width(problem: DeviatorProblem) -> int:
        """How many numbers one step of one run handles."""

    @classmethod
    def affordable_steps(cls, problem: DeviatorProblem) -> float:
        """How many steps all runs together may take if the user gave no precision."""
        return _EFFORT / (cls.overhead + cls.width(problem))

    @abstractmethod
    def _draw_others(self, runs: int) -> Array:
        """Draw the other players' first states, or their first counts, for each run."""

    def keep(self, runs: int) -> None:
        """Keep the first ``runs`` runs, and drop the rest."""
        self.own = self.own[:, :runs]
        self.others = self.others[:, :runs]

    @abstractmethod
    def summary(self, world: int, with_own: bool = False) -> Array:
        """The summary (R, ·) of the others' empirical measure, or of e_t if ``with_own``."""

    @abstractmethod
    def value(self, world: int) -> Array:
        """The fitted value function at the present state of each run of one world, (R,)."""

    def step(self) -> list[Outlook]:
        """Play the present stage and go on to the next. Returns an ``Outlook`` for each world."""
        following = self._following[self.stage]
        outlooks = self._move(following)
        self.stage = following
        return outlooks

    @abstractmethod
    def _move(self, following: int) -> list[Outlook]:
        """Move all players in both worlds. ``following`` is the index of the next stage's fit."""

    def choice(self, world: int) -> ActionDistribution:
        """The deviator's action distribution in each run of one world."""
        check_time()
        summary = self.summary(world, with_own=True) if self._strategies[world].informed else None
        observed = self.problem.graph.with_stage(self.own[world], self.stage)
        return self._actors[world].choice(observed, summary)


class CountRuns(PairedRuns):
    """Runs that hold the others as the counts (G, S) of their G groups, for Discrete states.

    The time that a step takes does not grow with N.
    """

    overhead = 500

    @cached_property
    def _values(self) -> list[CountValues]:
        """The value function of each fit, as a function of the own state and the others' counts."""
        return [fit.on_counts(self.problem) for fit in self._fits]

    @staticmethod
    def width(problem: DeviatorProblem) -> int:
        return len(problem.everyone.groups) * problem.rules.states.size**2

    def _draw_others(self, runs: int) -> Array:
        return first_counts(self.problem.other_sizes, np.array(self.problem.starts), runs, self.rng)

    def summary(self, world: int, with_own: bool = False) -> Array:
        counts = self.others[world].sum(axis=1)
        n_counted = self.problem.n_players - 1
        if with_own:
            counts[np.arange(len(counts)), self.own[world]] += 1
            n_counted += 1
        return np.asarray(counts / max(n_counted, 1))

    def value(self, world: int) -> Array:
        values = self._values[self.stage].at(self.others[world])
        return np.asarray(values[np.arange(len(values)), self.own[world]])

    def _move(self, following: int) -> list[Outlook]:
        reader = self.present.tables
        uniform = self.rng.random(self.own.shape[1:])
        outlooks = []
        chains = []
        for world in range(2):
            choice = self.choice(world)
            shares = self.summary(world, with_own=True)
            tables = reader.at(self.own[world], shares, choice.action_set)
            law = np.einsum("ra,ray->ry", choice.weights, tables.moves.laws())
            next_values = self._values[following].ahead(self.others[world], tables.chains)
            cost = np.vecdot(choice.weights, tables.cost)
            outlooks.append(Outlook(cost, np.vecdot(law, next_values)))
            self.own[world] = pick(law, uniform)
            chains.append(tables.chains)
        self.others = self._move_others(np.array(np.broadcast_arrays(*chains)))
        return outlooks

    def _move_others(self, chains: Array) -> Array:
        """Draw the others' next counts in both worlds, (2, R, G, S), by a maximal coupling.

        ``chains`` (2, R or 1, G, S, S) has their transition matrices. A player who is in the same
        state in both worlds makes the same move in both, as often as its two laws allow.
        """
        rng = self.rng
        common = self.others.min(axis=0)
        overlap = chains.min(axis=0)
        if (chains[0] == chains[1]).all() and (self.others == common).all():
            return np.array([next_counts(common, overlap, rng)] * 2)
        coupled = rng.binomial(common, overlap.sum(axis=3).clip(0, 1))
        residual_chains = chains - overlap
        has_residual = residual_chains.any(axis=4, keepdims=True)
        residual_chains = np.where(has_residual, residual_chains, chains)
        uncoupled_flows = multinomial(common - coupled, residual_chains, rng)
        # These players have no partner in the same state of the other world.
        unmatched_flows = multinomial(self.others - common, chains, rng)
        coupled_flows = multinomial(coupled, overlap, rng)
        return np.asarray((coupled_flows + uncoupled_flows + unmatched_flows).sum(axis=3))


class _StepInputs(NamedTuple):
    """R runs of one world before a step."""

    #: The states of the other players, (R, N − 1, …).
    others: Array
    #: The actions that they take, (R, N − 1, …).
    other_actions: Array
    #: The deviator's state, (R, …).
    own: Array
    #: The K actions that the deviator mixes over, (R, K, …).
    options: Array

    def of(self, runs: Array) -> "_StepInputs":
        """The inputs of the runs that the mask ``runs`` selects."""
        return _StepInputs(*(part[runs] for part in self))


class _StepResults(NamedTuple):
    """R runs of one world after a step."""

    #: The next states of the other players, (R, N − 1, …).
    others: Array
    #: The deviator's next state for each option and noise, (R, K, 1 + _DRAWS, …). The first noise
    #: is the one that the run goes on with.
    own_next_states: Array
    #: The deviator's cost of each option, (R, K).
    costs: Array
    #: An unbiased estimate of the mean of the others' next summary.
    summary: Array


class PlayerRuns(PairedRuns):
    """Runs that simulate each of the other players, under the game's true dynamics."""

    overhead = 2500

    @cached_property
    def _other_actors(self) -> list[ProfileActor]:
        """For each world, the actor that plays the other players and holds their memories."""
        problem = self.problem
        return [
            ProfileActor(problem.others, problem.graph, rng) for rng in _twin_generators(self.rng)
        ]

    @staticmethod
    def width(problem: DeviatorProblem) -> int:
        return problem.n_players * problem.rules.states.numbers_per_state

    def _draw_others(self, runs: int) -> Array:
        groups = []
        for law, size in zip(self.problem.other_starts, self.problem.others.sizes, strict=True):
            states = self.rules.states.draw(law, runs * size, self.rng)
            groups.append(states.reshape(runs, size, *states.shape[1:]))
        return np.hstack(groups)

    def summary(self, world: int, with_own: bool = False) -> Array:
        states = self.others[world]
        if with_own or not states.shape[1]:
            states = np.concatenate([states, self.own[world][:, None]], axis=1)
        return self.rules.states.summaries(states)

    def value(self, world: int) -> Array:
        fit = self._fits[self.stage]
        return fit.value(fit.rows(self.own[world]), self.summary(world))

    def _own_noise(self, runs: int) -> Array:
        """For each run, the noise that moves the deviator, then ``_DRAWS`` antithetic ones."""
        dimension = self.rules.noise_dimension
        real = stratified_levels(runs, np.array([0.0, 1.0]), dimension, self.rng)
        strata_edges = np.linspace(0, 0.5, _DRAWS // 2 + 1)
        draws = antithetic_levels(runs, strata_edges, dimension, self.rng)
        return self.rules.noise_for_draws(np.concatenate([real, draws], axis=1))

    def _others_noise(self, runs: int, n: int) -> Array:
        """Independent noise (runs, n, …) for n players in each run."""
        noise = self.rules.noise(runs * n, self.rng)
        return noise.reshape(runs, n, *noise.shape[1:])

    def _move(self, following: int) -> list[Outlook]:
        runs, n_others = self.others.shape[1:3]
        choices = [self.choice(world) for world in range(2)]
        if self.rules.coupling.has_actions:
            # The others' step depends on the deviator's action, so that is drawn and not averaged.
            levels = self.rng.random(self.own.shape[1:2])
            choices = [_drawn_actions(choice, levels) for choice in choices]
        other_actions = self._other_actions(self.rng.random((runs, n_others)))
        inputs = [
            _StepInputs(self.others[world], other_actions[world], self.own[world], choice.options())
            for world, choice in enumerate(choices)
        ]

        # A run whose two worlds have equal inputs is played once, and all its noise cancels.
        alike = np.all([_equal_runs(*pair) for pair in zip(*inputs, strict=True)], axis=0)
        parts_by_world: list[list[_StepResults]] = [[], []]
        if alike.any():
            (shared,) = self._step_worlds([inputs[0].of(alike)], copies=1)
            parts_by_world = [[shared], [shared]]
        if not alike.all():
            affordable = _COPIED_PLAYERS * runs // max(n_others * int((~alike).sum()), 1)
            copies = int(np.clip(affordable, 1, _MOST_COPIES)) if n_others else 1
            differing = [world_inputs.of(~alike) for world_inputs in inputs]
            separate = self._step_worlds(differing, copies)
            for parts, results in zip(parts_by_world, separate, strict=True):
                parts.append(results)

        # The runs that are alike come first in those parts. This order puts each back in its place.
        order = np.argsort(np.argsort(~alike, kind="stable"))
        uniform = self.rng.random(len(order))
        next_fit = self._fits[following]
        outlooks = []
        for world, parts in enumerate(parts_by_world):
            fields = (np.concatenate(field)[order] for field in zip(*parts, strict=True))
            results = _StepResults(*fields)
            weights = choices[world].weights
            outlooks.append(self._finish_step(world, weights, results, uniform, next_fit))
        return outlooks

    def _other_actions(self, uniform: Array) -> list[Array]:
        """The others' actions (R, N − 1, …) in each world, from the same ``uniform`` (R, N − 1)."""
        others = self.problem.others
        actions = list[Array]()
        laws_are_known = all(strategy.plays_its_law for strategy in others.strategies)
        depends_on_state_only = laws_are_known and not others.informed
        for world, states in enumerate(self.others):
            if not uniform.size:  # The deviator plays alone.
                action_shape = self.rules.actions.neutral_policy(1).likeliest().shape[1:]
                actions.append(np.empty((*uniform.shape, *action_shape), dtype=int))
            elif world == 1 and depends_on_state_only and np.array_equal(states, self.others[0]):
                actions.append(actions[0])
            else:
                summary = self.summary(world, with_own=True) if others.informed else None
                actions.append(self._other_actors[world].act(self.stage, states, uniform, summary))
        return actions

    def _step_worlds(self, worlds: list[_StepInputs], copies: int) -> list[_StepResults]:
        """The results of one step for the inputs of each of ``worlds``, under the same noise."""
        runs, n = worlds[0].others.shape[:2]
        noise = self._others_noise(runs, copies * n)
        own_noise = self._own_noise(runs)
        return [self._step_world(inputs, copies, noise, own_noise) for inputs in worlds]

    def _step_world(
        self, inputs: _StepInputs, copies: int, noise: Array, own_noise: Array
    ) -> _StepResults:
        """The results of one step in one world, with one call of the dynamics for each run.

        That call moves ``copies`` copies of the others, and one copy of the deviator for each of
        its options and noises. The run goes on with the first copy of the others. All copies count
        towards the mean of their next summary.
        """
        rules = self.rules
        runs, n_others, *shape = inputs.others.shape
        n_options = inputs.options.shape[1]
        own = inputs.own[:, None].repeat(n_options * (_DRAWS + 1), axis=1)
        states = np.hstack([*[inputs.others] * copies, own])
        own_actions = inputs.options.repeat(_DRAWS + 1, axis=1)
        actions = np.hstack([*[inputs.other_actions] * copies, own_actions])
        noises = np.hstack([noise, *[own_noise] * n_options])
        # The last copy of the others and the first of the deviator make up one whole population.
        population = slice(n_others * (copies - 1), n_others * copies + 1)
        costs = np.empty((runs, n_options))
        weights = np.full(n_others + 1, 1 / (n_others + 1))
        for run, players in enumerate(states):
            empirical = rules.states.empirical(players[population])
            law = rules.coupling.field_after_acting(
                empirical, players[population], actions[run, population], weights
            )
            frozen = rules.freeze(law)
            costs[run] = frozen.paid(own[run, :n_options], inputs.options[run])
            players[:] = frozen.moved(players, actions[run], noises[run])
        moved_own = states[:, n_others * copies :]
        own_next_states = moved_own.reshape(runs, n_options, _DRAWS + 1, *shape)
        moved_others = states[:, : n_others * copies] if n_others else inputs.own[:, None]
        summaries = rules.states.summaries(moved_others.reshape(runs * copies, -1, *shape))
        mean_summary = summaries.reshape(runs, copies, -1).mean(axis=1)
        return _StepResults(states[:, :n_others], own_next_states, costs, mean_summary)

    def _finish_step(
        self, world: int, weights: Array, results: _StepResults, uniform: Array, fit: Fit
    ) -> Outlook:
        """Put one world in its next states, and return the deviator's expected cost and value.

        ``weights`` (R, K) are the probabilities of the deviator's options, and ``uniform`` (R,)
        picks the one that it takes. The value is that of ``fit``, averaged over options and noise.
        """
        runs = np.arange(len(weights))
        self.own[world] = results.own_next_states[runs, pick(weights, uniform), 0]
        self.others[world] = results.others
        used_runs, used_options = np.nonzero(weights)
        draws = results.own_next_states[used_runs, used_options, 1:]
        coefficients = fit.rows(draws.reshape(-1, *draws.shape[2:]))
        coefficients = coefficients.reshape(len(used_runs), _DRAWS, -1)
        weighted = coefficients.mean(axis=1) * weights[used_runs, used_options, None]
        mean_coefficients = np.add.reduceat(weighted, np.searchsorted(used_runs, runs))
        summary = results.summary if results.others.size else self.summary(world)
        return Outlook(np.vecdot(weights, results.costs), fit.value(mean_coefficients, summary))


def _drawn_actions(choice: ActionDistribution, uniform: Array) -> ActionDistribution:
    """Draw one action for each player, and return the distribution that takes it for sure."""
    return ActionMixture.pure(choice.draw(uniform))


def _equal_runs(first: Array, second: Array) -> Array:
    """For each run, whether two arrays (R, …) agree."""
    if first.shape != second.shape:
        return np.zeros(len(first), dtype=bool)
    return np.asarray((first == second).reshape(len(first), -1).all(axis=1))


def paired_runs_for(problem: DeviatorProblem) -> type[CountRuns | PlayerRuns]:
    """The class of runs to use: by counts where that is valid and faster, or else by players."""
    return CountRuns if problem.countable else PlayerRuns
