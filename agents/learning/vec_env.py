"""Stable-Baselines3 vector environments. Importing this module loads torch."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Space

from mfg_env.definition.checks import Array, missing_extra
from mfg_env.envs.players import NPlayerEnv
from mfg_env.policies.batches import members, stacked

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise missing_extra("Stable-Baselines3", "deep") from error


class LockstepVecEnv(VecEnv):
    """Copies that are truncated together and never terminate."""

    render_mode: str | None = None

    def __init__(self, n: int, observed: Space[Any], actions: Space[Any], subject: object) -> None:
        self._subject, self._actions = subject, np.empty(0)
        super().__init__(n, observed, actions)

    @abstractmethod
    def _move(self, actions: Array) -> tuple[Array, Array, bool, list[dict[str, Any]]]:
        """Observations, rewards, whether the episode is over, and infos."""

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observations, rewards, over, infos = self._move(self._actions)
        for info in infos:
            info["TimeLimit.truncated"] = over
        if over:
            for info, last in zip(infos, members(observations), strict=True):
                info["terminal_observation"] = last
        following = self.reset() if over else observations
        return following, rewards.astype(np.float32), np.full(self.num_envs, over), infos

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._subject, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._subject, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **keys: Any
    ) -> list[Any]:
        result = getattr(self._subject, method_name)(*args, **keys)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class SharedPolicyVecEnv(LockstepVecEnv):
    """An ``NPlayerEnv`` as a Stable-Baselines3 ``VecEnv`` with one copy a player, for self-play.

    At the time limit it sets ``TimeLimit.truncated`` and ``terminal_observation``, so algorithms
    bootstrap. ``seed`` takes effect at the next reset. Attributes and methods are the one
    environment's.

    Args:
        env: The N-player environment. Observations, actions and rewards have a first axis of N.

    >>> from mfg_env import make_game
    >>> envs = SharedPolicyVecEnv(NPlayerEnv(make_game("left_right"), 3, initial=[1, 0]))
    >>> envs.reset(), envs.step(np.array([0, 1, 1]))[1]
    (array([0, 0, 0]), array([-1., -1., -1.], dtype=float32))
    """

    def __init__(self, env: NPlayerEnv) -> None:
        if not isinstance(env, NPlayerEnv):
            raise TypeError(
                f"env must be an NPlayerEnv, such as NPlayerEnv(game, 100); got {env!r}."
            )
        self._env, self._players = env, env.possible_agents
        spaces = env.observation_space(self._players[0]), env.action_space(self._players[0])
        super().__init__(len(self._players), *spaces, env)

    def reset(self) -> Any:
        observations, infos = self._env.reset(self._seeds[0], self._options[0])
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = list(infos.values())
        return stacked(list(observations.values()))

    def _move(self, actions: Array) -> tuple[Array, Array, bool, list[dict[str, Any]]]:
        seen, rewards, _, _, infos = self._env.step(dict(zip(self._players, actions, strict=True)))
        over = not self._env.agents
        return stacked([*seen.values()]), np.array([*rewards.values()]), over, [*infos.values()]

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **keys: Any
    ) -> list[Any]:
        if method_name == "action_masks":  # Each copy is one player.
            return list(self._env.action_masks()[list(self._get_indices(indices))])
        return super().env_method(method_name, *args, indices=indices, **keys)

    def get_images(self) -> Sequence[Array | None]:
        return [self._env.render() if self.render_mode == "rgb_array" else None]
