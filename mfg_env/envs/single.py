"""One player against a fixed mean field, as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game
from mfg_env.definition.spaces.measures import MeasureLike
from mfg_env.envs import base
from mfg_env.envs.display import METADATA, Display
from mfg_env.envs.frozen import FrozenField
from mfg_env.envs.render import render
from mfg_env.policies.wrappers import workers
from mfg_env.policies.wrappers.stack import take_apart


class MeanFieldEnv(FrozenField, gymnasium.Env[Any, Any]):
    """The decision problem of one player when the population stays at ``mean_field``.

    Observation: the player's state. Reward: minus the cost.

    Start: a draw from μ. ``reset(options={"state": x})`` starts at x instead, and
    ``reset(options={"mean_field": mu})`` or ``set_mean_field(mu)`` changes μ between episodes.

    End: never terminated; truncated after ``max_episode_steps``, unless that is None or −1.
    Under ``gymnasium.make`` the default gives way to the limit of the registration.

    With a horizon: μ is a flow, a dict observation has the "time" too, and the episode terminates
    after T steps. The last reward includes the terminal cost. Under common noise each episode draws
    its shocks, μ follows them, and the observation has the present "shock".
    Forbidden actions: played as the state's allowed action of highest cost. Where a game forbids
    any, ``info["action_mask"]`` marks the actions allowed next, and ``info["action_replaced"]``
    says whether the last one was replaced. A Box action beyond the game's ``action_bounds`` is
    played as the nearest within them, and ``info`` has "action_low" and "action_high" in place
    of a mask.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        mean_field: A ``Measure`` or weights (S,); by default the game's initial law.
        max_episode_steps: The length of an episode.
        render_mode: "ansi", "rgb_array", either with "_list", "human" (printed text) or None.
        observation: "state", or "one_hot" for a float32 vector: (S,), or named parts side by side.
        observe_mean_field: Whether the observation is one vector that also has the present μ, as in
            ``NPlayerEnv``.

    >>> from mfg_env import make_game
    >>> env = MeanFieldEnv(make_game("left_right"), [1.0, 0.0])
    >>> _ = env.reset(seed=0)
    >>> env.step(1)
    (np.int64(1), -1.0, False, False, {})
    """

    metadata = METADATA

    def __init__(
        self,
        game: Game,
        mean_field: MeasureLike | None = None,
        *,
        max_episode_steps: int | None = base.EPISODE_STEPS,
        render_mode: str | None = None,
        observation: str = "state",
        observe_mean_field: bool = False,
    ) -> None:
        self._hold(game, mean_field, observation, observe_mean_field)
        self.observation_space = self._observer.domain.fresh_space()
        self.action_space = self._rules.actions.fresh_space()
        self.render_mode = render_mode
        self._display = Display(render_mode)
        #: Whether a step needs no change of stage, no encoding of the state and no drawing.
        self._has_fast_step = (
            self._observer.name == "state" and len(self._graph) == 1 and not self._display.follows
        )
        self._limit = base.checked_limit("max_episode_steps", max_episode_steps, game.horizon)
        is_default = isinstance(self._limit, base.DefaultLimit)
        #: Whether the default limit is to be dropped, as ``gymnasium.make`` applies its own.
        self._defers_to_make = is_default and base.make_was_given_a_limit()
        self._state: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode; return the first observation and the info.

        Args:
            seed: Restarts the environment's generator.
            options: May hold a "state" to start at, and a "mean_field" to use from now on.

        >>> from mfg_env import make_game
        >>> MeanFieldEnv(make_game("left_right")).reset(options={"state": 1})
        (np.int64(1), {})
        """
        super().reset(seed=seed)
        states = self._begin(1, seed, options, self.np_random)
        self._state = self._rules.states.member("state", states[0])
        if self.spec is not None and self._defers_to_make:
            self._limit = None  # gymnasium.make has added the limit that was asked for.
        self._display = self._display.shown(self._draw, first=True)
        return self._observer.per_player(*self._seen(states))[0], self._info(False)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Pay and move; return the observation, reward, terminated, truncated and info.

        Args:
            action: A whole number, or an array (m,) in a Box.

        >>> from mfg_env import make_game
        >>> env = MeanFieldEnv(make_game("left_right"), [0, 1], max_episode_steps=1)
        >>> _ = env.reset()
        >>> env.step(0)
        (np.int64(0), -2.0, False, True, {})
        """
        if self._state is None or self._is_terminated:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        action = self._rules.actions.member("action", action)
        frozen = self._frozen
        if not self._has_fast_step:
            groups = self._next_groups(1, self.np_random)
            frozen = self._frozen_moves[groups[0][1]]
        self._state, observation, cost, replaced = frozen.step_one(
            self._state, action, self.np_random
        )
        self._steps += 1
        if not self._has_fast_step:
            states = np.array([self._state])
            self._enter(groups)
            cost += float(np.sum(self._terminal_costs(states)))
            observation = self._observer.per_player(*self._seen(states))[0]
            self._display = self._display.shown(self._draw, first=False)
        truncated = self._limit is not None and self._steps >= self._limit
        return observation, -cost, self._is_terminated, truncated, self._info(replaced)

    def _info(self, replaced: bool) -> dict[str, Any]:
        """The current action mask or bounds, and whether the last action was replaced."""
        allowed = self._frozen.allowed
        if self._rules.bounded:
            low, high = self._frozen.shown_bounds(np.array([self._state]))
            return base.bounds_info(low[0], high[0], replaced)
        if allowed is None:
            return {}
        return {"action_mask": allowed[self._state].astype(np.int8), "action_replaced": replaced}

    def action_masks(self) -> Array:
        """Which Discrete actions are allowed now, (A,), as ``MaskablePPO`` asks for them.

        >>> from mfg_env import make_game
        >>> env = MeanFieldEnv(make_game("four_rooms"))
        >>> _ = env.reset(options={"state": 0})
        >>> env.action_masks()
        array([ True, False,  True, False,  True])
        """
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before action_masks.")
        return np.asarray(self._frozen.masks_at(np.array([self._state]))[0])

    def render(self) -> Any:
        """μ with the player's place marked: text, an image (256, 256, 3), or a list of them.

        >>> from mfg_env import make_game
        >>> MeanFieldEnv(make_game("left_right"), render_mode="rgb_array").render().shape
        (256, 256, 3)
        """
        frame, self._display = self._display.rendered(self._draw)
        return frame

    def _draw(self, mode: str) -> str | Array:
        return render(mode, self._rules.states, self._laws(1)[0], self._state)

    def __pack_wrappers__(self, descriptions: list[str]) -> bytes | str:
        """Pickle this environment with its wrappers, so that ``as_policy`` can replay them.

        It is called in the worker process that holds the environment.
        """
        return workers.packed(lambda: take_apart(workers.outermost(self, descriptions)).rebuilt())
