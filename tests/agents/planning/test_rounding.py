"""Whether a game is solved must not hang on the last bit of a sum, or on a number that is huge."""

import inspect
import re

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import agents
from agents.models import build_model
from agents.numerics.chains import Chain
from mfg_env import Averages, ContinuousGame, FiniteGame, StateActionLaw, list_games, make_game

pytestmark = pytest.mark.filterwarnings("ignore:Estimated error of the grid", "ignore:Each step")

#: Few nodes for each catalogue game with continuous states. The neighbouring grid has one more.
NODES = {
    "linear_quadratic": 41,
    "malware_continuous": 101,
    "crowd": 9,
    "tracking": 11,
    "households": 60,
    "huggett": 60,
    "ring": 40,
    "menu_cost": 61,
    "systemic_risk": 21,
}


def perturb_costs(monkeypatch):
    """From now on, each cost of a new game is off by up to 1e-15 of itself."""

    def perturbed(costs):
        costs = np.asarray(costs, dtype=float)
        return costs * (1 + 1e-15 * np.sin(1e6 * np.nan_to_num(costs, posinf=0)))

    def wrap(kind):
        build = kind.__init__

        def built(*arguments, **options):
            call = inspect.signature(build).bind(*arguments, **options)
            cost = call.arguments["cost"]
            call.arguments["cost"] = (
                (lambda *seen: perturbed(cost(*seen))) if callable(cost) else perturbed(cost)
            )
            build(*call.args, **call.kwargs)

        monkeypatch.setattr(kind, "__init__", built)

    wrap(FiniteGame)
    wrap(ContinuousGame)


def test_the_perturbation_reaches_the_costs(monkeypatch):
    exact = make_game("malware").cost(np.full(10, 0.1))
    perturb_costs(monkeypatch)
    assert 0 < np.abs(make_game("malware").cost(np.full(10, 0.1)) - exact).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("name", list_games())
@pytest.mark.long
def test_the_catalogue_is_solved_with_perturbed_costs_and_on_a_neighbouring_grid(name, monkeypatch):
    nodes = NODES.get(name)
    exact = agents.solve(make_game(name), grid=nodes)
    perturb_costs(monkeypatch)
    game = make_game(name)
    assert agents.solve(game, grid=nodes).cost == pytest.approx(exact.cost, rel=1e-5, abs=1e-8)
    if nodes:
        assert agents.solve(game, grid=nodes + 1).cost == pytest.approx(exact.cost, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["continuous", "grids", "horizons", "interactions", "solvers"])
def test_so_are_the_games_of_the_manual(page, root, monkeypatch, tmp_path):
    solve, solved = agents.solve, []

    def on_a_neighbouring_grid(game, *, grid=None, **options):
        solved.append(solve(game, grid=grid + 1 if isinstance(grid, int) else grid, **options))
        return solved[-1]

    perturb_costs(monkeypatch)
    monkeypatch.setattr(agents, "solve", on_a_neighbouring_grid)
    monkeypatch.chdir(tmp_path)
    text, names = (root / "docs" / f"{page}.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python.*?\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        exec(code, names)
    assert {one.converged for one in solved if one.method == "auto"} == {True}


def price(means):
    return (20 * 0.3 ** (3 / 7) * means[0]) ** -0.7


def industry(fixed_cost=4):
    """Hopenhayn's entry and exit. The best firms, which nobody becomes, earn millions."""

    def cost(x, a, means):
        revenue = 0.7 * 0.3 ** (3 / 7) * (price(means) * np.exp(x["skill"][:, 0])) ** (10 / 7)
        return np.where(x["active"], fixed_cost - revenue, 0.95 * a)

    def dynamics(x, a, means, noise):
        skill = np.where(x["active"][:, None], x["skill"] - 0.012 + 0.1 * noise, 1 + 0.2 * noise)
        return {"skill": np.where(a[:, None], skill, -1.0)}

    return ContinuousGame(
        Dict(active=Discrete(2), skill=Box(-1.0, 9.0)),
        Discrete(2),
        cost,
        discount=0.95,
        dynamics=dynamics,
        noise=norm(),
        transition=lambda x, a, means: {"active": np.eye(2)[a]},
        interaction=Averages(lambda x, a: x["active"] * np.exp(x["skill"][:, 0] / 0.7)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [201, 302, 401])
def test_entry_and_exit_is_solved_to_rounding_by_the_first_route(nodes):
    solution = agents.solve(industry(), grid=nodes)
    assert price(solution.aggregate) == pytest.approx(1.379, abs=2e-3)  # QuantEcon's lecture
    assert solution.exploitability < 1e-11
    assert "Found by the route: scalar search." in solution.notes


@given(st.floats(-1e12, 1e12), st.sampled_from([0.5, 0.95, 1.0]))
def test_a_huge_cost_in_a_state_that_nobody_enters_leaves_the_others_exact(huge, discount):
    kernel = np.array([[0.3, 0.7, 0], [0.6, 0.4, 0], [0.5, 0, 0.5]])
    bias = Chain(kernel).values(np.array([0.1, -0.2, huge]), discount).bias
    assert bias[0] - bias[1] == pytest.approx(0.3 / (1 + 0.3 * discount), rel=1e-13)


def places(penalty, dtype, horizon):
    """Six places on a line, where a move of more than one costs the penalty."""
    far = np.abs(np.arange(6)[:, None] - np.arange(6))
    effort = 0.05 if horizon else 0  # Without an end, it would leave a range of equilibria.
    rents = np.linspace(1, 0, 6)
    fixed = (effort * far + np.where(far > 1, penalty, 0) + rents).astype(dtype)
    return FiniteGame(
        6,
        6,
        lambda law, t=0: (t == 0) * (3 * law.sum(axis=0).astype(dtype) + fixed),
        [np.eye(6)] * 6,
        1.0 if horizon else 0.9,
        horizon=horizon,
        interaction=StateActionLaw(),
    )


@pytest.mark.parametrize("horizon", [None, 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("penalty", [1e2, 1e3, 1e6, 1e12])
def test_a_penalty_of_any_size_acts_like_a_forbidden_move(penalty, dtype, horizon):
    forbidden = agents.solve(places(np.inf, np.float64, horizon)).cost
    assert agents.solve(places(penalty, dtype, horizon)).cost == pytest.approx(forbidden, abs=2e-5)
    if horizon:
        assert forbidden == pytest.approx(1 - 7 / 360, abs=1e-9)


def test_the_margin_of_action_bounds_is_not_taken_for_the_scale_of_the_costs():
    """Every state has the same cheapest cost, but for the margin, which depends on its bounds."""
    game = ContinuousGame(
        Box(1.0, 2.0),
        Box(0.0, 3.0),
        lambda x, a, mu: (a**2 + a)[:, 0] - 1,
        action_bounds=lambda x, mu: (0.0, x),
        dynamics=lambda x, a, mu, noise: x,
        discount=1.0,
    )
    assert build_model(game.with_horizon(1), 11).scale > 1e-3
