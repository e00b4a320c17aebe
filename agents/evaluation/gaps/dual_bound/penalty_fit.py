"""Fit the penalty of an information relaxation to some paths of the other players' counts.

The penalty W(x, c) approximates the deviator's value function, in its own state x and the counts c.
A poor fit loosens the upper bound on the gap, and cannot invalidate it.

With a horizon, one backward pass regresses each stage's W on the least of cost + β E[next W].

In a stationary game, let U be the least sum of W's Bellman residuals along a path. W is regressed
on W + U again and again, which is λ-policy iteration (Bertsekas and Ioffe, 1996) on the relaxed
problem. A first fit is linear in the counts. It shows where two actions of a state tie, which is
where the true value function has a kink. The second fit adds Fourier features across each such tie.
"""

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountFeatures, CountValues
from agents.evaluation.gaps.dual_bound.path_samplers import Paths, PathSampler
from agents.evaluation.gaps.dual_bound.relaxation import PathSavings, Relaxation
from agents.numerics.criteria import criterion_of
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.nodes import Nodes

#: λ in each round of the linear fit. At 1 a round uses whole paths, and below 1 it has less noise.
_LINEAR_ROUNDS = (1, 1, 0.8, 0.8, 0.8, 0.8)
#: λ in each round of the fit with Fourier features.
_FOURIER_ROUNDS = (0.8,) * 8
#: The ridge penalty, relative to each feature's own variance. It only guards against collinearity.
_RIDGE = 1e-9
#: With fewer samples than this for each feature, slopes that do not stand out of the noise are
#: shrunk.
_AMPLE_SAMPLES = 20
#: About how many successive samples are worth one independent one.
_CORRELATED = 10
#: The fewest samples for each frequency of the Fourier features.
_SAMPLES_A_FREQUENCY = 6
#: Two actions tie if the mean difference of their Q is below this many of its standard deviations.
_NEAR_TIE = 3
#: The best action in a state is compared with this many next best ones.
_RUNNERS_UP = 2


class _Regression:
    """Least squares with an intercept, on fixed feature values (n, k) and for many targets."""

    def __init__(self, feature_values: Array) -> None:
        self._mean = feature_values.mean(axis=0)
        spread = feature_values.std(axis=0)
        varies = np.ptp(feature_values, axis=0) > 0
        self._scales = np.divide(1, spread, out=np.zeros(len(spread)), where=varies)
        self._design = (feature_values - self._mean) * self._scales
        self._gram = self._design.T @ self._design
        self._inverse = np.linalg.inv(
            self._gram + _RIDGE * len(feature_values) * np.eye(len(spread))
        )

    def fit(self, targets: Array) -> tuple[Array, Array]:
        """The intercepts (m,) and the slopes (k, m) for the ``targets`` (n, m)."""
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
        """Shrink one target's ``slopes`` (k,) to their posterior mean under a normal prior.

        Each slope has the prior mean 0, and its own square as the prior variance. ``moments`` is
        the transposed design times the target, and ``noise`` is the variance of the errors.
        """
        system = slopes[:, None] * self._gram * slopes
        system[np.diag_indices(len(slopes))] += noise + _RIDGE * system.diagonal()
        return np.asarray(slopes * np.linalg.solve(system, slopes * moments))


def _improved(
    relaxation: Relaxation, penalty: CountValues, rounds: tuple[float, ...], discount: float
) -> CountValues:
    """The penalty after λ-policy iteration from ``penalty``. ``rounds`` has each round's λ."""
    regression = _Regression(relaxation.feature_values)
    feature_values = relaxation.feature_values
    for fading in rounds:
        values = relaxation.values([penalty], fading)
        # The mean over the own states is large and noisy, so it is fitted apart from the rest.
        common = values.mean(axis=1, keepdims=True)
        level, slopes = regression.fit(np.hstack([common, values - common]))
        # Under a discount, a round closes only the share (1 − β) / (1 − βλ) of the error in the
        # constant of W. So the step of the constant is extrapolated to close all of it.
        shortfall = common.mean() - penalty(feature_values).mean()
        extrapolation = (1 - discount * fading) * criterion_of(discount).total_weight
        level[0] += shortfall * (extrapolation - 1)
        penalty = CountValues(penalty.features, level[0] + level[1:], slopes[:, :1] + slopes[:, 1:])
    return penalty


