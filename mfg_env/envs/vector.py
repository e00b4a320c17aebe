"""Many independent players against one fixed mean field, as a Gymnasium vector environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mfg_env.basics.checks import Array, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.definition.game.base import Game
from mfg_env.definition.rules.base import Move
from mfg_env.definition.spaces.measures import MeasureLike
from mfg_env.envs import base
from mfg_env.envs.display import METADATA, Display
from mfg_env.envs.frozen import FrozenField
from mfg_env.envs.render import render

#: The memory that one step needs for each copy of the environment.
_BYTES_A_COPY = 128.0


class MeanFieldVectorEnv(FrozenField, VectorEnv[Any, Any, Any]):
    """``num_envs`` copies of ``MeanFieldEnv`` in one array; ``gymnasium.make_vec`` builds it.

    The copies end together, and the step after that resets them.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        game: Game,
        mean_field: MeasureLike | None = None,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = base.EPISODE_STEPS,
        render_mode: str | None = None,
        observation: str = "state",
        observe_mean_field: bool = False,
    ) -> None:
        self._hold(game, mean_field, observation, observe_mean_field)
        self.num_envs = whole_number("num_envs", num_envs)
        require_memory(
            _BYTES_A_COPY * num_envs, f"num_envs={num_envs:,}", "Use fewer environments."
        )
        self.single_observation_space = self._observer.domain.fresh_space()
        self.single_action_space = self._rules.actions.fresh_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self._display = Display(render_mode)
        self._limit = base.checked_limit("max_episode_steps", max_episode_steps, game.horizon)
        self._states: Array = np.empty(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._states = self._begin(self.num_envs, seed, options, self.np_random)
        self._display = self._display.shown(self._draw, first=True)
        return self._observer.typed(*self._seen(self._states)), self._info(None)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not len(self._states):
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        n = self.num_envs
        if self._is_terminated or self._steps == self._limit:
            observations, info = self.reset()
            return observations, np.zeros(n), np.zeros(n, bool), np.zeros(n, bool), info
        checked = self._rules.actions.members("action", actions, n)
        move = self._moved(checked)
        self._states = move.states
        self._steps += 1
        costs = move.costs + self._terminal_costs(move.states)
        self._display = self._display.shown(self._draw, first=False)
        return (
            self._observer.typed(*self._seen(move.states)),
            -costs,
            np.full(n, self._is_terminated),
            np.full(n, self._steps == self._limit),
            self._info(move.replaced),
        )

    def _moved(self, actions: Array) -> Move:
        """Draw each copy's next stage, enter it, and return the result of the move there."""
        n = self.num_envs
        groups = self._next_groups(n, self.np_random)
        noise = self._rules.noise(n, self.np_random)
        moves = {
            stage: self._frozen_moves[stage].step(self._states[rows], actions[rows], noise[rows])
            for rows, stage in groups
        }
        self._enter(groups)
        if len(groups) == 1:
            return moves[groups[0][1]]

        def replaced(_: Array | slice, stage: int) -> Array:
            flags = moves[stage].replaced
            return np.zeros(len(moves[stage].costs), bool) if flags is None else flags

        return Move(
            self._for_each_copy(lambda _, stage: moves[stage].states),
            self._for_each_copy(lambda _, stage: moves[stage].costs),
            self._for_each_copy(replaced),
        )

    def _info(self, replaced: Array | None) -> dict[str, Any]:
        """The copies' action masks or bounds, and whether their last actions were replaced."""

        def bounds(copies: Array | slice, stage: int) -> Array:
            return np.stack(self._frozen_stages[stage].shown_bounds(self._states[copies]), axis=1)

        n = self.num_envs
        flags = np.zeros(n, bool) if replaced is None else replaced
        info: dict[str, Any] = {}
        if self._rules.bounded:
            low, high = self._for_each_copy(bounds).swapaxes(0, 1)
            info = base.bounds_info(low, high, flags)
        elif any(self._frozen_stages[stage].allowed is not None for _, stage in self._groups):
            info = {"action_mask": self.action_masks().view(np.int8), "action_replaced": flags}
        # In Gymnasium's vector infos, "_key" marks the copies that have an entry for "key".
        return info | {f"_{key}": np.ones(n, bool) for key in info}

    def action_masks(self) -> Array:
        """Which Discrete actions each copy may take now, (num_envs, A)."""
        if not len(self._states):
            raise gymnasium.error.ResetNeeded("Call reset before action_masks.")
        return self._for_each_copy(
            lambda copies, stage: self._frozen_stages[stage].masks_at(self._states[copies])
        )

    def render(self) -> tuple[Any, ...] | None:
        frames, self._display = self._display.rendered(self._draw)
        if isinstance(frames, list):  # Gymnasium wants each copy's list of frames.
            return tuple([frame[copy] for frame in frames] for copy in range(self.num_envs))
        return None if frames is None else tuple(frames)

    def _draw(self, mode: str) -> Any:
        copies = zip(self._laws(self.num_envs), self._states, strict=True)
        frames = tuple(render(mode, self._rules.states, law, x) for law, x in copies)
        return "\n".join(map(str, frames)) if self.render_mode == "human" else frames
