"""The chain on a grid against closed forms, and the check that every gridded solve makes."""

import re

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import agents
from mfg_env import ContinuousGame, Measure, make_game
from mfg_env.definition.spaces.axes import Line

ACTIONS = pytest.mark.parametrize("actions", [Box(-1.0, 1.0), Discrete(2)], ids=["Box", "Discrete"])


def idle(states, actions, dynamics, noise=None, **options):
    """A game in which acting only costs, so that the best action is 0."""
    return ContinuousGame(
        states,
        actions,
        lambda x, a, mu: 1.0 + a.reshape(-1) ** 2,
        dynamics=lambda x, a, mu, noise: dynamics(x, noise) + 1e-9 * a.reshape(-1, 1),
        noise=noise,
        discount=0.9,
        **options,
    )


def covariance(law):
    return np.cov(law.points.T, aweights=law.weights, ddof=0)


def estimates(note):
    return [float(figure) / 100 for figure in re.findall(r"([\d.]+)% ±", note)]


@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_weights_are_a_law_with_the_mean_and_the_stated_blur(seed, smooth, periodic):
    rng = np.random.default_rng(seed)
    ticks = np.append(0, rng.uniform(0.1, 1, 6).cumsum())
    period = ticks[-1] + 0.5 if periodic else None
    line, values = Line(ticks, period), rng.uniform(0, period or ticks[-1], 50)
    nodes, weights = line.smooth(values) if smooth else line.linear(values)
    apart = ticks[nodes] - values
    apart -= np.rint(apart / period) * period if periodic else 0
    assert weights.min() >= 0
    assert weights.sum(axis=0) == pytest.approx(1)
    assert (weights * apart).sum(axis=0) == pytest.approx(0, abs=1e-12)
    assert (weights * apart**2).sum(axis=0) == pytest.approx(
        line.interpolation_variance(values, smooth)
    )


def test_smooth_weights_have_no_kink_on_uneven_nodes():
    line, heights = Line(np.array([0, 1, 1.2, 3, 3.5, 6])), np.array([0, 3, 1, 4, 1, 5])
    nodes, weights = line.smooth(np.linspace(0, 6, 60_001))
    slopes = np.diff((weights * heights[nodes]).sum(axis=0)) * 1e4
    assert np.abs(np.diff(slopes)).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "grid", "cost", "variances"),
    [
        (2, 25, 1.85174751, [0.04639448, 0.04571074]),
        (3, None, 2.64949594, [0.0464, 0.0461, 0.0457]),
    ],
)
@pytest.mark.long
def test_tracking_meets_its_riccati_equation(dimension, grid, cost, variances):
    solution = agents.solve(make_game("tracking", dimension=dimension), grid=grid)
    assert solution.cost == pytest.approx(cost, rel=1e-5)
    assert solution.mean_field.var() == pytest.approx(variances, rel=1e-3)


@ACTIONS
def test_correlated_noise_keeps_its_covariance(actions):
    shocks = np.array([[0.04, 0.02], [0.02, 0.04]])
    noise = stats.multivariate_normal([0, 0], shocks)
    game = idle(Box(-2.0, 2.0, (2,)), actions, lambda x, noise: x / 2 + noise, noise, noise_nodes=4)
    assert covariance(agents.solve(game, grid=19).mean_field) == pytest.approx(shocks / 0.75, 2e-3)


@ACTIONS
@pytest.mark.parametrize("nodes", [31, 3 * np.sinh(np.linspace(-1, 1, 41)) / np.sinh(1)])
def test_noise_that_depends_on_the_state_keeps_its_variance(actions, nodes):
    # v = v / 4 + 0.04 + 0.1 v.
    def step(x, noise):
        return x / 2 + np.sqrt(0.04 + 0.1 * x**2) * noise

    game = idle(Box(-3.0, 3.0), actions, step, stats.norm(), noise_nodes=8)
    assert agents.solve(game, grid=nodes).mean_field.var() == pytest.approx(0.04 / 0.65, 4e-3)


def test_noise_that_is_added_almost_everywhere_is_not_taken_for_added():
    def step(x, noise):  # No random trial falls on the one point that absorbs.
        return np.where(x == 0, x, x + 0.3 * noise)

    game = idle(Box(0.0, 1.0), Box(-1.0, 1.0), step, stats.norm())
    assert agents.solve(game, grid=21).mean_field.weights[0] == pytest.approx(1, abs=1e-5)


def test_a_type_keeps_its_uniform_law():
    game = ContinuousGame(
        Box(0.0, 1.0, (2,)),
        Box(0.0, 1.0),
        lambda x, a, mu: (a[:, 0] - x[:, 1]) ** 2 + x[:, 0] * mu.mean()[0],
        dynamics=lambda x, a, mu, noise: np.column_stack([0.8 * a + 0.2 * noise, x[:, 1]]),
        noise=stats.uniform(),
        discount=0.9,
    )
    assert agents.solve(game, grid=21).mean_field.var()[1] == pytest.approx(1 / 12, rel=6e-3)


@ACTIONS
@pytest.mark.parametrize(
    ("noise", "jumps", "chance"),
    [
        (stats.uniform(), lambda x, noise: noise < 0.01, 0.01),
        (stats.uniform(), lambda x, noise: noise > 1 - 1e-6, 1e-6),
        (stats.norm(), lambda x, noise: noise > 2.5, stats.norm.sf(2.5)),
        (stats.uniform(), lambda x, noise: noise < 0.01 + 0.3 * x, 0.01 / 0.7),
    ],
)
def test_a_rare_jump_has_its_probability(actions, noise, jumps, chance):
    game = idle(Box(0.0, 1.0), actions, lambda *step: 1.0 * jumps(*step), noise, noise_nodes=4)
    assert agents.solve(game, grid=5).mean_field.mean() == pytest.approx(chance, rel=1e-2)


