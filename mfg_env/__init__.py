"""Mean-field games: their definition, their environments and their simulation.

The names in ``__all__`` are the public API. Submodules are not part of it.
"""

from mfg_env.catalogue import list_games, make_game
from mfg_env.definition.game.assumptions import Assumptions
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.common_noise import CommonNoise
from mfg_env.definition.game.continuous import ContinuousGame
from mfg_env.definition.game.finite import FiniteGame
from mfg_env.definition.game.joining import join_types
from mfg_env.definition.rules.interactions import Averages, Prices, StateActionLaw
from mfg_env.definition.spaces.measures import Measure
from mfg_env.envs.players import NPlayerEnv
from mfg_env.envs.registration import register
from mfg_env.envs.registration import register_catalogue as _register_catalogue
from mfg_env.envs.single import MeanFieldEnv
from mfg_env.peers.mfglib_games import from_mfglib
from mfg_env.peers.openspiel_games import from_openspiel
from mfg_env.players.run import Run
from mfg_env.players.simulation import simulate
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.reading import as_policy

__all__ = [
    "Assumptions",
    "Averages",
    "CommonNoise",
    "ContinuousGame",
    "FiniteGame",
    "Game",
    "MeanFieldEnv",
    "Measure",
    "NPlayerEnv",
    "Policy",
    "Prices",
    "Run",
    "StateActionLaw",
    "as_policy",
    "from_mfglib",
    "from_openspiel",
    "join_types",
    "list_games",
    "make_game",
    "register",
    "simulate",
]

_register_catalogue()
