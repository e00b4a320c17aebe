"""Estimates of the time and memory that an exact Nash gap takes, made before any work is done.

The gap is that of an MDP on joint states: the deviator's own state, and the counts by state of the
other players. Work is counted in passes over one stored number.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from agents.evaluation.gaps.deviator.counts import joint_size
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.exact.count_moves import Split, best_split
from agents.numerics.criteria import criterion_of
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.rules.table_rules import TableRules

#: The most joint states for which a dense transition matrix is built. One copy then takes 200 MB.
MAX_DENSE = 5000
#: The most joint states for any exact method, since the game's callbacks are read at each.
MAX_STATES = 200_000
#: The most entries of the deviator's own transition laws, which is 400 MB. If there are other
#: players, the limit is doubled and covers their transition matrices too.
_MAX_OWN_ENTRIES = 5e7
#: The most entries of the laws of the others' next counts, which is at most 3.2 GB.
_MAX_LAW_ENTRIES = 4e8
#: The most work for an answer in a few minutes.
_MAX_WORK = 3e11
#: The most work for an answer in a few seconds.
_QUICK_WORK = 4e9
#: The work that takes as long as a sampled gap needs for each stage of a horizon.
_SAMPLING_WORK_A_STAGE = 2e8
#: The work for each joint state, besides that on the laws of the others' next counts.
_WORK_A_STATE = 6e4
#: In a stationary game, the search for an own-state deviation takes about this many times as long
#: as the informed gap.
_SEARCH_FACTOR = 15
#: From this number of joint states on, an error message gives it as a power of ten.
_WRITTEN_OUT = 10**12


class OutOfReach(ValueError):
    """A problem that turned out, once its tables were read, to be beyond the exact methods."""


@dataclass(frozen=True)
class ExactGapCost:
    """The size of the informed deviator's MDP in a finite game, and whether it can be solved."""

    game: Game
    #: The number of players in each group of the others.
    sizes: list[int]
    #: Whether any of the others look at the empirical measure, and so react to the deviator.
    watched: bool = False

    @property
    def stages(self) -> int:
        """The number of the game's stages. An MDP is built and kept for each."""
        return len(graph_of(self.game))

    @cached_property
    def states(self) -> int:
        """The number of joint states."""
        return joint_size(rules_of(self.game).states.size, self.sizes)

    def split(self, fixed_chain: bool) -> Split | None:
        """The cheapest way to factor the transition matrix of the others' counts; None for dense.

        ``fixed_chain`` says whether the others' moves are the same at every empirical measure. The
        matrix stays dense if the others form several groups, or are too few to be split.
        """
        if len(self.sizes) > 1:
            return None
        horizon = criterion_of(self.game.discount).total_weight
        split = best_split(self.sizes[0], rules_of(self.game).states.size, fixed_chain, horizon)
        return split if split.in_base else None

    def allows(self, split: Split | None, work: float = _MAX_WORK) -> bool:
        """Whether the transition matrix, factored by ``split``, fits in memory and in ``work``."""
        if self.states <= MAX_DENSE:
            return True
        if split is None or split.entries > _MAX_LAW_ENTRIES:
            return False
        return split.work + _WORK_A_STATE * self.states <= work

    def _within(self, work: float) -> bool:
        """Whether the MDPs of all stages fit in memory, and can be solved within ``work``."""
        if self.states > MAX_STATES:
            return False
        rules = rules_of(self.game)
        n_states = rules.states.size
        entries_per_joint_state = rules.actions.size * n_states
        most_entries = _MAX_OWN_ENTRIES
        if sum(self.sizes) > 0:
            entries_per_joint_state += n_states**2
            most_entries *= 2
        if self.states * entries_per_joint_state > most_entries:
            return False

        has_one_kernel = isinstance(rules, TableRules) and rules.fixed_sampler is not None
        split = self.split(fixed_chain=has_one_kernel and not self.watched)
        if self.stages == 1:
            return self.allows(split, work)
        law_entries = split.entries if split else self.states**2 / n_states
        law_work = split.work if split else n_states * law_entries
        total_work = self.stages * (_WORK_A_STATE * self.states + law_work)
        fits_in_memory = self.stages * law_entries <= _MAX_LAW_ENTRIES
        return self.allows(split) and total_work <= work and fits_in_memory

    @property
    def possible(self) -> bool:
        """Whether the exact gap fits in memory and takes a few minutes at most."""
        return self._within(_MAX_WORK)

    def quick(self, searching: bool) -> bool:
        """Whether the exact gap takes only seconds, or with a horizon no longer than sampling.

        ``searching`` adds the time of the search for a deviation that sees only its own state. With
        a horizon that search is a few sweeps, which take little time beside building the MDPs.
        """
        if self.stages > 1:
            return self._within(_QUICK_WORK + self.stages * _SAMPLING_WORK_A_STAGE)
        return self._within(_QUICK_WORK / (_SEARCH_FACTOR if searching else 1))

    def refusal(self) -> ValueError:
        """The error to raise for a problem that is too large."""
        states = self.states
        n_actions = rules_of(self.game).actions.size
        count = f"{states:,}" if states < _WRITTEN_OUT else f"about 1e{math.log10(states):.0f}"
        when = " at every step" if self.stages > 1 else ""
        return ValueError(
            f"The exact gap for n_players={sum(self.sizes) + 1:,} needs {count} joint states with "
            f"{n_actions} actions each{when}, which would take too "
            "much time or memory. Use method='monte_carlo', or fewer players."
        )


def exact_gap_cost_of(problem: DeviatorProblem) -> ExactGapCost:
    """What the exact gap of a problem would take."""
    return ExactGapCost(problem.game, problem.others.sizes, problem.others.informed)
