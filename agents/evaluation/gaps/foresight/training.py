"""Fit a penalty to some paths. No bound rests on the fit being good.

W is regressed on W + U again and again, which is λ-policy iteration (Bertsekas and Ioffe, 1996)
with foresight. A first fit is linear in the counts. It shows where two actions of a node tie, and
the second fit has a wave across each such tie, where the true value function has a kink.
"""

import numpy as np

from agents.evaluation.gaps.foresight.horizons import Horizon, Paths
from agents.evaluation.gaps.foresight.penalty import Features, Penalty
from agents.evaluation.gaps.foresight.relaxation import Foresight, Relaxation
from agents.numerics.criteria import criterion_of
from mfg_env.definition.checks import Array
from mfg_env.definition.nodes import Nodes

#: λ in each round of the two fits. At 1 a round sees far, and below 1 it has less noise.
_LINEAR_ROUNDS, _WAVY_ROUNDS = (1, 1, 0.8, 0.8, 0.8, 0.8), (0.8,) * 8
#: The ridge, relative to each feature's own variance, which is only there for collinear ones.
_RIDGE = 1e-9
#: With fewer samples a feature than this, coefficients that do not stand out are shrunk.
_AMPLE_SAMPLES = 20
#: About how many successive samples are worth one independent one.
_CORRELATED = 10
#: The fewest samples for each wave.
_SAMPLES_A_WAVE = 6
#: Two actions tie if their mean Q differ by less than this many of its standard deviations.
_NEAR_TIE = 3
#: The best action of a node is compared with this many that follow it.
_RUNNERS_UP = 2


class _Regression:
    """Least squares on fixed features (n, k), for many targets."""

    def __init__(self, described: Array) -> None:
        self._mean, spread = described.mean(axis=0), described.std(axis=0)
        varies = np.ptp(described, axis=0) > 0
        self._scales = np.divide(1, spread, out=np.zeros(len(spread)), where=varies)
        self._design = (described - self._mean) * self._scales
        self._gram = self._design.T @ self._design
        self._inverse = np.linalg.inv(self._gram + _RIDGE * len(described) * np.eye(len(spread)))

    def fit(self, targets: Array) -> tuple[Array, Array]:
        """The levels (m,) and slopes (k, m) of targets (n, m)."""
        level = targets.mean(axis=0)
        moments = self._design.T @ (targets - level)
        slopes = self._inverse @ moments
        slopes += self._inverse @ (moments - self._gram @ slopes)  # This undoes the ridge's bias.
        if len(targets) < _AMPLE_SAMPLES * len(slopes):
            noise = _CORRELATED * np.var(targets - self._design @ slopes, axis=0)
            for column in np.flatnonzero(noise):
                slopes[:, column] = self._shrunk(
                    slopes[:, column], moments[:, column], noise[column]
                )
        slopes *= self._scales[:, None]
        return level - self._mean @ slopes, slopes

    def _shrunk(self, slopes: Array, moments: Array, noise: float) -> Array:
        """The posterior mean, if each slope has its own square as its prior variance."""
        system = slopes[:, None] * self._gram * slopes
        system[np.diag_indices(len(slopes))] += noise + _RIDGE * system.diagonal()
        return np.asarray(slopes * np.linalg.solve(system, slopes * moments))


def _improved(
    relaxation: Relaxation, penalty: Penalty, rounds: tuple[float, ...], discount: float
) -> Penalty:
    regression, described = _Regression(relaxation.described), relaxation.described
    for fading in rounds:
        values = relaxation.values(penalty, fading)
        # What all nodes have in common is large and noisy, so it is fitted apart.
        common = values.mean(axis=1, keepdims=True)
        level, slopes = regression.fit(np.hstack([common, values - common]))
        # A round would move the level only by a share of what it lacks.
        shortfall = common.mean() - penalty(described).mean()
        level[0] += shortfall * ((1 - discount * fading) * criterion_of(discount).total_weight - 1)
        penalty = Penalty(penalty.features, level[0] + level[1:], slopes[:, :1] + slopes[:, 1:])
    return penalty


def _across_ties(counts: Array, rivals: Array) -> Array:
    """For counts (n, S) and residuals (n, S, K): the θ (S, ·) that count deviations from a tie."""
    order = np.argsort(rivals.mean(axis=0), axis=1)[None, :, : 1 + _RUNNERS_UP]
    best = np.take_along_axis(rivals, order, axis=2)
    margins = (best[:, :, 1:] - best[:, :, :1]).transpose(0, 2, 1).reshape(len(counts), -1)
    margins = margins[:, margins.mean(axis=0) < _NEAR_TIE * margins.std(axis=0)]
    return _Regression(counts).fit(margins / margins.std(axis=0))[1]


def _wavy_features(counts: Array, rivals: Array, nodes: Nodes) -> Features:
    """For counts (n, G, S), with as many waves as they can fit."""
    totals = counts.sum(axis=1).astype(float)
    waves = _across_ties(totals, rivals)
    if nodes.shape is None:  # A state's own count often enters its cost unevenly.
        waves = np.hstack([np.diag(1 / np.sqrt(totals.var(axis=0) + 1)), waves])
    return Features(counts.mean(axis=0), waves[:, : len(counts) // _SAMPLES_A_WAVE].copy())


def regressed_penalty(counts: Array, rivals: Array, nodes: Nodes) -> Penalty:
    """The penalty that is nearest to the least of the values ``rivals`` (n, S, K)."""
    features = _wavy_features(counts, rivals, nodes)
    return Penalty(features, *_Regression(features.at(counts)).fit(rivals.min(axis=2)))


def fit_penalty(paths: Paths, horizon: Horizon) -> tuple[Penalty, Foresight]:
    """The penalty under which these paths give the least bound, and what it gives."""
    counts = np.concatenate([step.counts for step in paths.steps[::-1]])
    centre, n = counts.mean(axis=0), counts.shape[2]
    features = Features(centre, np.empty((n, 0)))
    linear = Relaxation(paths, horizon, features)
    nothing = Penalty(features, np.zeros(n), np.zeros((centre.size, n)))
    first = _improved(linear, nothing, _LINEAR_ROUNDS, horizon.discount)
    tried = [(first, linear.foresee(first))]

    features = _wavy_features(counts, linear.rivals(first), horizon.scenery.nodes)
    if features.waves.size:
        wavy = Relaxation(paths, horizon, features)
        slopes = np.pad(first.slopes, ((0, 2 * features.waves.shape[1]), (0, 0)))
        second = _improved(
            wavy, Penalty(features, first.level, slopes), _WAVY_ROUNDS, horizon.discount
        )
        tried.append((second, wavy.foresee(second)))
    return min(tried, key=lambda pair: pair[1].savings.mean())
