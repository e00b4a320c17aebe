"""Algorithms crossed with wrappers. Each model is held against its rollouts in its own stack."""

import itertools
import pickle

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers as w
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3.common import vec_env as v
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from supersuit import (
    agent_indicator_v0,
    black_death_v3,
    clip_actions_v0,
    concat_vec_envs_v1,
    flatten_v0,
    frame_skip_v0,
    frame_stack_v1,
    frame_stack_v2,
    max_observation_v0,
    normalize_obs_v0,
    observation_lambda_v0,
    pettingzoo_env_to_vec_env_v1,
    sticky_actions_v0,
)

import agents
from mfg_env import MeanFieldEnv, NPlayerEnv, as_policy, simulate

from trained import FINITE, STEERING, SWITCHING, acts, model_of, replayed, rollout, scrambled

#: Networks compute in float32, in an order that depends on the size of the batch.
ROUNDING = 2e-5
F = np.float32


def vec(game, *layers, copies=2, **options):
    """Stable-Baselines3's vector environment of a game inside Gymnasium wrappers."""

    def make():
        env = MeanFieldEnv(game, **options)
        for layer in layers:
            env = layer(env)
        return env

    return v.DummyVecEnv([make] * copies)


def self_play(env):
    vector = pettingzoo_env_to_vec_env_v1(env)
    return concat_vec_envs_v1(vector, 2, base_class="stable_baselines3")


def unit_actions(env):
    return w.RescaleAction(env, F(-1), F(1))


def unit_observations(env):
    return w.RescaleObservation(env, F(-1), F(1))


def turned(env):
    """Mirrors Box actions, and rotates Discrete ones. The space stays as it was."""
    space = env.action_space
    if isinstance(space, Discrete):
        return w.TransformAction(env, lambda a: (a + 1) % space.n, space)
    return w.TransformAction(env, lambda a: space.low + space.high - a, space)


def recorders(env):
    env = w.RecordEpisodeStatistics(w.TimeLimit(w.OrderEnforcing(env), 99), stats_key="seen")
    return Monitor(w.ClipReward(w.NormalizeReward(env), -1, 1))


