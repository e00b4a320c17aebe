"""States with named parts, periodic coordinates and densities, as users meet them."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, flatten
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mfg_env import (
    ContinuousGame,
    MeanFieldEnv,
    Measure,
    NPlayerEnv,
    as_policy,
    make_game,
    simulate,
)

CHAIN = np.array([[0.9, 0.1, 0.0], [0.0, 0.5, 0.5], [0.3, 0.0, 0.7]])


def workers(**changes):
    given = {
        "state_space": Dict(job=Discrete(3), place=Box(0.0, 1.0, (2,))),
        "action_space": Discrete(2),
        "cost": lambda x, a, mu: x["job"] + mu["place"].mean()[0],
        "dynamics": lambda x, a, mu, noise: {"place": x["place"] + [0.3, 0.3]},
        "transition": lambda x, a, mu: {"job": CHAIN[x["job"]]},
        "periodic": {"place": [True, False]},
        "discount": 0.9,
    }
    return ContinuousGame(**given | changes)


def test_each_part_moves_as_it_was_told():
    start = Measure([[0, 0.5, 0.5]])
    run = simulate(workers(), lambda x: 0 * x["job"], 20_000, steps=2, initial=start, seed=0)
    end = run.measure(-1)
    assert end["job"].weights == pytest.approx((CHAIN @ CHAIN)[0], abs=0.01)
    assert end["place"].mean() == pytest.approx([0.1, 1.0])


def test_a_vector_observation_is_gymnasiums_flat_one():
    game = workers()
    named, flat = (MeanFieldEnv(game, observation=kind) for kind in ("state", "one_hot"))
    seen = named.reset(seed=1)[0]
    assert flat.reset(seed=1)[0] == pytest.approx(flatten(named.observation_space, seen))
    informed = NPlayerEnv(game, 1, observe_mean_field=True)
    vector = informed.reset(options={"states": [seen]})[0]["player_0"]
    assert vector == pytest.approx([*[*flatten(named.observation_space, seen)] * 2, 0, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:We recommend you to use a symmetric")
def test_stable_baselines_checks_trains_and_is_read_back():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env

    from agents import SharedPolicyVecEnv

    game = make_game("households")
    check_env(MeanFieldEnv(game))
    envs = SharedPolicyVecEnv(NPlayerEnv(game, 4, max_cycles=3))
    model = PPO("MultiInputPolicy", envs, n_steps=4, batch_size=16, n_epochs=1, seed=0).learn(16)
    seen = envs.reset()
    own = model.predict(seen, deterministic=True)[0]
    assert as_policy(game, model).predict(seen)[0] == pytest.approx(own, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"transition": None}, TypeError, "Discrete parts need transition"),
        ({"dynamics": lambda x, a, mu, noise: x["place"]}, ValueError, r"keys \['place'\]"),
        ({"dynamics": lambda x, a, mu, noise: x}, ValueError, "transition the probabilities"),
        ({"transition": lambda x, a, mu: {"job": x["job"]}}, ValueError, r"expected \(7, 3\)"),
        ({"transition": lambda x, a, mu: {"job": 2 * CHAIN[x["job"]]}}, ValueError, "sums to 2"),
        ({"periodic": [True]}, ValueError, "each of 2 Box"),
        ({"periodic": {"job": True}}, ValueError, "for Box parts"),
        ({"action_bounds": lambda x, mu: (0, 1)}, TypeError, "for Box actions"),
        (
            {"action_space": Box(0.0, 1.0), "action_bounds": lambda x, mu: (2, 3)},
            ValueError,
            "no action",
        ),
        ({"state_space": Dict(job=Box(0.0, np.inf))}, ValueError, r"state_space\['job'\]"),
        ({"initial": Measure([[0.5, 0, 0]])}, ValueError, "outside the state space"),
    ],
)
def test_a_mistake_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        workers(**changes)


@given(st.integers(0, 999))
def test_distance_on_a_circle_is_that_of_the_transport_problem(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.random((2, 5)), rng.dirichlet(np.ones(5), 2)
    on_the_ring = make_game("ring").distance(*map(Measure, points, weights))
    in_space = [np.column_stack([0 * row, row, 0 * row]) for row in points]
    assert on_the_ring == pytest.approx(workers().distance(*map(Measure, in_space, weights)))
    assert make_game("ring").distance(Measure([0.05]), Measure([0.9])) == pytest.approx(0.15)


def test_the_density_of_many_players_nears_their_law_across_the_seam():
    law, x = stats.vonmises(2, scale=1 / (2 * np.pi)), np.linspace(-0.5, 0.5, 21)
    players = Measure(law.ppf((np.arange(400) + 0.5) / 400).repeat(250) % 1)
    run = simulate(make_game("ring"), np.zeros_like, 10**5, steps=1, initial=players, seed=0)
    assert run.measure(0).density(x % 1) == pytest.approx(law.pdf(x), abs=0.1)


def test_a_density_is_reflected_at_a_wall_and_counts_discrete_parts_by_mass():
    seen = {"job": np.array([0, 2]), "place": np.array([[0.0, 0.0], [0.5, 1.0]])}
    for bandwidth in (None, 0.2):
        assert workers().initial.density(seen, bandwidth=bandwidth) == pytest.approx(1 / 3, 0.01)