@pytest.mark.slow
def test_an_action_that_moves_a_jump_is_found():
    game = ContinuousGame(
        Box(0.0, 1.0),
        Box(0.0, 1.0),
        lambda x, a, mu: (x + a**2)[:, 0],
        dynamics=lambda x, a, mu, noise: 1.0 * (noise < (1 - a) / 2),
        noise=stats.uniform(),
        discount=0.9,
    )
    assert agents.solve(game, grid=5).policy[0] == pytest.approx(0.9 / 4, abs=1e-5)


def test_a_coarse_grid_warns_with_its_true_error():
    with pytest.warns(UserWarning, match="above 1%") as caught:
        solution = agents.solve(make_game("tracking"), grid=9)
    true = [1 - 1.85174751 / solution.cost, 1 - 0.04639448 / solution.mean_field.var()[0]]
    assert estimates(str(caught[0].message)) == pytest.approx(true, abs=0.01)
    assert solution.notes[-1] == str(caught[0].message)


def test_the_check_sees_the_quadratures_error():
    game = ContinuousGame(
        Box(-6.0, 6.0),
        Box(0.0, 1.0),
        lambda x, a, mu: (abs(x) + a**2)[:, 0],
        dynamics=lambda x, a, mu, noise: noise,
        noise=stats.norm(),
        noise_nodes=8,
        discount=1.0,
    )
    with pytest.warns(UserWarning, match="noise_nodes"):
        solution = agents.solve(game, grid=201)
    true = abs(np.sqrt(2 / np.pi) / solution.cost - 1)
    assert estimates(solution.notes[-1])[0] == pytest.approx(true, rel=0.1)
    assert 0.8 * true * solution.cost < agents.grid_error(game, solution).cost < 3 * true


def test_the_default_grid_moves_to_players_who_fill_a_speck_of_the_box():
    game = idle(Box(-50.0, 50.0), Box(-1.0, 1.0), lambda x, noise: x / 2 + noise / 10, stats.norm())
    solution = agents.solve(game)
    assert solution.mean_field.var() == pytest.approx(0.01 / 0.75, rel=5e-3)
    assert "were moved" in solution.notes[0]
    assert agents.exploitability(game, solution.policy, solution.mean_field) < 1e-9


@pytest.mark.parametrize(
    ("grid", "shape"),
    [
        (5, (5, 2, 5, 5)),
        ((3, 4, 5), (3, 2, 4, 5)),
        ((3, 2, 4, 5), (3, 2, 4, 5)),
        ({"a": [0.0, 0.1, 0.5, 1.0], "c": (3, np.array([0, 0.5, 0.7, 1]))}, (4, 2, 3, 4)),
        ({"c": 3}, (15, 2, 3, 3)),
    ],
)
def test_each_way_of_giving_a_grid(grid, shape):
    assert len(agents.best_response(parts(), parts().initial, grid=grid)[:]) == np.prod(shape)


def parts():
    return ContinuousGame(
        Dict(a=Box(0.0, 1.0), b=Discrete(2), c=Box(0.0, 1.0, (2,))),
        Discrete(1),
        lambda x, a, mu: x["a"][:, 0],
        dynamics=lambda x, a, mu, noise: {"a": x["a"] / 2, "c": x["c"] / 2},
        transition=lambda x, a, mu: {"b": np.eye(2)[x["b"]]},
        discount=0.5,
    )


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"d": 5}, "Unknown part in grid 'd'"),
        ({"b": 5}, "b is Discrete"),
        ({"a": [0.0, 0.5, 0.9]}, "must start at 0 and end at 1"),
        ({"a": [0.0, 0.6, 0.5, 1.0]}, "rise strictly"),
        ((5, 5), "one for each of 3 axes"),
        (2, "at least 3"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        agents.solve(parts(), grid=grid)


def test_beyond_three_dimensions_only_a_grid_refuses():
    game = make_game("tracking", dimension=6)
    assert game.initial.var() == pytest.approx(16 / 12, rel=1e-3)
    for call in (agents.solve, lambda game: agents.best_response(game, Measure(np.zeros((1, 6))))):
        with pytest.raises(ValueError, match="6 continuous dimensions"):
            call(game)


def shrinking_crowd():
    """Players give up a fifth of their state at each step, so its variance falls as 0.64ᵗ."""
    return ContinuousGame(
        Box(-2.0, 15.0),
        Box(-4.0, 1.0),
        lambda x, a, mu, t: (a + 0.2 * x)[:, 0] ** 2,
        dynamics=lambda x, a, mu, noise, t: x + a,
        horizon=16,
        initial=Measure(np.linspace(8, 12, 500)),
        discount=1.0,
    )


def test_with_a_horizon_the_note_gives_the_real_error_of_the_worst_step():
    game = shrinking_crowd()
    with pytest.warns(UserWarning, match="Estimated error"):
        solution = agents.solve(game, grid=201)
    found = re.search(r"([\d.]+)% ± \S+ in the variance of state at step (\d+)", solution.notes[-1])
    variances = solution.mean_field.var()[:, 0]
    errors = 1 - game.initial.var() * 0.64 ** np.arange(17) / variances
    is_large = variances >= 0.01 * variances.max()
    assert int(found[2]) == errors[is_large].argmax()
    assert float(found[1]) / 100 == pytest.approx(errors[is_large].max(), rel=0.05)


@pytest.mark.slow
def test_with_a_horizon_the_default_nodes_follow_the_players():
    game = shrinking_crowd()
    variances = agents.solve(game).mean_field.var()[:11, 0]
    assert variances == pytest.approx(game.initial.var() * 0.64 ** np.arange(11), rel=0.01)
