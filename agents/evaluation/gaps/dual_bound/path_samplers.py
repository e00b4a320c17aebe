"""Where paths of the other players start, and what a deviator saves on them, under each criterion.

The paths serve the upper bound on a Nash gap, in which the deviator sees them in advance. For a
discounted or finite-horizon cost they start from the game's initial law, with the lengths that its
``PathWeights`` give.

Under the average cost, time is cut into windows of T steps. A deviator who may begin each window in
any state that it can reach does no worse than a real one. If it does not affect the others' moves,
their counts at the start of a window follow their long-run law, which is known. So one window from
that law bounds the long-run gap, with no burn-in, and is loose only by O(1/T).
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.deviator.path_weights import PathWeights, Window, total_cost_weights
from agents.evaluation.gaps.dual_bound.deviator_model import NoBound
from agents.evaluation.gaps.dual_bound.paths import PathStep, StageModels, walk
from agents.numerics.chains import Chain
from mfg_env.basics.checks import Array
from mfg_env.definition.game.stages import StageGraph
from mfg_env.players.counts import first_counts

#: A window lasts this many of a player's mixing times.
_MIXING_TIMES = 10
#: The fewest steps of a window.
_SHORTEST_WINDOW = 200
#: The most steps of a window.
_LONGEST_WINDOW = 1000
#: The length of the windows that a penalty is fitted on. A fit gains more from many short windows,
#: which start independently, than from a few long ones.
_FITTED_WINDOW = 50
#: Laws that differ by less than this are the same phase of a cycle.
_SAME_PHASE = 1e-12
#: Likelihood ratios may multiply the second moment of a path's sum by this much on average.
#: Beyond that, rare paths carry the mean, and an interval from the usual ones is not to be trusted.
_MOST_MOMENT_GROWTH = 3.0
#: Logarithms of that growth are capped at this, so that their exponentials stay finite.
_HUGE_LOG = 200
_MOVES_THEM = (
    "the deviator moves the others, through the kernel or through what they see, and under the "
    "average cost no valid bound is known for that"
)
_MOVES_THEM_TOO_MUCH = (
    "with so few players the deviator moves the others too much. The exact gap may be in reach"
)


class Paths(NamedTuple):
    """R paths of the other players."""

    #: The steps in the order of ``walk``, each with the paths that reach it.
    steps: list[PathStep]
    #: The law of the first state of a deviator who keeps its policy, on each path, (R, S).
    own: Array


class PathSampler:
    """Draws paths for a discounted or finite-horizon cost."""

    #: Sentences on what the bound assumes, where that could be checked only at sampled points.
    notes: tuple[str, ...] = ()

    def __init__(self, graph: StageGraph, models: StageModels, weights: PathWeights) -> None:
        self.graph = graph
        self.models = models
        self.weights = weights
        self.problem = models[0][0].problem
        self.discount = self.problem.game.discount

    @property
    def mean_reads(self) -> float:
        """How often a path reads the game on average: once a step, and once more for each fork."""
        return self.weights.mean_length if self.graph.is_cyclic else sum(map(len, self.models))

    def for_fitting(self) -> "PathSampler":
        """The sampler whose paths a penalty is fitted on."""
        return self

    def _walk(self, laws: Array, runs: int, rng: np.random.Generator) -> Iterator[PathStep]:
        """The steps of independent paths, on which the groups of the others start from ``laws``."""
        lengths = self.weights.lengths(runs, rng)
        counts = first_counts(self.problem.other_sizes, laws, runs, rng)
        return walk(self.graph, self.models, counts, lengths, rng)

    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        """Draw ``runs`` independent paths. Raises ``NoBound`` if they cannot give a valid bound."""
        first = self.models[0][0]
        steps = list(self._walk(first.starts, runs, rng))
        self._require_steady_ratios(steps)
        return Paths(steps, np.tile(first.initial, (runs, 1)))

    def _require_steady_ratios(self, steps: list[PathStep]) -> None:
        """Raise ``NoBound`` if the likelihood ratios along the paths vary too much.

        The second moment of their product up to each step is averaged over all steps and paths,
        with the steps' weights in the cost. Without ratios it would be 1.
        """
        log_moments = defaultdict[int, Array](lambda: np.zeros(len(steps[0].counts)))
        with_ratios = 0.0
        without_ratios = 0.0
        for index, step in enumerate(steps):
            log_moment = log_moments[index][: len(step.counts)]
            weight = step.chance * self.weights.weight(step.time)
            with_ratios += weight * np.exp(log_moment.clip(max=_HUGE_LOG)).sum()
            without_ratios += weight * len(step.counts)
            for move in step.moves:
                log_moments[move.later] = log_moment + move.log_moment
        if with_ratios > _MOST_MOMENT_GROWTH * without_ratios:
            raise NoBound(_MOVES_THEM_TOO_MUCH)

    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        """The saving (R,) on each path, from the sums of residuals from each first state, (R, S).

        ``kept`` has the sums of a deviator who keeps its policy, and ``least`` the optimal ones.
        """
        return np.asarray(np.vecdot(paths.own, kept - least))


class WindowSampler(PathSampler):
    """Draws windows of steps for the average cost, which start in the others' long-run law."""

    def __init__(self, graph: StageGraph, models: StageModels, length: int) -> None:
        super().__init__(graph, models, Window(length))
        ((self._model,),) = models
        if not self._model.proved:
            self.notes = (
                "The upper bound takes the players' moves to ignore μ. They did at every e_t that "
                "was met, and where the players crowd in one place.",
            )

    def for_fitting(self) -> PathSampler:
        shorter = copy(self)
        shorter.weights = Window(_FITTED_WINDOW)
        return shorter

    @cached_property
    def _chains(self) -> Array:
        """The groups' transition matrices (G, S, S). Raises ``NoBound`` if they vary at all."""
        chains = None if self.problem.everyone.informed else self._model.constant_chains()
        if chains is None:
            raise NoBound(_MOVES_THEM)
        return chains

    @cached_property
    def _cycles(self) -> list[Array]:
        """For each group, the laws (period, S) that follow each other in the long run."""
        return list(map(_cycle, self._chains, self._model.starts))

    def draw(self, runs: int, rng: np.random.Generator) -> Paths:
        # Each window starts at a random phase of the groups' common period.
        times = rng.integers(math.lcm(*map(len, self._cycles)), size=runs)
        laws = np.stack([cycle[times % len(cycle)] for cycle in self._cycles], axis=1)
        steps = []
        for step in self._walk(laws, runs, rng):
            if not np.array_equal(step.moves[0].chains, self._chains):
                raise NoBound(_MOVES_THEM)
            steps.append(step)
        return Paths(steps, laws[:, self._model.own_group])

    def savings(self, paths: Paths, kept: Array, least: Array) -> Array:
        # The deviator begins in the best state that it can reach from its initial one.
        best_within_reach = np.where(self._model.reachable, least[:, None], np.inf).min(axis=2)
        saved = np.vecdot(paths.own, kept) - best_within_reach @ self._model.initial
        return np.asarray(saved / self.weights.mean_length)


def _cycle(matrix: Array, law: Array) -> Array:
    """The limits (period, S) of law · P^t, for each remainder of t modulo the period."""
    chain = Chain(matrix)
    period = chain.period(law, _SAME_PHASE)
    laws = [Chain(np.linalg.matrix_power(matrix, period)).limit(law)]
    for _ in range(period - 1):
        laws.append(chain.step(laws[-1]))
    return np.array(laws)


def path_sampler_of(problem: DeviatorProblem, models: StageModels, mixing_time: int) -> PathSampler:
    """The sampler for the game's criterion. ``mixing_time`` matters under the average cost."""
    weights = total_cost_weights(problem)
    if weights is not None:
        return PathSampler(problem.graph, models, weights)
    length = int(np.clip(_MIXING_TIMES * mixing_time, _SHORTEST_WINDOW, _LONGEST_WINDOW))
    return WindowSampler(problem.graph, models, length)
