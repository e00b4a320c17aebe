"""Learners on games with a horizon."""

import numpy as np
import pytest

import agents
from mfg_env import NPlayerEnv

from horizons import Tables


@pytest.mark.parametrize("kind", [{"actions": True}, {"discount": 0.7}])
def test_learners_near_the_equilibrium_and_its_q(kind):
    tables = Tables(2, **kind)
    learned = agents.learn(tables.game, steps=400_000)
    left = tables.exploitability(np.asarray(learned.policy))
    assert left == pytest.approx(learned.exploitability, abs=1e-12)
    assert left < 0.05 * tables.exploitability(np.full((3, 3, 2), 0.5))
    fitted = agents.learn(tables.game, method="fitted_q", steps=200_000, rounds=100)
    np.testing.assert_allclose(fitted.q, agents.solve(tables.game).q, atol=0.1)


@pytest.mark.slow
@pytest.mark.long
def test_ppo_learns_a_policy_for_each_step():
    tables = Tables(2)
    learned = agents.learn(tables.game, method="ppo", steps=60_000, rounds=6)
    assert learned.exploitability < 0.2 * tables.exploitability(np.full((3, 3, 2), 0.5))


def test_self_play_does_not_bootstrap_at_the_horizon():
    envs = agents.SharedPolicyVecEnv(NPlayerEnv(Tables(0, steps=1).game, 2))
    envs.reset()
    observations, _, dones, infos = envs.step(np.array([0, 1]))
    assert dones.all() and not infos[0]["TimeLimit.truncated"]
    assert (infos[0]["terminal_observation"]["time"], observations["time"][0]) == (1, 0)
