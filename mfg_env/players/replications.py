"""Independent runs of the N-player game, in which the players follow one profile of strategies.

Where possible, a run keeps only the number of players in each state. e_t is the empirical measure.
"""

from abc import ABC, abstractmethod
from itertools import cycle
from typing import cast

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.rules.table_rules import TableRules
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.sampling import RowSampler
from mfg_env.players.population import Population, actors_of
from mfg_env.policies.profiles import Profile
from mfg_env.policies.staging import at_stage
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

#: The most counts of arrivals that are drawn at a time, which bounds the temporary arrays.
_ARRIVALS_AT_ONCE = 2**21
#: The memory that one step needs for each player who is followed individually.
_BYTES_A_PLAYER = 200.0


class Replications(ABC):
    """R populations of N players each."""

    #: The memory that a step needs for each player.
    bytes_a_player = 0.0
    #: How many forbidden actions have been replaced.
    replaced = 0

    def __init__(self, game: Game, profile: Profile, rng: np.random.Generator) -> None:
        self.game = game
        self.n_players = profile.n_players
        self.rng = rng
        self._graph = graph_of(game)
        self._rules = rules_of(game)
        self._profile = profile

    @abstractmethod
    def start(self, law: Measure, paths: list[list[int]]) -> None:
        """Draw a population from ``law`` for each of R ``paths`` of stages, which it will play."""

    @abstractmethod
    def snapshots(self) -> Array:
        """Each population's e_t, (R, …)."""

    @abstractmethod
    def play(self) -> Array:
        """Play the next stage, and return each population's mean cost, (R,)."""


class OneByOne(Replications):
    """Replications that keep every player's state, which works for any game and any profile."""

    bytes_a_player = _BYTES_A_PLAYER

    def start(self, law: Measure, paths: list[list[int]]) -> None:
        starts = [self._rules.states.population(law, self.n_players, self.rng) for _ in paths]
        if self._rules.states.types and self._profile.places:
            # Types are assigned in the order of the players' names, but the profile lists the
            # players by strategy.
            starts = [states[np.argsort(self._profile.places)] for states in starts]
        self._populations = [Population(self.game, *run) for run in zip(starts, paths, strict=True)]
        self._actors = [actors_of(self._rules, self._profile, self.rng) for _ in starts]

    def snapshots(self) -> Array:
        snapshot = self._rules.states.snapshot
        places = list(self._profile.places) or slice(None)
        return np.array(
            [
                snapshot(population.states[places], population.mean_field)
                for population in self._populations
            ]
        )

    def play(self) -> Array:
        runs = zip(self._populations, self._actors, strict=True)
        costs = np.array([population.play(actors, self.rng) for population, actors in runs])
        self.replaced = sum(population.replaced for population in self._populations)
        return costs


