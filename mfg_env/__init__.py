"""Stationary mean-field games: their definition, their environments and their simulation.

The names in ``__all__`` are the public API. Submodules are not part of it.
"""

from mfg_env.assumptions import Assumptions
from mfg_env.catalogue import list_games, make_game
from mfg_env.continuous import ContinuousGame
from mfg_env.envs.players import NPlayerEnv
from mfg_env.envs.registration import register_environments as _register_environments
from mfg_env.envs.single import MeanFieldEnv
from mfg_env.finite import FiniteGame
from mfg_env.game import Game
from mfg_env.measures import Measure
from mfg_env.policies import Policy
from mfg_env.simulation import Run, simulate

__all__ = [
    "Assumptions",
    "ContinuousGame",
    "FiniteGame",
    "Game",
    "MeanFieldEnv",
    "Measure",
    "NPlayerEnv",
    "Policy",
    "Run",
    "list_games",
    "make_game",
    "simulate",
]

_register_environments()
