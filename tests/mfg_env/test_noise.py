"""Solvers integrate over a noise and simulations draw it. Both must have the law that was given."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy import stats

import agents
from mfg_env import ContinuousGame, simulate
from mfg_env.definition.spaces.noise import Noise

DRAWS = 20_000
#: The families that take each tuple of shape parameters.
CONTINUOUS = {
    (): "anglit arcsine cosine expon gumbel_l gumbel_r halfnorm hypsecant laplace logistic maxwell "
    "norm rayleigh semicircular uniform wald",
    (2.5,): "chi chi2 dgamma dweibull gamma gennorm nakagami powerlaw",
    (2,): "rice skewnorm truncexpon vonmises vonmises_line weibull_min",
    (0.3,): "exponnorm foldnorm invgauss lognorm triang wrapcauchy",
    (12,): "invgamma lomax pareto t",
    (0.7, 3): "beta johnsonsb loguniform truncnorm",
}
DISCRETE = {
    (0.3,): "bernoulli dlaplace geom logser planck",
    (7, 0.4): "binom nbinom",
    (2, 6): "randint skellam zipfian",
    (9, 2, 3): "betabinom",
    (20, 7, 12): "hypergeom",
    (9,): "poisson zipf",
}


def frozen(families, **moves):
    pairs = [(name, shape) for shape, names in families.items() for name in names.split()]
    return {name: getattr(stats, name)(*shape, **moves) for name, shape in pairs}


LISTED = stats.rv_discrete(values=([0.1, 1.0, -2.5], [0.5, 0.3, 0.2]))
HISTOGRAM = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]))
LAWS = {
    **frozen(CONTINUOUS, loc=2.1, scale=3),
    **frozen(DISCRETE, loc=-0.1),
    "wide poisson": stats.poisson(5000, 0.5),
    "listed": LISTED,
    "listed and moved": LISTED(loc=0.25),
    "histogram": HISTOGRAM,
    "histogram, scaled": HISTOGRAM(loc=1, scale=2),
    "Normal": stats.Normal(mu=1, sigma=0.5),
    "standard Normal": stats.Normal(),
    "Uniform": stats.Uniform(a=-1, b=4),
    # From scipy 1.16 on.
    **({"Binomial": stats.Binomial(n=6, p=0.3)} if hasattr(stats, "Binomial") else {}),
    "transformed": 2 * stats.exp(stats.Normal(mu=0, sigma=0.3)) - 1,
    "truncated": stats.truncate(stats.Normal(), lb=-0.5, ub=2),
    "Mixture": stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=2)], weights=[0.3, 0.7]),
}


def stated_moments(name):
    law = LAWS[name]
    if name.startswith("vonmises"):  # scipy's variance of these takes long, and is of a circle.
        angles = np.linspace(-np.pi, np.pi, 20_001)
        return 2.1, 9 * np.average(angles**2, weights=np.exp(2 * np.cos(angles)))
    return law.mean(), law.var() if hasattr(law, "var") else law.variance()


@pytest.mark.parametrize("name", LAWS)
def test_the_quadrature_and_the_sampler_have_the_stated_moments(name):
    noise, (mean, variance) = Noise(LAWS[name]), stated_moments(name)
    nodes, weights = noise.quadrature(16)
    assert weights @ nodes[:, 0] == pytest.approx(mean, abs=2e-3 * variance**0.5)
    assert weights @ (nodes[:, 0] - mean) ** 2 == pytest.approx(variance, rel=5e-3)
    deviations = noise.sample(DRAWS, np.random.default_rng(0))[:, 0] - mean
    for values, expected in ((deviations, 0), (deviations**2, variance)):
        assert values.mean() == pytest.approx(expected, abs=4 * values.std() / DRAWS**0.5)


@pytest.mark.parametrize(
    "law",
    [
        stats.Normal(mu=[1.0, -2.0], sigma=[0.5, 2.0]),
        stats.uniform([1 - 0.75**0.5, -2 - 12**0.5], [3**0.5, 48**0.5]),
        [stats.Normal(mu=1, sigma=0.5), stats.rv_discrete(values=([-4, 0], [0.5, 0.5]))],
    ],
)
def test_coordinates_are_independent(law):
    noise = Noise(law)
    nodes, weights = noise.quadrature(8)
    assert weights @ nodes == pytest.approx([1, -2])
    assert np.cov(nodes.T, aweights=weights, bias=True) == pytest.approx(np.diag([0.25, 4]))
    draws = noise.sample(DRAWS, np.random.default_rng(0))
    assert np.cov(draws.T) == pytest.approx(np.diag([0.25, 4]), rel=0.05, abs=0.03)


@pytest.mark.parametrize(
    ("law", "mean"), [(stats.bernoulli(0.3, loc=-0.5), -0.2), (stats.vonmises(4, loc=3), 3)]
)
@pytest.mark.long
def test_solve_and_simulate_play_the_same_game(law, mean):
    game = ContinuousGame(
        Box(-9.0, 9.0),
        Box(-1.0, 1.0),
        lambda x, a, mu: a[:, 0] ** 2,
        dynamics=lambda x, a, mu, noise: noise,
        noise=law,
        discount=0.5,
    )
    solution = agents.solve(game, grid=41)
    assert solution.mean_field.mean() == pytest.approx([mean], abs=1e-4)
    played = simulate(game, solution.policy, DRAWS, steps=1, seed=0).measure(1)
    assert played.mean() == pytest.approx([mean], abs=0.02)


@pytest.mark.parametrize("law", [stats.norm, stats.Normal, stats.gamma, np.ones(3)])
def test_a_family_without_its_parameters_is_refused(law):
    with pytest.raises(TypeError, match="with its parameters"):
        Noise(law)
