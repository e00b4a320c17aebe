"""Callbacks get only averages and actions that can happen, and dead ends are avoided."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from scipy import optimize, stats

import agents
from mfg_env import Averages, ContinuousGame, MeanFieldEnv, Measure


def one_state(cost, averages, **options):
    return ContinuousGame(
        Discrete(1),
        Box(0.0, 1.0, (2,)),
        cost,
        transition=lambda x, a, m, t=0: np.ones((len(x), 1)),
        interaction=Averages(averages),
        discount=1.0,
        **options,
    )


def test_averages_stay_inside_their_range_where_the_response_saturates():
    seen = []

    def aim(m):
        return np.array([0.1 - 3 * np.log(m[0] / m[1] / 0.2), 0.5 + 0.1 * m[0]])

    def cost(x, a, m):
        seen.append(m.copy())
        return ((a - aim(m)) ** 2).sum(axis=1)

    solution = agents.solve(one_state(cost, lambda x, a: a))
    assert solution.aggregate == pytest.approx(optimize.fsolve(lambda m: aim(m) - m, [0.1, 0.5]))
    assert 0 < np.min(seen) < np.max(seen) < 1


def test_a_step_to_where_the_cost_is_undefined_is_taken_back():
    def cost(x, a, m):
        return ((a - 0.3 + 4 * np.sqrt(m - 0.26) - 0.8) ** 2).sum(axis=1)

    solution = agents.solve(one_state(cost, lambda x, a: a))
    assert solution.aggregate == pytest.approx([0.3, 0.3], abs=1e-5)


def test_a_cost_that_is_not_finite_is_reported_with_the_aggregate():
    with pytest.raises(ValueError, match=r"cost is nan .* the callbacks get \[0.5 0.5\]"):
        one_state(lambda x, a, m: np.full(len(x), np.nan), lambda x, a: a)


def test_averages_are_tried_only_within_the_action_bounds():
    game = ContinuousGame(
        Box(1.0, 2.0),
        Box(0.0, 2.0),
        lambda x, a, m: ((x - a) * np.exp(m[0]) / x - np.log(x - a))[:, 0],
        dynamics=lambda x, a, m, noise: 1 + noise,
        noise=stats.uniform(),
        action_bounds=lambda x, m: (0.0, x),
        interaction=Averages(lambda x, a: np.log(x - a)),
        discount=0.9,
    )
    assert agents.solve(game, grid=41).aggregate == pytest.approx(np.log(2) - 0.5, abs=1e-4)


def cake(start):
    return ContinuousGame(
        Box(0.0, 1.0),
        Box(0.0, 1.0),
        lambda x, a, mu, t: -np.log(a[:, 0]),
        dynamics=lambda x, a, mu, noise, t: x - a,
        action_bounds=lambda x, mu, t: (0.0, x),
        horizon=4,
        initial=Measure([[start]]),
        discount=0.9,
    )


def test_an_empty_cake_is_avoided():
    weights = 0.9 ** np.arange(4)
    expected = -weights @ np.log(weights / weights.sum())
    assert agents.solve(cake(1.0)).cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_players_in_a_dead_end_are_warned_of_and_not_charged_a_made_up_cost():
    game = cake(0.0)
    with pytest.warns(UserWarning, match=r"every action costs \+inf"):
        solution = agents.solve(game, grid=11)
    env = MeanFieldEnv(game, solution.mean_field)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="cost is inf at state"):
        env.step([0.0])


def growth(discount, **options):
    """Brock and Mirman's economy, in which nothing can be eaten without capital."""
    return ContinuousGame(
        Box(0.0, 1.0),
        Box(0.0, 1.0),
        lambda x, saved, mean: -np.log(0.9 * x**0.3 - saved)[:, 0],
        dynamics=lambda x, saved, mean, noise: saved,
        action_bounds=lambda x, mean: (0.0, 0.9 * x**0.3),
        interaction=Averages(lambda x, saved: x),
        discount=discount,
        **options,
    )


def steady_growth_cost(discount):
    capital = (0.27 * discount) ** (1 / 0.7)
    return -np.log(0.9 * capital**0.3 - capital)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
@pytest.mark.parametrize("initial", [None, Measure([[0.001], [0.5]])])
def test_players_who_start_next_to_a_dead_end_are_not_put_into_it(initial):
    solution = agents.solve(growth(0.9, initial=initial), grid=101)
    assert solution.mean_field.weights[0] == 0
    assert solution.cost == pytest.approx(10 * steady_growth_cost(0.9), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_a_path_under_the_average_cost_keeps_out_of_a_dead_end():
    game = growth(1.0)
    rest = agents.solve(game, grid=101)
    path = agents.solve(game.with_horizon(5, rest.mean_field, rest.value))
    assert path.cost == pytest.approx(5 * steady_growth_cost(1.0), rel=1e-3)


@pytest.mark.parametrize("averaged", [lambda x, a: a, lambda x, a: 1.0 * x])
def test_bounds_may_take_the_step_where_the_averages_do_not(averaged):
    game = ContinuousGame(
        Discrete(1),
        Box(0.0, 2.0),
        lambda x, a, mean, t: -a[:, 0],
        transition=lambda x, a, mean, t: np.ones((len(x), 1)),
        action_bounds=lambda x, mean, t: (0.0, 0.2 + 0.3 * t),
        interaction=Averages(averaged),
        discount=1.0,
        horizon=3,
    )
    assert np.asarray(agents.solve(game).policy).ravel() == pytest.approx([0.2, 0.5, 0.8])


def test_under_the_average_cost_no_risk_of_ruin_is_small_enough():
    """A gamble a pays 3a, and risks ruin with the chance a². Ruin costs 5 a step for ever."""

    def transition(x, a, mu):
        ruin = np.where(x == 1, 1, a[:, 0] ** 2)
        return np.column_stack([1 - ruin, ruin])

    game = ContinuousGame(
        Discrete(2),
        Box(0.0, 1.0),
        lambda x, a, mu: np.where(x == 1, 5, 1 - 3 * a[:, 0]) + 0.1 * mu[0],
        transition=transition,
        discount=1.0,
        initial=[1, 0],
    )
    assert agents.solve(game).cost == pytest.approx(1.1)