class Waves(gymnasium.ObservationWrapper):
    """A user's own features."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = Box(-1, 1, (2 * env.observation_space.shape[0],))

    def observation(self, x):
        return np.concatenate([np.sin(x), np.cos(x)])


def warmed(env):
    """Fills the running statistics from random play."""
    env.seed(0)
    env.action_space.seed(0)
    env.reset()
    for _ in range(60):
        env.step(np.array([env.action_space.sample() for _ in range(env.num_envs)]))
    return env


def update_statistics(env, on):
    while env is not None:
        if isinstance(env, v.VecNormalize):
            env.training = env.norm_reward = on
        if isinstance(env, w.NormalizeObservation):
            env.update_running_mean = on
        held = vars(env)
        env = held.get("venv") or held.get("env") or held.get("envs", [None])[0]


#: Stacks for Box states, and whether each gives the policy a memory.
ON_A_BOX = {
    "recorders": (lambda g: v.VecCheckNan(vec(g, recorders)), False),
    "VecNormalize": (lambda g: warmed(v.VecNormalize(vec(g), clip_obs=1.5)), False),
    "NormalizeObservation": (
        lambda g: warmed(vec(g, w.NormalizeObservation, turned, copies=1)),
        False,
    ),
    "own features": (lambda g: warmed(v.VecNormalize(vec(g, unit_observations, Waves))), False),
    "stack, then normalise": (lambda g: warmed(v.VecNormalize(v.VecFrameStack(vec(g), 3))), True),
    "normalise, then stack": (lambda g: warmed(v.VecFrameStack(v.VecNormalize(vec(g)), 2)), True),
    "FrameStackObservation": (
        lambda g: vec(g, unit_observations, lambda env: w.FrameStackObservation(env, 2)),
        True,
    ),
    "SuperSuit": (lambda g: vec(g, lambda env: normalize_obs_v0(env, -1, 1), turned), False),
}
ON_FINITE_STATES = {
    "plain": (lambda g: v.VecMonitor(vec(g)), False),
    "one_hot": (lambda g: warmed(v.VecNormalize(vec(g, observation="one_hot"))), False),
    "FlattenObservation": (lambda g: vec(g, turned, w.FlattenObservation), False),
    "two frames": (lambda g: v.VecFrameStack(vec(g, observation="one_hot"), 2), True),
    "self-play": (lambda g: agents.SharedPolicyVecEnv(NPlayerEnv(g, 3)), False),
}
ON_BOX_ACTIONS = {
    "RescaleAction": (lambda g: vec(g, unit_observations, unit_actions, turned), False),
}
FOR_DISCRETE = ("PPO", "A2C", "DQN", "QRDQN", "TRPO", "ARS", "MaskablePPO", "RecurrentPPO")
FOR_BOX = ("PPO", "A2C", "SAC", "TD3", "DDPG", "TQC", "CrossQ", "ARS", "RecurrentPPO")
CROSS = [
    pytest.param(game, name, *stacks[stack], id=f"{label}-{name}-{stack}")
    for label, game, names, stacks in (
        ("finite", FINITE, FOR_DISCRETE, ON_FINITE_STATES),
        ("switching", SWITCHING, ("PPO", "DQN", "MaskablePPO"), ON_A_BOX),
        ("steering", STEERING, FOR_BOX, ON_A_BOX | ON_BOX_ACTIONS),
    )
    for name, stack in itertools.product(names, stacks)
    if (name, stack) != ("ARS", "plain") and (name, stack) != ("ARS", "self-play")
]


def assert_acts_as_in_training(game, model, env, remembers=False):
    update_statistics(env, False)
    for seed in range(9):  # A model that always does the same would pass with any observations.
        scrambled(model.policy, seed)
        observations, actions = rollout(model, env, 12)
        if np.unique(actions, return_counts=True)[1].max() < 0.8 * actions.size:
            break
    else:
        pytest.fail("The model's actions hardly vary.")
    update_statistics(env, True)
    policy = as_policy(game, model, deterministic=True)
    assert replayed(policy, observations) == pytest.approx(actions, abs=ROUNDING)
    assert (policy.predict(observations[0])[1] is not None) == remembers


@pytest.mark.slow
@pytest.mark.parametrize(("game", "name", "build", "remembers"), CROSS)
def test_a_model_acts_as_in_its_own_environment(game, name, build, remembers):
    env = build(game)
    model = model_of(name, env)
    assert_acts_as_in_training(game, model, env, remembers or name == "RecurrentPPO")


def informed(game):
    return NPlayerEnv(game, 3, observe_mean_field=True)


def keyed(env):
    return w.TransformObservation(env, lambda x: {"x": x}, Dict(x=env.observation_space))


RARER = {
    "parallel": (FINITE, lambda g: self_play(NPlayerEnv(g, 3)), False),
    "informed": (FINITE, lambda g: self_play(informed(g)), False),
    "informed on a Box": (
        STEERING,
        lambda g: warmed(v.VecNormalize(agents.SharedPolicyVecEnv(informed(g)))),
        False,
    ),
    "SuperSuit on players": (
        STEERING,
        lambda g: self_play(
            clip_actions_v0(normalize_obs_v0(black_death_v3(NPlayerEnv(g, 3)), -1, 1))
        ),
        False,
    ),
    "SuperSuit's frames": (FINITE, lambda g: self_play(frame_stack_v2(informed(g), 2)), True),
    "Discrete frames": (FINITE, lambda g: vec(g, lambda env: frame_stack_v1(env, 2)), True),
    "delay": (STEERING, lambda g: vec(g, lambda env: w.DelayObservation(env, 2)), True),
    "maximum": (STEERING, lambda g: vec(g, lambda env: max_observation_v0(env, 2)), True),
    "bins": (STEERING, lambda g: vec(g, lambda env: w.DiscretizeObservation(env, 4)), False),
    "menu": (STEERING, lambda g: vec(g, Waves, lambda env: w.DiscretizeAction(env, 5)), False),
    "MultiDiscrete menu": (
        STEERING,
        lambda g: vec(g, Waves, lambda env: w.DiscretizeAction(env, 5, multidiscrete=True)),
        False,
    ),
    "relabelled": (
        FINITE,
        lambda g: vec(g, lambda env: w.TransformObservation(env, lambda x: 4 - x, None)),
        False,
    ),
    "scores": (
        FINITE,
        lambda g: vec(g, lambda env: w.TransformAction(env, np.argmax, Box(-1, 1, (3,)))),
        False,
    ),
    "dict": (STEERING, lambda g: v.VecExtractDictObs(vec(g, keyed), "x"), False),
}


@pytest.mark.parametrize(("game", "build", "remembers"), RARER.values(), ids=RARER)
def test_so_it_does_in_rarer_stacks(game, build, remembers, request):
    if request.node.name.endswith(("bins]", "menu]")) and not hasattr(w, "DiscretizeAction"):
        pytest.skip("Gymnasium 1.2.0 has no wrappers that discretize.")
    env = build(game)
    assert_acts_as_in_training(game, model_of("PPO", env), env, remembers)


LAYERS = (unit_actions, turned, Waves, Monitor, flatten_v0, w.NormalizeObservation)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.permutations(LAYERS))
def test_wrappers_stack_in_any_order(layers):
    env = warmed(vec(STEERING, *layers, copies=1))
    assert_acts_as_in_training(STEERING, model_of("A2C", env), env)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "name", "stacks", "stack"),
    [
        (FINITE, "PPO", ON_FINITE_STATES, "two frames"),
        (FINITE, "RecurrentPPO", ON_FINITE_STATES, "one_hot"),
        (STEERING, "PPO", ON_BOX_ACTIONS, "RescaleAction"),
        (STEERING, "SAC", ON_A_BOX, "normalise, then stack"),
    ],
)
@pytest.mark.long
def test_a_simulation_of_the_law_costs_what_the_models_own_draws_do(game, name, stacks, stack):
    env, steps = stacks[stack][0](game), 4
    model = model_of(name, env)
    policy = as_policy(game, model, deterministic=False)
    update_statistics(env, False)
    env.seed(0)
    weights = game.discount ** np.arange(steps)
    costs = np.ravel([-weights @ [*acts(model, env, steps, False)] for _ in range(300)])
    run = simulate(game, policy, 1500, steps=steps, seed=0)
    error = np.hypot(costs.std() / np.sqrt(len(costs)), run.cost_error)
    assert abs(run.cost - costs.mean()) < 3 * error < 0.1 * run.cost


def test_a_gymnasium_vector_environment_is_replayed_too():
    env = gymnasium.make_vec("mfg/MeanField-v0", 4, game=STEERING)
    env = w.vector.RescaleAction(w.vector.NormalizeObservation(env), F(-1), F(1))
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(30):
        env.step(env.action_space.sample())

    def act(x):
        return np.tanh(x[:, :1] - x[:, 1:])

    policy = as_policy(STEERING, act, env=env)
    states = np.float32([[0, -1], [2, 0.5]])
    statistics = env.env.obs_rms
    expected = 0.75 + 1.25 * act((states - statistics.mean) / np.sqrt(statistics.var))
    assert policy.predict(states)[0] == pytest.approx(expected, abs=ROUNDING)


def test_the_turn_by_turn_form_is_replayed_too():
    env = normalize_obs_v0(NPlayerEnv(STEERING, 2).aec())
    policy = as_policy(STEERING, lambda x: x[:, :1] * x[:, 1:], env=env)
    assert policy.predict([0.5, -1.0])[0] == pytest.approx([0.25])


def test_a_model_that_is_told_its_name_is_a_policy_for_each_player():
    env = self_play(agent_indicator_v0(NPlayerEnv(STEERING, 2)))
    model = model_of("PPO", env)
    with pytest.raises(ValueError, match=r"treats the players differently.*dict.fromkeys"):
        as_policy(STEERING, model)
    policies = as_policy(STEERING, dict.fromkeys(["player_0", "player_1"], model))
    observations, actions = rollout(model, env)
    for column, policy in enumerate(policies.values()):
        found = replayed(policy, observations[:, column])
        assert found == pytest.approx(actions[:, column], abs=ROUNDING)


class Noisy(gymnasium.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def action(self, action):
        return self.action_space.low if self.rng.random() < 0.01 else action


class WithReward(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + F(reward), reward, *rest


class Centred(gymnasium.ObservationWrapper):
    def observation(self, x):
        return np.float32(x - self.unwrapped.mean_field.mean())


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (
            lambda env: w.TimeAwareObservation(w.TimeLimit(env, 50)),
            "TimeAwareObservation cannot be replayed.*time",
        ),
        (lambda env: w.StickyAction(env, 0.2), "StickyAction cannot be replayed.*random"),
        (lambda env: sticky_actions_v0(env, 0.2), "shared_wrapper_gym cannot be replayed"),
        (lambda env: frame_skip_v0(env, 2), "frame_skip_gym cannot.*several steps"),
        (lambda env: w.MaxAndSkipObservation(env, 2), "MaxAndSkipObservation cannot"),
        (Centred, "Centred cannot be replayed.*the crowd.*observation='informed'"),
        (TimeFeatureWrapper, "TimeFeatureWrapper altered that space"),
        (Noisy, "Noisy cannot be replayed.*random"),
        (WithReward, "WithReward cannot be replayed"),
    ],
)
def test_a_wrapper_that_cannot_be_replayed_is_refused_by_name(wrap, message):
    with pytest.raises(ValueError, match=message):
        as_policy(STEERING, model_of("A2C", vec(STEERING, wrap)))


def test_a_wrapper_that_peeks_at_the_crowd_is_refused_and_the_crowd_stays():
    players = NPlayerEnv(FINITE, 3)
    players.reset(seed=0)
    before = players.state()
    env = observation_lambda_v0(players, lambda *_: F(players.state()), lambda _: Box(0, 1, (5,)))
    with pytest.raises(ValueError, match=r"cannot be replayed.*the crowd"):
        as_policy(FINITE, lambda x: x.argmax(axis=1) % 3, env=env)
    assert (players.state() == before).all()


def test_action_spaces_whose_law_cannot_be_read_are_refused():
    bits = w.TransformAction(MeanFieldEnv(FINITE), lambda a: int(a.sum()), MultiBinary(2))
    with pytest.raises(ValueError, match=r"MultiBinary\(2\) cannot be read"):
        as_policy(FINITE, model_of("A2C", bits))
    shifted = w.TransformAction(MeanFieldEnv(FINITE), lambda a: a % 3, Discrete(3, start=1))
    with pytest.raises(ValueError, match="do not start at 0"):
        as_policy(FINITE, lambda x: np.eye(3)[x % 3], env=shifted)


def test_copies_that_differ_are_refused_or_noted():
    makers = [lambda: MeanFieldEnv(STEERING), lambda: turned(MeanFieldEnv(STEERING))]
    with pytest.raises(ValueError, match="different wrappers"):
        as_policy(STEERING, model_of("A2C", v.DummyVecEnv(makers)))
    model = model_of("A2C", warmed(vec(STEERING, w.NormalizeObservation)))
    assert "its own statistics" in " ".join(simulate(STEERING, model, 2, steps=1, seed=0).notes)


def test_an_environment_that_is_not_ours_is_named_in_the_notes():
    class Mine(MeanFieldEnv):
        pass

    model = model_of("A2C", Mine(FINITE))
    assert "Mine" in " ".join(agents.exploitability(FINITE, model).notes)


def test_an_environment_of_another_library_is_refused_with_its_transforms():
    class Transformed:
        observation_space, action_space = FINITE.state_space, FINITE.action_space
        reset = step = print

    with pytest.raises(TypeError, match=r"got a Transformed.*apply its transforms in a function"):
        as_policy(FINITE, lambda x: x % 3, env=Transformed())


def test_the_users_objects_are_left_as_they_were():
    env = warmed(v.VecFrameStack(v.VecNormalize(vec(STEERING, Waves, w.NormalizeObservation)), 2))
    model = model_of("PPO", env)
    model.policy.set_training_mode(True)

    def everything():
        weights = [one.tolist() for one in model.policy.state_dict().values()]
        parts = env.stacked_obs.stacked_obs, env.venv.obs_rms, env.venv.training, env.venv.venv.envs
        generators = torch.get_rng_state().tolist(), pickle.dumps(np.random.get_state())  # noqa: NPY002
        return weights, model.policy.training, cloudpickle.dumps(parts), generators

    before = everything()
    simulate(STEERING, as_policy(STEERING, model, deterministic=False), 5, steps=3, seed=0)
    assert everything() == before


def test_further_training_does_not_change_a_policy():
    model = model_of("A2C", warmed(v.VecNormalize(vec(STEERING))), learning_rate=0.1)
    policy, states = as_policy(STEERING, model), np.float32([[0, -1], [1, 0], [2, 0.5]])
    before = policy.predict(states)[0]
    model.learn(40)
    assert (policy.predict(states)[0] == before).all()
    assert (as_policy(STEERING, model).predict(states)[0] != before).any()


@pytest.mark.parametrize("remake", [v.VecNormalize, None])
def test_statistics_that_have_seen_next_to_nothing_are_refused(remake):
    def make():
        return remake(vec(STEERING)) if remake else vec(STEERING, w.NormalizeObservation)

    model, fresh = model_of("A2C", make(), steps=60), make()
    fresh.reset()
    with pytest.raises(ValueError, match=r"Normalize\w* has seen [12] observation"):
        as_policy(STEERING, model, env=fresh)


def test_so_they_are_for_a_function():
    with pytest.raises(ValueError, match="NormalizeObservation has seen 0 observation"):
        as_policy(STEERING, lambda x: x[:, 0], env=w.NormalizeObservation(MeanFieldEnv(STEERING)))


def in_workers(game, wrap, folder):
    options = {"vec_env_cls": v.SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    return make_vec_env(lambda: MeanFieldEnv(game), 2, 0, 0, str(folder), wrap, **options)


@pytest.mark.processes
def test_wrappers_in_other_processes_are_fetched(tmp_path):
    def wrap(env):
        return turned(unit_actions(Waves(env)))

    env = in_workers(STEERING, wrap, tmp_path)
    try:
        model = model_of("PPO", env)
        policy = as_policy(STEERING, model)
        assert len([*acts(model, env, 2)]) == 2
    finally:
        env.close()
    observations, actions = rollout(model, vec(STEERING, wrap))
    assert replayed(policy, observations) == pytest.approx(actions, abs=ROUNDING)
    with pytest.raises(ValueError, match=r"action space is Box.*env=training_env"):
        as_policy(STEERING, model)  # The workers are gone, and only their spaces are left.


@pytest.mark.processes
def test_so_are_their_masks(tmp_path):
    allowed = np.array([True, False, True])
    env = in_workers(FINITE, lambda env: ActionMasker(env, lambda _: allowed), tmp_path)
    try:
        table = np.asarray(as_policy(FINITE, model_of("MaskablePPO", env)))
    finally:
        env.close()
    assert ((table > 0) == allowed).all()


@pytest.mark.processes
def test_so_are_the_statistics_in_gymnasiums_workers():
    def make():
        return w.NormalizeObservation(w.RecordEpisodeStatistics(MeanFieldEnv(STEERING)))

    env = gymnasium.vector.AsyncVectorEnv([make], context="fork")
    try:
        env.reset(seed=0)
        for _ in range(20):
            env.step(np.float32([[1]]))
        policy = as_policy(STEERING, lambda x: np.tanh(x[:, 0]) ** 2, env=env)
        statistics = env.get_attr("obs_rms")[0]
    finally:
        env.close()
    expected = np.tanh((2 - statistics.mean[0]) / np.sqrt(statistics.var[0])) ** 2
    assert policy.predict([2.0, 0.0])[0] == pytest.approx([expected], abs=ROUNDING)


@pytest.mark.processes
def test_a_wrapper_that_cannot_leave_its_process_is_refused_and_the_worker_lives_on(tmp_path):
    def wrap(env):
        wrapper = Waves(env)
        wrapper.ticket = (step for step in range(3))
        return wrapper

    env = in_workers(STEERING, wrap, tmp_path)
    try:
        with pytest.raises(ValueError, match=r"Waves.*generator.*env=make_env\(\)"):
            as_policy(STEERING, model_of("A2C", env))
        assert env.reset().shape == (2, 4)
    finally:
        env.close()
