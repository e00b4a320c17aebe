"""Functions, torch modules, agents in CleanRL's style, and subclasses of ``Policy``."""

import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats
from torch import nn
from torch.distributions import Categorical, Normal

import agents
from mfg_env import FiniteGame, MeanFieldEnv, Policy, as_policy, make_game, simulate

import oracles
from trained import FINITE, STEERING, scrambled

UNIFORM = np.full(5, 0.2)
STATES = np.float32([[0, -1], [1, 0], [2, 0.5], [-1.5, -2]])


def numbers(module, inputs):
    return module(torch.as_tensor(inputs, dtype=torch.float32)).detach().numpy()


@pytest.mark.slow
@settings(max_examples=4)
@given(arrays(float, (5, 3), elements=st.floats(-800, 800)), st.sampled_from(["logits", "q"]))
def test_logits_and_q_values_mean_what_they_do_in_training(values, output):
    expected = special.softmax(values, axis=1)
    if output == "q":
        expected = np.eye(3)[values.argmax(axis=1)]
    found = as_policy(FINITE, lambda states: values[states], output=output)
    assert np.asarray(found) == pytest.approx(expected, abs=1e-12)


def test_a_function_may_return_actions_or_probabilities_of_any_observation():
    table = np.random.default_rng(0).dirichlet(np.ones(3), 5)
    assert np.asarray(as_policy(FINITE, lambda x: table[x])) == pytest.approx(table)
    one_hot = as_policy(FINITE, lambda x: x @ table, observation="one_hot")
    assert np.asarray(one_hot) == pytest.approx(table)
    assert (np.asarray(as_policy(FINITE, lambda x: x % 3)) == np.eye(3)[[0, 1, 2, 0, 1]]).all()
    mode = as_policy(FINITE, table, deterministic=True)
    assert (np.asarray(mode) == np.eye(3)[table.argmax(axis=1)]).all()


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (nn.Linear(5, 3), {}, r"Say what its outputs mean.*as_policy\(game, net, output='logits'"),
        (nn.Sequential(nn.Embedding(5, 3), nn.Softmax(1)), {}, "Say what its outputs mean"),
        (lambda x: np.eye(5, 3)[x] * 4, {}, "If these are not probabilities.*output="),
        (nn.Linear(5, 3), {"output": "logits"}, "observation='one_hot'"),
        (nn.Embedding(5, 4), {"output": "q"}, r"returned shape \(48, 4\)"),
        (lambda x: np.full((len(x), 3), np.nan), {"output": "logits"}, "nan|NaN"),
        (lambda x: x, {}, "integer from 0 to 2"),
        (lambda x: 1, {}, "one row a player"),
        (lambda x: x % 3, {"output": "logit"}, "Did you mean 'logits'"),
        (lambda x: x % 3, {"observation": "onehot"}, "Did you mean 'one_hot'"),
        (np.full((5, 3), 1 / 3), {"output": "logits"}, "does not apply to an array"),
    ],
)
def test_nothing_is_guessed(policy, options, message):
    with pytest.raises(ValueError, match=message):
        as_policy(FINITE, policy, **options)


def regularised():
    layers = nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Tanh(), nn.Linear(8, 3)
    return scrambled(nn.Sequential(*layers))


def test_a_module_runs_in_evaluation_mode_and_is_left_in_its_own():
    net = regularised()
    policy = as_policy(FINITE, net, output="logits", observation="one_hot")
    assert net.training
    assert net[1].num_batches_tracked == 0
    table = special.softmax(numbers(net.eval(), np.eye(5)).astype(float), axis=1)
    right = oracles.errors(FINITE, table, UNIFORM)[0]
    assert agents.exploitability(FINITE, policy, UNIFORM) == pytest.approx(right, abs=1e-6)


def test_a_module_runs_without_gradients_in_its_own_dtype():
    class Actor(nn.Linear):
        def forward(self, x):
            assert not torch.is_grad_enabled()
            return super().forward(x).sigmoid()

    net = scrambled(Actor(2, 1).double())
    expected = special.expit(STATES @ net.weight.detach().numpy().T + net.bias.item())
    actions = as_policy(STEERING, net, output="actions").predict(STATES)[0]
    assert actions == pytest.approx(expected, abs=1e-6)


class Stacker:
    """Acts on the observation before the last, and keeps that to itself."""

    def __init__(self):
        self.past = []

    def __call__(self, x):
        self.past.append(x)
        return self.past[-3:][0] % 3


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (Stacker(), {}),
        (lambda x: (x > x.mean()).astype(int), {}),
        (lambda x: np.random.default_rng(0).integers(3, size=len(x)), {}),
        (lambda x: x.cumsum(axis=0)[:, :3], {"output": "logits", "observation": "one_hot"}),
    ],
)
def test_a_function_with_a_hidden_memory_or_that_mixes_the_players_is_refused(policy, options):
    with pytest.raises(ValueError, match=r"hidden memory or mixes up the players.*Policy"):
        as_policy(FINITE, policy, **options)


class Chooser(nn.Module):
    def __init__(self):
        super().__init__()
        self.actor, self.critic = nn.Linear(5, 3), nn.Linear(5, 1)

    def get_action_and_value(self, x, action=None):
        law = Categorical(logits=self.actor(x))
        action = law.sample() if action is None else action
        return action, law.log_prob(action), law.entropy(), self.critic(x)


