"""Playing a policy in the N-player game."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfg_env.checks import Array, checked_seed, require_memory, whole_number
from mfg_env.finite import FiniteGame
from mfg_env.game import Game, MeasureLike, checked_game, size
from mfg_env.measures import Measure, trusted_measure
from mfg_env.policies import Policy, TablePolicy, as_policy
from mfg_env.population import Population

#: Called with the work done so far and its total, if that is known.
Progress = Callable[[int, int | None], None]


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What ``simulate`` saw in R replications of T steps. Its figures are estimates.

    Attributes:
        empirical: Every e_t: shares (R, T + 1, S), or the players' states (R, T + 1, N, d).
        costs: The players' mean cost at each step, (R, T).
        mean_field: The law μ that ``distances`` are measured to, if one is known.
        replaced: How many forbidden actions were replaced.
    """

    game: Game
    n_players: int
    empirical: Array
    costs: Array
    mean_field: Measure | None
    replaced: int

    def measure(self, step: int, replication: int = 0) -> Measure:
        """One e_t as a ``Measure``."""
        record = self.empirical[replication, step]
        if self.game._finite:
            return trusted_measure(self.game._points, record)
        return self.game._empirical(record)

    @cached_property
    def distances(self) -> Array:
        """The exact W1 distance from each e_t to μ, (R, T + 1). Computed on first use."""
        if self.mean_field is None:
            raise ValueError("No μ to measure from: pass mean_field= to simulate.")
        distances = np.empty(self.empirical.shape[:2])
        for replication, step in np.ndindex(distances.shape):
            distances[replication, step] = self.game.distance(
                self.measure(step, replication), self.mean_field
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
        steps, discount = self.costs.shape[1], self.game.discount
        weights = np.full(steps, 1 / steps) if discount == 1 else discount ** np.arange(steps)
        totals: Array = self.costs @ weights
        return totals

    @property
    def cost(self) -> float:
        """A player's discounted cost over the T steps, or its mean cost a step if undiscounted."""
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


def _standard_error(samples: Array) -> Array:
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return np.asarray(samples.std(axis=0, ddof=1) / math.sqrt(len(samples)))


def simulate(
    game: Game,
    policy: object,
    n_players: int,
    *,
    steps: int = 200,
    replications: int | None = None,
    mean_field: MeasureLike | None = None,
    initial: MeasureLike | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """Let ``n_players`` follow ``policy`` under the true dynamics.

    A finite game is simulated as counts, so its cost does not grow with the number of players.

    Args:
        replications: Independent runs, which give the standard errors. By default 8, or fewer
            if the record of all e_t would pass 400 MB.
        mean_field: The μ to compare e_t with; by default that of the policy's solution.
        initial: The law that players are drawn from; by default μ, or else the game's own.

    >>> from mfg_env import make_game
    >>> run = simulate(make_game("left_right"), [[1, 0], [1, 0]], 100, steps=3, seed=0)
    >>> run.empirical[0, -1]
    array([1., 0.])
    """
    game = checked_game(game)
    rule = as_policy(game, policy)
    n_players, steps = checked_players(n_players), whole_number("steps", steps)
    known = rule._mean_field if mean_field is None else mean_field
    target = None if known is None else game._measure(known)
    start = (target or game.initial) if initial is None else game._measure(initial, "initial")
    rng = np.random.default_rng(checked_seed(seed))

    width = size(game.state_space)
    shape = (width,) if game._finite else (n_players, width)
    run_bytes = 8 * (steps + 1) * (math.prod(shape) + 1)
    if replications is None:
        replications = max(1, min(8, 400_000_000 // run_bytes))
    replications = whole_number("replications", replications)
    require_memory(
        replications * run_bytes + (0 if isinstance(game, FiniteGame) else 200.0 * n_players),
        f"Recording {replications} replication(s) of steps={steps:,} with n_players={n_players:,}",
        "Use fewer steps, players or replications.",
    )
    empirical = np.empty((replications, steps + 1, *shape))
    costs, replaced = np.empty((replications, steps)), 0
    runs = [_run(game, rule, n_players, start, child) for child in rng.spawn(replications)]
    for step in range(steps + 1):
        for index, run in enumerate(runs):
            empirical[index, step], cost, substitutions = next(run)
            if step:
                costs[index, step - 1] = cost
            replaced += substitutions
        if progress:
            progress(step, steps)
    if replaced and not rule._substitutes:
        warnings.warn(
            f"The policy asked for a forbidden action {replaced} time(s); each was played as the "
            "state's costliest allowed action. Give forbidden actions probability 0 to avoid this.",
            stacklevel=2,
        )
    return Run(game, n_players, empirical, costs, target, replaced)


def checked_players(value: object) -> int:
    """A number of players whose counts fit in 64 bits."""
    if (n_players := whole_number("n_players", value)) > 10**18:
        raise ValueError(f"n_players must be at most 10**18, got {n_players}.")
    return n_players


def _run(
    game: Game, policy: Policy, n: int, start: Measure, rng: np.random.Generator
) -> Iterator[tuple[Array, float, int]]:
    """Yield each e_t, with the mean cost and the substitutions of the step that led to it."""
    cost, replaced = math.nan, 0
    if isinstance(game, FiniteGame) and isinstance(policy, TablePolicy):
        counts = draw_counts(start, n, rng)
        while True:
            shares = counts / n
            yield shares, cost / n, replaced
            stage = game._freeze(trusted_measure(game._points, shares))
            counts, cost, replaced = stage.step_counts(counts, policy.sampler, rng)
    population = Population(game, game._draw(start, n, rng))
    while True:
        yield population.mean_field.weights if game._finite else population.states, cost, 0
        cost = population.play(policy, rng)


def draw_counts(law: Measure, n: int, rng: np.random.Generator) -> Array:
    """How many of n independent players start in each state."""
    counts, support = np.zeros(len(law), dtype=np.int64), np.flatnonzero(law.weights)
    counts[support] = rng.multinomial(n, law.weights[support])
    return counts