def _frequencies_across_ties(counts: Array, rivals: Array) -> Array:
    """A frequency θ for each near tie between a state's best action and a next best, (S, ·).

    ``counts`` (n, S) are sampled counts, and ``candidate_q`` (n, S, K) are the Q of the actions
    there, up to a term for each state. Each θ is the slope in the counts of the difference between
    the two actions' Q, in units of that difference's standard deviation.
    """
    order = np.argsort(rivals.mean(axis=0), axis=1)[None, :, : 1 + _RUNNERS_UP]
    best = np.take_along_axis(rivals, order, axis=2)
    margins = (best[:, :, 1:] - best[:, :, :1]).transpose(0, 2, 1).reshape(len(counts), -1)
    is_near_tie = margins.mean(axis=0) < _NEAR_TIE * margins.std(axis=0)
    margins = margins[:, is_near_tie]
    _, slopes = _Regression(counts).fit(margins / margins.std(axis=0))
    return slopes


def _fourier_features(counts: Array, rivals: Array, nodes: Nodes) -> CountFeatures:
    """Features for the sampled ``counts`` (n, G, S), with as many frequencies as n samples allow.

    There is a frequency across each near tie in ``candidate_q`` (n, S, K). On Discrete states, one
    for the count of each state comes before those.
    """
    totals = counts.sum(axis=1).astype(float)
    frequencies = _frequencies_across_ties(totals, rivals)
    if nodes.shape is None:  # The cost of a Discrete state is often nonlinear in its own count.
        by_state = np.diag(1 / np.sqrt(totals.var(axis=0) + 1))
        frequencies = np.hstack([by_state, frequencies])
    most_frequencies = len(counts) // _SAMPLES_A_FREQUENCY
    return CountFeatures(counts.mean(axis=0), frequencies[:, :most_frequencies].copy())


def fit_backward(paths: Paths, sampler: PathSampler) -> list[CountValues]:
    """The penalty of each stage of a horizon, from paths that go through all of them."""
    graph = sampler.graph
    penalties: dict[int, CountValues] = {}
    for step in reversed(paths.steps):
        model = sampler.models[step.stage][0]
        q = step.cost
        for move in step.moves:
            following = penalties[move.successor]
            next_means = following(following.features.ahead(step.counts, move.chains))
            q = q + move.chance * move.own.expect(sampler.discount * next_means)
        rivals = model.action_search.candidate_q(q)
        features = _fourier_features(step.counts, rivals, model.nodes)
        level, slopes = _Regression(features.at(step.counts)).fit(rivals.min(axis=2))
        penalties[step.stage] = CountValues(features, level, slopes)
    return [penalties[stage] for stage in range(len(graph))]


def fit_by_iteration(paths: Paths, sampler: PathSampler) -> tuple[CountValues, PathSavings]:
    """The penalty of a stationary game, and the savings on ``paths`` under it.

    A linear penalty is fitted, and then one with Fourier features. The one with the lower mean
    saving is returned, since it gives the tighter bound.
    """
    counts = np.concatenate([step.counts for step in paths.steps[::-1]])
    centre = counts.mean(axis=0)
    n = counts.shape[2]
    features = CountFeatures(centre, np.empty((n, 0)))
    linear = Relaxation(paths, sampler, [features])
    zero_penalty = CountValues(features, np.zeros(n), np.zeros((centre.size, n)))
    linear_penalty = _improved(linear, zero_penalty, _LINEAR_ROUNDS, sampler.discount)
    tried = [(linear_penalty, linear.solve([linear_penalty]))]

    features = _fourier_features(
        counts, linear.candidate_q([linear_penalty]), sampler.models[0][0].nodes
    )
    if features.frequencies.size:
        fourier = Relaxation(paths, sampler, [features])
        slopes = np.pad(linear_penalty.slopes, ((0, 2 * features.frequencies.shape[1]), (0, 0)))
        start = CountValues(features, linear_penalty.level, slopes)
        fourier_penalty = _improved(fourier, start, _FOURIER_ROUNDS, sampler.discount)
        tried.append((fourier_penalty, fourier.solve([fourier_penalty])))
    return min(tried, key=lambda pair: pair[1].savings.mean())