class ByCounts(Replications):
    """Replications of a finite game that keep only the counts (R, S) of players by state.

    All players must follow one strategy, and all runs one path. The time that a step takes does not
    grow with N.
    """

    _rules: TableRules

    @property
    def _strategy(self) -> Strategy:
        """The strategy that all players follow at the current stage."""
        return at_stage(self._profile.strategies[0], self._stage)

    def start(self, law: Measure, paths: list[list[int]]) -> None:
        runs = len(paths)
        self._stages = cycle(paths[0])
        self._stage = next(self._stages)
        self._counts = np.zeros((runs, self._rules.states.size), dtype=np.int64)
        for _, size, cohort_law in self._rules.states.cohorts(law, self.n_players):
            support = np.flatnonzero(cohort_law.weights)
            drawn = self.rng.multinomial(size, cohort_law.weights[support], runs)
            self._counts[:, support] += drawn

    def snapshots(self) -> Array:
        return self._counts / self.n_players

    def _draw_groups(self) -> tuple[Array, Array, Array]:
        """Draw the players' actions, and group the players by run, state and action.

        Returns three arrays with an entry for each group, in the order of the runs: its run, its
        row s·A + a of the kernel, and its number of players.
        """
        runs, states = np.nonzero(self._counts)
        present = self._counts[runs, states]
        if isinstance(self._strategy, TableStrategy):
            sampler = self._strategy.sampler
            rows = states
        else:
            choice = self._strategy.choice(states, self.snapshots()[runs])
            sampler = RowSampler(choice.weights)
            rows = np.arange(len(states))
        actions, movers = sampler.draw_counts(rows, present, self.rng)
        cells, columns = np.nonzero(movers)
        rows = states[cells] * self._rules.actions.size + actions[cells, columns]
        return runs[cells], rows, movers[cells, columns]

    def play(self) -> Array:
        empirical = self.snapshots()
        following = next(self._stages)
        rules = cast(TableRules, self._graph.rules_towards(self._stage, following))
        runs, rows, movers = self._draw_groups()
        self._counts = np.zeros_like(self._counts)

        def move(sampler: RowSampler, span: slice) -> None:
            """Draw the next states of the groups in ``span``, and add them to the counts."""
            targets, arrivals = sampler.draw_counts(rows[span], movers[span], self.rng)
            np.add.at(self._counts, (runs[span, None], targets), arrivals)

        costs = np.empty(len(empirical))
        edges = np.searchsorted(runs, np.arange(len(empirical) + 1)).tolist()
        for run, weights in enumerate(empirical):
            span = slice(edges[run], edges[run + 1])
            law = rules.states.law(weights)
            states, actions = np.divmod(rows[span], rules.actions.size)
            masses = movers[span] / self.n_players
            frozen = rules.after_acting(rules.freeze(law), law, states, actions, masses)
            if frozen.allowed is not None:
                played = frozen.played[rows[span]]
                self.replaced += int(movers[span][played != rows[span]].sum())
                rows[span] = played
            costs[run] = frozen.charge(rows[span]) @ movers[span]
            if rules.fixed_sampler is None:
                move(frozen.sampler, span)
        if rules.fixed_sampler is not None:  # All runs share the kernel, and so can move together.
            block = 1 + _ARRIVALS_AT_ONCE // rules.states.size
            for first in range(0, len(rows), block):
                move(rules.fixed_sampler, slice(first, first + block))
        self._stage = following
        if self._graph.is_terminal(self._stage):
            costs += self.game.discount * self._terminal_costs(self._graph.rules_at(self._stage))
        return costs / self.n_players

    def _terminal_costs(self, rules: Rules) -> Array:
        """The sum (R,) of all players' terminal costs in each run, under the terminal ``rules``."""
        costs = []
        for counts in self._counts:
            frozen = rules.freeze(self._rules.states.law(counts / self.n_players))
            costs.append(frozen.paid_at_the_end(np.flatnonzero(counts)) @ counts[counts > 0])
        return np.array(costs)


class CountsApart(Replications):
    """Replications by counts that each have a path of their own, as under common noise."""

    def start(self, law: Measure, paths: list[list[int]]) -> None:
        self._runs = [ByCounts(self.game, self._profile, self.rng) for _ in paths]
        for run, path in zip(self._runs, paths, strict=True):
            run.start(law, [path])

    def snapshots(self) -> Array:
        return np.concatenate([run.snapshots() for run in self._runs])

    def play(self) -> Array:
        costs = np.concatenate([run.play() for run in self._runs])
        self.replaced = sum(run.replaced for run in self._runs)
        return costs


def replications_of(game: Game, profile: Profile, rng: np.random.Generator) -> Replications:
    """The fastest kind of replications for a profile. Nothing is allocated before ``start``."""
    if isinstance(rules_of(game), TableRules) and profile.exchangeable:
        return (CountsApart if graph_of(game).has_common_noise else ByCounts)(game, profile, rng)
    return OneByOne(game, profile, rng)