class Steerer(nn.Module):
    def __init__(self):
        super().__init__()
        self.actor_mean, self.actor_logstd = nn.Linear(2, 1), nn.Parameter(torch.zeros(1, 1))

    def get_action_and_value(self, x, action=None):
        law = Normal(self.actor_mean(x), self.actor_logstd.exp())
        action = law.sample() if action is None else action
        return action, law.log_prob(action).sum(1), law.entropy().sum(1), None


class Squasher(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc_mean = nn.Linear(2, 1)

    def get_action(self, x):
        mean = self.fc_mean(x)
        return Normal(mean, 0.5).sample().sigmoid(), None, mean.sigmoid()


@pytest.mark.slow
def test_the_law_of_a_categorical_agent_is_exact():
    agent = scrambled(Chooser())
    envs = SyncVectorEnv([lambda: MeanFieldEnv(FINITE, observation="one_hot")] * 2)
    table = special.softmax(numbers(agent.actor, np.eye(5)), axis=1)
    assert np.asarray(as_policy(FINITE, agent, env=envs)) == pytest.approx(table, abs=1e-6)


def test_a_gaussian_agent_acts_through_the_wrappers_of_its_script():
    agent = scrambled(Steerer())
    normaliser = wrappers.NormalizeObservation(wrappers.ClipAction(MeanFieldEnv(STEERING)))
    clipped = wrappers.TransformObservation(normaliser, lambda x: x.clip(-1, 1), None)
    envs = SyncVectorEnv([lambda: wrappers.NormalizeReward(clipped)])
    envs.reset(seed=0)
    for _ in range(30):
        envs.step(np.float32([[1]]))
    seen = (STATES - normaliser.obs_rms.mean) / np.sqrt(normaliser.obs_rms.var)
    means = numbers(agent.actor_mean, seen.clip(-1, 1))
    mode = as_policy(STEERING, agent, env=envs).predict(STATES)[0]
    assert mode == pytest.approx(means.clip(-0.5, 2), abs=1e-5)
    law = as_policy(STEERING, agent, env=envs, deterministic=False)
    draws, levels = law.predict(np.tile(STATES[0], (4000, 1)))[0], np.array([-0.49, 0.5, 1.99])
    expected = stats.norm(means[0], agent.actor_logstd.exp().item()).cdf(levels)
    assert (draws < levels).mean(axis=0) == pytest.approx(expected, abs=0.025)


@pytest.mark.slow
def test_a_squashed_agent_gives_its_mode_or_its_draws():
    agent = scrambled(Squasher())
    means = numbers(agent.fc_mean, STATES)
    assert as_policy(STEERING, agent).predict(STATES)[0] == pytest.approx(special.expit(means))
    law = as_policy(STEERING, agent, deterministic=False)
    draws = special.logit(law.predict(np.tile(STATES[0], (2000, 1)))[0][:, 0])
    assert stats.kstest(draws, stats.norm(means[0, 0], 0.5).cdf).pvalue > 0.01


def test_an_agent_that_needs_more_than_an_observation_is_refused():
    class Recurrent(nn.Module):
        def get_action_and_value(self, x, lstm_state, done, action=None):
            raise AssertionError

    with pytest.raises(ValueError, match=r"also needs lstm_state, done.*Subclass"):
        as_policy(FINITE, Recurrent())


class RepairWhenInfected(Policy):
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.asarray(observation), None


def test_a_subclass_of_policy_needs_only_predict():
    game = make_game("malware_binary", base_risk=2, contagion=2, repair_cost=3, discount=1.0)
    policy = RepairWhenInfected()
    assert agents.exploitability(game, policy, np.array([10, 9]) / 19) == pytest.approx(0)
    assert agents.nash_gap(game, policy, 3).value == agents.nash_gap(game, np.eye(2), 3).value


class Loyal(Policy):
    """Keeps choosing the state that it started in."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        first = observation if state is None else np.where(episode_start, observation, state)
        return first, first


#: Everyone changes sides at every step, and pays 1 for an action that is not its state.
SWAP = FiniteGame(2, 2, 1 - np.eye(2), np.eye(2)[[[1, 1], [0, 0]]], 0.5)


def test_each_player_of_each_replication_has_its_own_memory():
    run = simulate(SWAP, Loyal(), 30, steps=4, seed=0)
    assert (run.costs == [0, 1, 0, 1]).all()
    assert "Each player has its own" in " ".join(run.notes)


def test_predict_carries_a_memory_and_restarts_it_where_an_episode_does():
    policy = as_policy(SWAP, Loyal())
    _, memory = policy.predict([0, 1, 0])
    actions, memory = policy.predict([1, 0, 1], memory, np.array([False, False, True]))
    assert actions.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="memory of 3 players"):
        policy.predict([0], memory)


@pytest.mark.parametrize("name", ["linear_quadratic", "malware", "malware_continuous"])
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_predict_returns_members_of_the_action_space(name, tmp_path):
    game = make_game(name)
    solution = agents.solve(game, **({} if name == "malware" else {"grid": 15}))
    solution.save(tmp_path / "saved.mfg")
    observation, space = MeanFieldEnv(game).reset(seed=0)[0], game.action_space
    edge = as_policy(game, lambda x: np.full((len(x), *space.shape), 1))
    for policy in (solution.policy, agents.load(tmp_path / "saved.mfg").policy, edge):
        action = policy.predict(observation)[0]
        assert space.contains(action)
        assert action.dtype == policy.predict([observation] * 3)[0].dtype == space.dtype
