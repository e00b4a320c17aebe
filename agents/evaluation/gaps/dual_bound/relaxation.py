"""The information relaxation: the deviator's problem along paths that it sees in advance.

For any function W(x, c) of its state x and the other players' counts c, called the penalty, every
policy's cost is E W(start) plus the discounted sum of the Bellman residuals

    r(x, a, c) = cost + β E[W(x′, c′) | x, a, c] − W(x, c).

A deviator who knows the whole path of c can do no worse than one who does not, so the least sum U
along each path has a mean below that of any real policy (Brown, Smith and Sun, Information
relaxations and duality in stochastic dynamic programs, 2010). With K the sum for a deviator who
keeps its policy, E[K − U] ≥ gap. That holds for every W, and with the true value function it is an
equality.

Shapes are for R paths and S states of the deviator.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountFeatures, CountValues
from agents.evaluation.gaps.dual_bound.action_search import ActionSearch
from agents.evaluation.gaps.dual_bound.path_samplers import Paths, PathSampler
from agents.evaluation.gaps.dual_bound.paths import PathStep
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array


class PathSavings(NamedTuple):
    """What a deviator who sees the future saves on R paths."""

    #: The saving on each path, (R,).
    savings: Array
    #: An estimate of its saving on a path that lies twice as far from the mean as any of these.
    unseen: float


class _Backup(NamedTuple):
    """One step of the backward recursion along R paths."""

    index_of_step: int
    step: PathStep
    #: W before the step, (R, S).
    present_values: Array
    #: For each move, β E W after it in each own next state, (R, 1 or S, S). The middle axis is the
    #: deviator's present state, where that affects the others' moves.
    next_values: list[Array]
    action_search: ActionSearch

    def q(self, sums: Mapping[int, Array], weight: float) -> Array:
        """The residual r of each state and action plus the expected sum after it, (R, S, ·).

        ``sums`` has, by the index of a later step, the sum (·, S) of the residuals from there on.
        That is 0 on a path which has ended. It counts with this ``weight``, and with the move's
        likelihood ratios if there are any.
        """
        check_time()
        q = self.step.cost - self.present_values[:, :, None]
        for move, next_values in zip(self.step.moves, self.next_values, strict=True):
            later = np.zeros(self.present_values.shape)
            if move.later in sums:
                later[: len(sums[move.later])] = weight * sums[move.later]
            ratios = 1.0 if move.ratios is None else move.ratios[:, :, None]
            q = q + move.chance * move.own.expect(next_values + ratios * later[:, None])
        return np.asarray(q)


class Relaxation:
    """A set of paths, ready to be solved under any penalties that have the given features.

    Features and penalties come as lists, with one for each stage. The features are evaluated along
    the paths only once. Results with n rows have one for each step of each path, the last step
    first.
    """

    def __init__(
        self, paths: Paths, sampler: PathSampler, features: Sequence[CountFeatures]
    ) -> None:
        self._paths = paths
        self._sampler = sampler
        #: For each step, the features of the paths that reach it.
        self._features = [features[step.stage].at(step.counts) for step in paths.steps]
        #: For each step, the means of the features after each of its moves.
        self._next_features = [
            [features[move.successor].ahead(step.counts, move.chains) for move in step.moves]
            for step in paths.steps
        ]

    @property
    def feature_values(self) -> Array:
        """The features at each step of each path, (n, k)."""
        return np.concatenate(self._features[::-1])

    def _backward(self, penalties: Sequence[CountValues]) -> Iterator[_Backup]:
        """Yield each step with the penalty's values before and after it, the last step first."""
        for index, step in reversed(list(enumerate(self._paths.steps))):
            present_values = penalties[step.stage](self._features[index])
            next_values = [
                self._sampler.discount * penalties[move.successor](means)
                for move, means in zip(step.moves, self._next_features[index], strict=True)
            ]
            action_search = self._sampler.models[step.stage][0].action_search
            yield _Backup(index, step, present_values, next_values, action_search)

    def values(self, penalties: Sequence[CountValues], fading: float) -> Array:
        """The targets W + U of λ-policy iteration, (n, S), where λ is ``fading``.

        U is the least sum of residuals from each step on, with each later step weighted by a
        further factor λ.
        """
        least_sums: dict[int, Array] = {}
        values = []
        for backup in self._backward(penalties):
            q = backup.q(least_sums, fading * self._sampler.weights.carried(backup.step.time))
            least = backup.action_search.candidate_q(q).min(axis=2)
            least_sums[backup.index_of_step] = least
            values.append(backup.present_values + least)
        return np.concatenate(values)

    def candidate_q(self, penalties: Sequence[CountValues]) -> Array:
        """The one-step residuals r of the candidates for the best action, (n, S, ·)."""
        rivals = [
            backup.action_search.candidate_q(backup.q({}, 0.0))
            for backup in self._backward(penalties)
        ]
        return np.concatenate(rivals)

    def solve(self, penalties: Sequence[CountValues]) -> PathSavings:
        """The saving K − U on each path, with both sums found by backward recursion."""
        weights = self._sampler.weights
        least_sums: dict[int, Array] = {}
        kept_sums: dict[int, Array] = {}
        unseen = 0.0
        for backup in self._backward(penalties):
            step = backup.step
            carried = weights.carried(step.time)
            q = backup.q(least_sums, carried)
            rivals = backup.action_search.candidate_q(q)
            least_sums[backup.index_of_step] = rivals.min(axis=2)
            kept_sums[backup.index_of_step] = np.vecdot(step.kept, backup.q(kept_sums, carried))
            advantages = np.vecdot(step.kept, q)[:, :, None] - rivals
            gains = _unseen_gains(advantages)
            # The others' mean shares by state stand in for the law of the deviator's state.
            mean_shares = step.counts.sum(axis=1).mean(axis=0) / self._sampler.problem.n_players
            weight = step.chance * weights.weight(step.time)
            unseen = max(unseen, weight * float(mean_shares @ gains))
        savings = sum(
            chance * self._sampler.savings(self._paths, kept_sums[index], least_sums[index])
            for index, (_, chance) in enumerate(self._sampler.graph.roots)
        )
        return PathSavings(np.asarray(savings), unseen)


def _unseen_gains(advantages: Array) -> Array:
    """The further gain in each state, (S,), on a path twice as extreme as any that was seen.

    ``advantages`` (R, S, ·) is what each candidate action saves over the kept policy on each path.
    Its largest value is moved twice as far from its mean, and the gain is what that adds above both
    the largest value and 0.
    """
    largest = advantages.max(axis=0)
    excess = largest - advantages.mean(axis=0)
    return np.asarray(np.minimum(largest + excess, excess).max(axis=1).clip(0))
