"""Games of MFGLib and OpenSpiel, against those libraries' own exploitability."""

from types import SimpleNamespace

import numpy as np
import pytest

import agents
from experiments.benchmarks.horizons import openspiel_policy, plain_exploitability
from mfg_env import from_mfglib, from_openspiel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


def environment(name):
    pytest.importorskip("mfglib.alg")
    import torch
    from mfglib.env import Environment

    if name != "own":
        return getattr(Environment, name)()
    odds = torch.rand((6, 2, 3, 2, 2), generator=torch.Generator().manual_seed(0))
    return Environment(
        T=2,
        S=(2, 3),
        A=(2, 2),
        mu0=torch.arange(6.0).reshape(2, 3) / 15,
        r_max=9,
        reward_fn=lambda env, t, law: odds[t] - 3 * law,
        transition_fn=lambda env, t, law: (
            (odds * (t + 9 * law)).softmax(0).reshape(2, 3, 2, 3, 2, 2)
        ),
    )


@pytest.mark.parametrize(
    "name", ["own", "beach_bar", "equilibrium_price", "conservative_treasure_hunting"]
)
def test_mfglib_scores_policies_as_we_do(name):
    peer = environment(name)
    import torch
    from mfglib.scoring import exploitability_score

    game = from_mfglib(peer)
    shape = peer.T + 1, *peer.S, *peer.A
    rows = np.random.default_rng(0).dirichlet(np.ones(peer.n_actions), (peer.T + 1, peer.n_states))
    policy = torch.tensor(rows, dtype=torch.float32).reshape(shape)
    theirs = exploitability_score(peer, policy)
    assert agents.exploitability(game, policy) == pytest.approx(theirs, rel=1e-4)
    solved = torch.tensor(np.asarray(agents.solve(game).policy), dtype=torch.float32)
    assert exploitability_score(peer, solved.reshape(shape)) < 1e-5 * max(theirs, 1)


@pytest.mark.parametrize(
    "name",
    [
        "mfg_crowd_modelling(size=6,horizon=5)",
        "mfg_crowd_modelling_2d(size=3,horizon=3)",
        "mfg_garnet(size=4,horizon=4)",
    ],
)
def test_openspiel_scores_policies_as_we_do(name):
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.mfg.algorithms.nash_conv import NashConv

    peer = pyspiel.load_game(name)
    game = from_openspiel(peer)
    shape = game.horizon, game.n_states
    policy = openspiel_policy(
        peer, np.random.default_rng(0).dirichlet(np.ones(game.n_actions), shape)
    )
    assert agents.exploitability(game, policy) == pytest.approx(NashConv(peer, policy).nash_conv())
    solved = openspiel_policy(peer, np.asarray(agents.solve(game).policy))
    assert NashConv(peer, solved).nash_conv() < 1e-7


def test_any_object_with_mfglib_s_members_serves():
    import torch

    odds = torch.rand((6, 2, 3, 4), generator=torch.Generator().manual_seed(0))
    peer = SimpleNamespace(T=2, S=(2, 3), A=(4,), mu0=torch.arange(6.0).reshape(2, 3) / 15)
    peer.reward = lambda t, law: odds[t] - 3 * law
    policy = np.random.default_rng(0).dirichlet(np.ones(4), (3, 2, 3))
    for pushed in (lambda t, law: t + 9 * law, lambda t, law: t, lambda t, law: 1):
        peer.prob = lambda t, law, by=pushed: (odds * by(t, law)).softmax(0).reshape(2, 3, 2, 3, 4)
        ours = agents.exploitability(from_mfglib(peer), policy)
        assert ours == pytest.approx(plain_exploitability(peer, policy), rel=1e-5)


@pytest.mark.parametrize("adapter", [from_mfglib, from_openspiel])
def test_a_name_is_refused(adapter):
    with pytest.raises(TypeError, match=adapter.__name__):
        adapter("beach_bar")
