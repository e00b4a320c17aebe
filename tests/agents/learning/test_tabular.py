from statistics import median

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

import agents
from agents.learning import training_run as learning
from mfg_env import FiniteGame, make_game

import oracles

METHODS = pytest.mark.parametrize(
    "method", ["q_learning", "two_timescale", "boltzmann_q", "fitted_q"]
)


def relative(game, solution):
    uniform = np.full((game.n_states, game.n_actions), 1 / game.n_actions)
    own, baseline = (
        oracles.errors(game, policy, solution.mean_field)[0]
        for policy in (solution.policy, uniform)
    )
    return own / baseline


class Sides:
    """``left_right`` as a black box that counts its transitions."""

    state_space, action_space, discount = Discrete(2), Discrete(2), 0.9

    def __init__(self):
        self.transitions = 0

    def reset(self, n, rng):
        return rng.integers(2, size=n)

    def step(self, states, actions, mean_field, rng):
        self.transitions += len(states)
        return actions, (1 + states) * mean_field[states]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "discount"), [("malware", 0.8), ("malware", 1.0), ("malware_binary", 0.8)]
)
@pytest.mark.long
def test_q_learning_reaches_the_equilibrium(name, discount):
    game = make_game(name, discount=discount)
    law = agents.solve(game).mean_field.weights
    runs = [agents.learn(game, steps=2_000_000, seed=seed) for seed in range(5)]
    assert median(abs(run.mean_field.weights - law).sum() / 2 for run in runs) <= 0.01
    assert median(relative(game, run) for run in runs) <= 0.01


@pytest.mark.parametrize("coupling", ["congestion", "cost", "dynamics"])
def test_q_learning_needs_no_tuning_on_random_games(coupling):
    game = make_game("random", states=5, coupling=coupling, seed=11)
    solution = agents.learn(game, steps=1_000_000)
    assert relative(game, solution) <= 0.05
    assert solution.stationarity_error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["malware", "consumer_choice"])
@pytest.mark.parametrize("method", ["two_timescale", "boltzmann_q"])
@pytest.mark.long
def test_the_published_learners_come_within_five_percent(method, name):
    game = make_game(name)
    solution = agents.learn(game, method=method, steps=600_000)
    assert relative(game, solution) <= 0.05
    assert solution.stationarity_error < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("discount", [None, 1.0])
def test_fitted_q_finds_the_linear_quadratic_mean(discount):
    game = make_game("linear_quadratic", discount=discount)
    solution = agents.learn(game, method="fitted_q", steps=600_000)
    assert solution.mean_field.mean() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("q_learning", {"episode_steps": 5}),
        ("two_timescale", {"episode_steps": 5}),
        ("boltzmann_q", {}),
        ("fitted_q", {}),
    ],
)
def test_a_cost_of_one_for_ever_is_worth_ten(method, options):
    game = FiniteGame(1, 1, [[1]], [[[1]]], 0.9)
    assert agents.learn(game, method=method, steps=20_000, **options).q == pytest.approx(10)


@pytest.mark.parametrize("method", ["q_learning", "two_timescale"])
def test_no_update_spans_a_reset(method):
    # Both states are absorbing, so only a reset could carry value from one to the other.
    game = FiniteGame(2, 1, [[0], [1]], np.eye(2)[:, None], 0.5)
    solution = agents.learn(game, method=method, steps=50_000, episode_steps=2)
    assert solution.q[:, 0] == pytest.approx([0, 2], abs=1e-3)


@METHODS
def test_a_black_box_is_enough_and_every_transition_counts(method):
    simulator = Sides()
    solution = agents.learn(simulator, method=method, steps=100_000)
    assert 95_000 < simulator.transitions == solution.samples <= 100_000
    assert (solution.kind, solution.converged) == ("unknown", False)
    assert np.isnan(solution.exploitability)
    if method == "q_learning":
        assert solution.mean_field[0] == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.slow
@METHODS
def test_forbidden_actions_are_never_tried(method):
    class Strict(Sides):
        def allowed(self, mean_field):
            return np.array([[True, True], [True, False]])

        def step(self, states, actions, mean_field, rng):
            assert not (states * actions).any()
            return actions, -1.0 * actions

    assert agents.learn(Strict(), method=method, steps=30_000).policy[1, 1] == 0
    assert agents.learn(oracles.locked_door(), method=method, steps=30_000).policy[0, 2] == 0


@pytest.mark.slow
@METHODS
def test_a_seed_fixes_the_result_and_the_model_does_not_steer_it(method, monkeypatch):
    game = make_game("malware")

    def learn(seed):
        return agents.learn(game, method=method, steps=20_000, seed=seed).policy[:]

    first, other, score = learn(1), learn(2), learning.score
    misleading = np.full(10, 0.1)
    monkeypatch.setattr(
        learning, "score", lambda model, choice, mu: score(model, choice, misleading)
    )
    assert (first == learn(1)).all()
    assert (first != other).any()


def test_ctrl_c_keeps_the_result_so_far():
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        solution = agents.learn(make_game("malware"), steps=2_000_000, progress=interrupt)
    assert 900_000 < solution.samples <= 1_000_000
    assert relative(make_game("malware"), solution) < 0.05


def test_the_curve_reaches_tensorboard(tmp_path):
    solution = agents.learn(make_game("sis"), steps=20_000, tensorboard=tmp_path)
    events = EventAccumulator(str(tmp_path), {"tensors": 0}).Reload().Tensors("exploitability")
    assert [event.step for event in events] == [step.samples for step in solution.history]
    assert make_ndarray(events[-1].tensor_proto) == pytest.approx(solution.exploitability)


def test_a_broken_simulator_is_named():
    class Broken(Sides):
        def step(self, states, actions, mean_field, rng):
            return actions + 2, np.zeros(len(states))

    with pytest.raises(ValueError, match="next state from step must be an integer from 0 to 1"):
        agents.learn(Broken())
    with pytest.raises(TypeError, match="make_game"):
        agents.learn("malware")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sis", {"method": "qlearning"}, "Did you mean 'q_learning'"),
        ("sis", {"player": 10}, "Did you mean 'players'"),
        ("sis", {"learning_rate": 2}, "learning_rate"),
        ("sis", {"steps": 10}, "steps"),
        ("sis", {"method": "sac"}, "Use one of: q_learning"),
        ("crowd", {"method": "q_learning"}, "Use one of: fitted_q, ppo, sac"),
    ],
)
def test_a_bad_option_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        agents.learn(make_game(name), **options)
