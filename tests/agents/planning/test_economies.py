"""Named parts, budgets, prices and circles, on models whose answers are known."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from scipy import special, stats

import agents
from mfg_env import (
    ContinuousGame,
    FiniteGame,
    MeanFieldEnv,
    NPlayerEnv,
    Prices,
    make_game,
    simulate,
)

ASSETS = {"assets": np.geomspace(0.25, 200.25, 500) - 0.25}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "grid", "capital"),
    [({}, None, 7.99759), ({"income_sd": 0.2, "risk_aversion": 5}, ASSETS, 6.68111)],
)
def test_households_reach_the_capital_of_the_endogenous_grid_method(parameters, grid, capital):
    solution = agents.solve(make_game("households", **parameters), grid=grid)
    assert solution.aggregate == pytest.approx(capital, rel=3e-4)
    assert solution.mean_field["assets"].mean() == pytest.approx(solution.aggregate)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "price"), [(-2.0, 1.012784), (-8.0, 0.994110)])
def test_huggetts_bond_price_clears_the_market(limit, price, tmp_path):
    game = make_game("huggett", credit_limit=limit)
    agents.solve(game).save(tmp_path / "bonds.mfg")
    solution = agents.load(tmp_path / "bonds.mfg")
    assert solution.aggregate == pytest.approx(price, abs=1e-5)
    assert solution.mean_field["bonds"].mean() == pytest.approx(0, abs=1e-6)
    assert agents.exploitability(game, solution.policy) < 1e-9
    assert agents.exploitability(game, solution.policy, solution.aggregate + 0.01) > 1e-3
    held = make_game("huggett", credit_limit=limit, price=solution.aggregate[0])
    run = simulate(held, solution.policy, 4000, steps=60, replications=1, seed=0)
    assert abs(run.measure(-1).mean()[0]) < 4 * solution.mean_field.var()[0] ** 0.5 / 4000**0.5


def test_the_ring_nears_its_limit_in_continuous_time():
    exact = -np.log(special.i0(2))
    solutions = {dt: agents.solve(make_game("ring", dt=dt)) for dt in (8e-5, 2e-5)}
    misses = [abs(solution.cost / dt / exact - 1) for dt, solution in solutions.items()]
    assert misses[1] < 0.01
    assert misses[0] / misses[1] == pytest.approx(4, rel=0.1)
    x, solution = np.linspace(0, 1, 50), solutions[2e-5]
    density = np.exp(2 * np.sin(2 * np.pi * x)) / special.i0(2)
    assert solution.mean_field.density(x) == pytest.approx(density, rel=0.01)
    speeds = solution.policy.predict(x[:, None])[0][:, 0]
    assert speeds == pytest.approx(2 * np.pi * np.cos(2 * np.pi * x), abs=0.02)


def shoppers(excess=lambda x, a, p: a - 1, low=(0, 0), high=(3, 4)):
    def cost(x, a, p):
        return (a**2 / 2 - (3 + x[:, None] * [0, 1] - p) * a).sum(axis=1) + 0.3 * a.prod(axis=1)

    return ContinuousGame(
        Discrete(2),
        Box(0.0, 3.0, (2,)),
        cost,
        transition=lambda x, a, p: np.full((len(x), 2), 0.5),
        interaction=Prices(excess, low, high),
        discount=0.9,
    )


def test_two_markets_clear_together():
    assert agents.solve(shoppers()).aggregate == pytest.approx([1.7, 2.2], abs=1e-7)


def buyers(high, sign=1):
    """Each buys one unit, which is worth 1.3, or none. There is a quarter of a unit for each."""
    market = Prices(lambda x, a, p: sign * (a - 0.25), [0], [high])
    return FiniteGame(1, 2, lambda p: [[0, p[0] - 1.3]], [[[1], [1]]], 0.9, interaction=market)


@pytest.mark.parametrize("sign", [1, -1])
def test_buyers_mix_at_the_price_that_makes_them_indifferent(sign):
    solution = agents.solve(buyers(3, sign))
    assert solution.aggregate == pytest.approx(1.3)
    assert solution.policy[0] == pytest.approx([0.75, 0.25])


def test_a_market_that_no_price_clears_is_not_converged():
    with pytest.raises(agents.ConvergenceError, match="one sign at every price tried from 0 to 1"):
        agents.solve(buyers(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: NPlayerEnv(game, 3), "no N-player form.*low=p, high=p"),
        (lambda game: simulate(game, [[1, 0]], 3), "no N-player form"),
        (lambda game: agents.nash_gap(game, [[1, 0]], 3), "no N-player form"),
        (agents.learn, "price interaction.*hold any prices fixed"),
        (lambda game: agents.solve(game, method="fictitious_play"), "Use one of: auto"),
        (lambda game: agents.exploitability(game, [[1, 0]]), "depends on its prices"),
        (lambda game: Prices(len, [1], [0]), "low ≤ high"),
    ],
)
def test_what_a_price_rules_out_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(buyers(3))


def budgeted(need=0.01):
    """A player may spend its income of 1 or 2, and would like to spend 1.5."""
    return ContinuousGame(
        Dict(income=Discrete(2), mood=Box(0.0, 1.0)),
        Box(0.0, 50.0),
        lambda x, a, mu: (a[:, 0] - 1.5) ** 2 - need * np.log(a[:, 0]),
        action_bounds=lambda x, mu: (0.0, 1.0 + x["income"]),
        dynamics=lambda x, a, mu, noise: {"mood": noise},
        noise=stats.uniform(),
        transition=lambda x, a, mu: {"income": np.full((len(a), 2), 0.5)},
        discount=0.5,
    )


RICH = (3 + np.sqrt(9.08)) / 4


def test_solvers_learners_and_scores_keep_to_the_bounds():
    game, seen = budgeted(), {"income": np.array([0, 1]), "mood": np.array([0.5, 0.5])}
    assert agents.solve(game, grid=21).policy.predict(seen)[0][:, 0] == pytest.approx([1, RICH])
    learned = agents.learn(game, method="fitted_q", steps=40_000, grid=5, rounds=30)
    assert learned.policy.predict(seen)[0][:, 0] == pytest.approx([1, RICH], abs=0.03)
    spendthrift = agents.exploitability(game, lambda x: np.full(len(x["mood"]), 50.0), grid=5)
    assert spendthrift == pytest.approx(0.25 - (RICH - 1.5) ** 2 - 0.01 * np.log(2 / RICH))


@pytest.mark.parametrize(("asked", "played"), [(40.0, 2.0), (1.2, 1.2), (0.0, 0.02)])
def test_an_environment_plays_the_nearest_action_with_a_finite_cost(asked, played):
    env = MeanFieldEnv(budgeted(need=1))
    _, info = env.reset(seed=0, options={"state": {"income": 1, "mood": [0.5]}})
    assert (info["action_low"], info["action_high"]) == (pytest.approx(0), pytest.approx(2))
    _, reward, _, _, info = env.step([asked])
    assert reward == pytest.approx(np.log(played) - (played - 1.5) ** 2)
    assert info["action_replaced"] == (asked != played)


@pytest.mark.slow
@pytest.mark.long
def test_a_sampled_gap_keeps_to_the_bounds():
    gap = agents.nash_gap(budgeted(), lambda x: np.full(len(x["mood"]), 1.0), 3, precision=0.05)
    exact = 0.25 - (RICH - 1.5) ** 2 + 0.01 * np.log(RICH)
    assert gap.interval[0] - 1e-6 < exact < gap.interval[1] + 1e-6


@pytest.mark.slow
def test_a_gap_in_four_dimensions_is_that_of_the_riccati_equation():
    # Idle players on x' = x / 2 + a + noise pay x² = 1 / (1 − β / 4) for each unit of x², where
    # the best pay P = 1 + β P / 4 / (1 + β P).
    game = ContinuousGame(
        Box(-6.0, 6.0, (4,)),
        Box(-3.0, 3.0, (4,)),
        lambda x, a, mu: (x**2 + a**2).sum(axis=1),
        dynamics=lambda x, a, mu, noise: x / 2 + a + noise / 2,
        noise=[stats.norm()] * 4,
        discount=0.5,
    )
    saved = 8 / 7 - max(np.roots([0.5, 1 - 0.5 - 0.125, -1]))
    gap = agents.nash_gap(game, np.zeros_like, 2)
    assert gap.interval[0] < 4 * saved * (12 + 0.25) < gap.interval[1]
    assert gap.upper_bound is None


def test_moves_that_depend_on_the_price_are_not_taken_for_fixed():
    game = ContinuousGame(
        Box(0.0, 1.0),
        Discrete(2),
        lambda x, a, p: 1.0 * a,
        dynamics=lambda x, a, p, noise: np.full(x.shape, 0.8 - p[0]),
        discount=0.5,
        interaction=Prices(lambda x, a, p: x - 0.6, [0.0], [0.8]),
    )
    assert agents.solve(game, grid=11).aggregate == pytest.approx([0.2], abs=1e-6)
