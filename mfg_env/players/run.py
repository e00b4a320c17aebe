"""``Run``: the empirical measures e_t and the costs that an N-player simulation recorded."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.game.support import kind_of
from mfg_env.definition.spaces.flows import Flow, law_of_stage
from mfg_env.definition.spaces.measures import Measure


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What ``simulate`` saw in R replications of T steps. Its figures are estimates.

    Attributes:
        empirical: Every e_t: shares (R, T + 1, S), or the players' states (R, T + 1, N, d).
        costs: The players' mean cost at each step, (R, T).
        mean_field: The law μ that ``distances`` are measured to, if one is known.
        replaced: How many forbidden actions were replaced.
        notes: How the policy was read.
        shocks: The common noise that each replication drew, (R, T + 1), or None if there is none.

    >>> from mfg_env import make_game, simulate
    >>> simulate(make_game("left_right"), [[1, 0], [1, 0]], 100, steps=3, initial=[1, 0]).step_costs
    array([1., 1., 1.])
    """

    game: Game
    n_players: int
    empirical: Array
    costs: Array
    mean_field: Measure | None
    replaced: int
    notes: tuple[str, ...] = ()
    shocks: Array | None = None

    def measure(self, step: int, replication: int = 0) -> Measure:
        """One e_t as a ``Measure``.

        Args:
            step: From 0 to T, or from the end if negative.
            replication: From 0 to R − 1.

        >>> from mfg_env import make_game, simulate
        >>> simulate(make_game("left_right"), [[0, 1], [0, 1]], 100, steps=3).measure(-1)
        Measure(weights=[0., 1.])
        """
        return rules_of(self.game).states.from_snapshot(self.empirical[replication, step])

    @cached_property
    def distances(self) -> Array:
        """The exact W1 distance from each e_t to μ, (R, T + 1). Computed on first use.

        Under common noise, μ is that of the shocks which the replication drew.
        """
        if self.mean_field is None:
            raise ValueError("No μ to measure from: pass mean_field= to simulate.")
        distances = np.empty(self.empirical.shape[:2])
        for replication, step in np.ndindex(distances.shape):
            distances[replication, step] = self.game.distance(
                self.measure(step, replication), law_at(self, self.mean_field, step, replication)
            )
        return distances

    @property
    def step_costs(self) -> Array:
        """The mean cost at each step over the replications, (T,)."""
        mean: Array = self.costs.mean(axis=0)
        return mean

    @property
    def step_cost_errors(self) -> Array:
        """The standard errors of ``step_costs``; NaN with one replication."""
        return _standard_error(self.costs)

    @property
    def _totals(self) -> Array:
        """The players' mean cost in each replication, (R,): a time average, or a discounted sum."""
        if kind_of(self.game).time == "average":
            return np.asarray(self.costs.mean(axis=1))
        discounts = self.game.discount ** np.arange(self.costs.shape[1])
        return np.asarray(self.costs @ discounts)

    @property
    def cost(self) -> float:
        """A player's discounted cost over the T steps, or its mean cost a step if undiscounted.

        With a horizon it is always the sum.
        """
        return float(self._totals.mean())

    @property
    def cost_error(self) -> float:
        """The standard error of ``cost`` across replications; NaN if there is only one."""
        return float(_standard_error(self._totals))

    def __repr__(self) -> str:
        return (
            f"Run({self.n_players} players, {self.costs.shape[1]} steps, {len(self.costs)} "
            f"replication(s), cost={self.cost:.6g}, cost_error={self.cost_error:.2g})"
        )


def law_at(run: Run, mean_field: Measure, step: int, replication: int = 0) -> Measure:
    """The law of a mean field at one step of a run, after any shocks that the replication drew."""
    if run.shocks is None or not isinstance(mean_field, Flow):
        return mean_field.at(step)
    return law_of_stage(mean_field, mean_field.tree.path_of(run.shocks[replication].tolist())[step])


def _standard_error(samples: Array) -> Array:
    """The standard error of the mean over the first axis; NaN for a single sample."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return np.asarray(samples.std(axis=0, ddof=1) / math.sqrt(len(samples)))
