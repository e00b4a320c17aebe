import gymnasium
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

import agents
from agents.numerics.mdp import blend
from mfg_env import FiniteGame, MeanFieldEnv, NPlayerEnv, make_game, simulate

import oracles

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("method", "steps"), [("dqn", 60_000), ("ppo", 150_000)])
@pytest.mark.long
def test_fictitious_play_comes_within_a_tenth_on_malware(method, steps):
    game = make_game("malware")
    solution = agents.learn(game, method=method, steps=steps, rounds=10)
    uniform = oracles.errors(game, np.full((10, 2), 0.5), solution.mean_field)[0]
    assert oracles.errors(game, solution.policy, solution.mean_field)[0] < 0.1 * uniform
    assert solution.stationarity_error < 0.05
    assert solution.samples <= steps


@pytest.mark.parametrize(("method", "steps"), [("sac", 12_000), ("ppo", 150_000)])
@pytest.mark.long
def test_box_actions_are_learned(method, steps):
    coefficients = 0.5, 0.5, 0.1, 0.0, 1.0, 2.0, 0.3
    game = oracles.linear_quadratic(*coefficients)
    solution = agents.learn(
        game, method=method, steps=steps, rounds=4, n_envs=8 if method == "sac" else 32
    )
    mean, _, variance = oracles.riccati(*coefficients)
    assert solution.mean_field.mean() == pytest.approx(mean, abs=0.15)
    # Any policy that pushes towards the aim gets the mean, so judge its strength and cost too.
    assert variance / 2 < solution.mean_field.var()[0] < 2 * variance
    idle = agents.exploitability(game, lambda x: 0 * x, solution.mean_field)
    assert solution.exploitability < idle / 3


@pytest.mark.parametrize("method", ["dqn", "ppo"])
@pytest.mark.long
def test_the_games_discount_reaches_the_algorithm(method):
    # Paying 1 now spares a cost of 4 in the next step, which is worth it above a discount of 1/3.
    kernel = np.eye(2)[[[1, 0], [0, 0]]]
    for discount, pays in ((0.2, False), (0.95, True)):
        game = FiniteGame(2, 2, [[0, 1.0], [4, 4]], kernel, discount)
        solution = agents.learn(game, method=method, steps=30_000, rounds=3)
        assert (solution.policy[0, 1] > 0.5) == pays


@pytest.mark.long
def test_dqn_bootstraps_through_the_time_limit():
    game = FiniteGame(2, 1, [[0], [1]], np.eye(2)[:, None], 0.9)
    solution = agents.learn(game, method="dqn", steps=60_000, rounds=1, episode_steps=5)
    assert solution.q[:, 0] == pytest.approx([0, 10], abs=0.2)


@pytest.mark.parametrize("method", ["dqn", "ppo"])
def test_a_run_repeats_avoids_forbidden_actions_and_leaves_global_generators_alone(method):
    before, game = torch.get_rng_state(), oracles.locked_door(1.0)
    first, again = (agents.learn(game, method=method, steps=4000, seed=5) for _ in range(2))
    assert (first.policy[:] == again.policy[:]).all()
    assert first.policy[0, 2] == 0
    assert "0.98 stood in for the average cost" in first.notes[0]
    assert torch.equal(before, torch.get_rng_state())


def test_an_average_policy_weighs_members_by_where_their_players_are():
    stay_left, stay_right = np.eye(2)[[0, 0]], np.eye(2)[[1, 1]]
    mu, table = blend(np.array([1.0, 0]), stay_left, np.array([0, 1.0]), stay_right, 0.25)
    assert (mu.tolist(), table.tolist()) == ([0.75, 0.25], [[1, 0], [0, 1]])


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN])
def test_a_users_model_goes_straight_into_every_evaluation(algorithm):
    game = make_game("malware", states=3)
    law = agents.solve(game).mean_field
    env = gymnasium.make("mfg_env:mfg/Malware-v0", states=3, mean_field=law)
    model = algorithm("MlpPolicy", env, seed=0, device="cpu")
    model.exploration_rate = 0.5
    if algorithm is sb3.PPO:
        table = model.policy.evaluate_actions(torch.arange(3), torch.ones(3))[1].exp().detach()
        table = np.column_stack([1 - table.numpy(), table.numpy()])
    else:
        table = np.eye(2)[model.q_net(torch.arange(3)).argmax(1).numpy()]
    for evaluate in (
        lambda policy: agents.exploitability(game, policy, law),
        lambda policy: simulate(game, policy, 10**14, steps=3, seed=0).cost,
        lambda policy: agents.nash_gap(game, policy, 3).value,
        lambda policy: agents.nash_gap(game, np.eye(2)[[0, 0, 0]], 3, deviation=policy).value,
    ):
        assert evaluate(model) == evaluate(model) == pytest.approx(evaluate(table), abs=1e-5)


def test_a_model_that_watches_the_crowd_serves_as_a_deviation():
    game = make_game("malware_binary")
    env = agents.SharedPolicyVecEnv(NPlayerEnv(game, 4, observe_mean_field=True))
    model = sb3.PPO("MlpPolicy", env, n_steps=16, seed=0, device="cpu").learn(64)
    policy = agents.solve(game).policy
    exact, sampled = (
        agents.nash_gap(game, policy, 4, deviation=model, method=method)
        for method in ("exact", "monte_carlo")
    )
    assert sampled.value == pytest.approx(exact.value, abs=np.ptp(sampled.interval))
    mu = np.array([0.25, 0.75])
    seen = model.policy.obs_to_tensor(np.float32([[1, 0, *mu], [0, 1, *mu]]))[0]
    table = model.policy.get_distribution(seen).distribution.probs.detach().numpy()
    expected = oracles.errors(game, table, mu)[0]
    assert agents.exploitability(game, model, mu) == pytest.approx(expected, abs=1e-5)


def test_stable_baselines_can_evaluate_a_solved_policy():
    game = make_game("malware", discount=1.0)
    solution = agents.solve(game)
    env = VecMonitor(
        sb3.common.vec_env.DummyVecEnv([lambda: MeanFieldEnv(game, solution.mean_field)])
    )
    env.seed(0)
    assert -evaluate_policy(solution.policy, env)[0] / 200 == pytest.approx(0.2780633712, abs=0.02)


def test_the_self_play_environment_truncates_and_takes_a_seed():
    env = agents.SharedPolicyVecEnv(NPlayerEnv(make_game("left_right"), 40, max_cycles=2))
    env.seed(3)
    first = env.reset()
    assert (env.reset() != first).any()
    env.seed(3)
    assert (env.reset() == first).all()
    _, rewards, dones, infos = env.step(np.ones(40, int))
    assert rewards == pytest.approx(np.where(first, -2 * first.mean(), first.mean() - 1))
    assert not dones.any()
    assert not infos[0]["TimeLimit.truncated"]
    seen, _, dones, infos = env.step(np.zeros(40, int))
    assert dones.all()
    assert seen.any()
    assert all(info == {"TimeLimit.truncated": True, "terminal_observation": 0} for info in infos)
