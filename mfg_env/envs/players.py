"""The N-player game as a PettingZoo environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Space
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from mfg_env.basics.checks import Array, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.spaces.domains import Domain
from mfg_env.definition.spaces.measures import Measure, MeasureLike
from mfg_env.envs import base
from mfg_env.envs.display import METADATA, Display
from mfg_env.envs.render import render
from mfg_env.players.population import Population
from mfg_env.policies.observations import observer_of
from mfg_env.policies.profiles import player_name

_ByPlayer = dict[str, Any]

#: The memory that the dicts of one step take for each player.
_BYTES_A_PLAYER = 1000.0
#: The further memory for each player and each entry of an encoded state, if players see vectors.
_BYTES_AN_ENTRY = 24


class NPlayerEnv(ParallelEnv):  # type: ignore[misc]
    """``n_players`` who interact through their empirical measure e_t, which counts them all.

    Observation: the player's state. With ``observe_mean_field`` it is one float32 vector: the
    one-hot state and e_t, or for Box states the state and e_t's means and variances.
    Reward: minus the cost. All pay and move under the same e_t, which is then updated.

    Start: independent draws from ``initial``, by default the game's own initial law.
    ``reset(options={"states": [...]})`` places the players instead.

    End: never terminated; all are truncated after ``max_cycles`` steps, unless that is None or −1.

    With a horizon: all observe the "time" too, and terminate after T steps. Under common noise
    each episode draws its shocks, and all observe the present "shock".
    Forbidden actions: as in ``MeanFieldEnv``, at the current e_t.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        n_players: N. The players are named player_0, player_1, and so on.
        initial: A ``Measure`` or weights (S,).
        observe_mean_field: Whether players see e_t too.
        max_cycles: The length of an episode.
        render_mode: "ansi", "rgb_array", either with "_list", "human" (printed text) or None.
        observation: "state", or "one_hot" for a float32 vector (S,).

    >>> from mfg_env import make_game
    >>> env = NPlayerEnv(make_game("left_right"), 2, initial=[1.0, 0.0])
    >>> _ = env.reset(seed=0)
    >>> env.step({"player_0": 0, "player_1": 1})[1], env.state()
    ({'player_0': -1.0, 'player_1': -1.0}, array([0.5, 0.5]))
    """

    metadata = METADATA | {"name": "mfg_n_player_v0", "is_parallelizable": True}

    def __init__(
        self,
        game: Game,
        n_players: int,
        *,
        initial: MeasureLike | None = None,
        observe_mean_field: bool = False,
        max_cycles: int | None = base.EPISODE_STEPS,
        render_mode: str | None = None,
        observation: str = "state",
    ) -> None:
        self.game = game
        self._graph = graph_of(game)
        self._rules = rules_of(game)
        self._rules.coupling.require_players()
        n = whole_number("n_players", n_players)
        states = self._rules.states
        self._observer = base.own_state_observer(self._graph.observed_states, observation)
        if observe_mean_field:
            self._observer = observer_of(self._graph.observed_states, "informed")
        entries = 0 if self._observer.name == "state" else self._observer.shown.encoded_size
        require_memory(
            n * (_BYTES_A_PLAYER + _BYTES_AN_ENTRY * entries),
            f"An environment with n_players={n:,}",
            "Use fewer players, or simulate(), which keeps no dicts.",
        )
        self.max_cycles = base.checked_limit("max_cycles", max_cycles, game.horizon)
        self.render_mode = render_mode
        self._display = Display(render_mode)
        self.possible_agents = [player_name(i) for i in range(n)]
        self.agents: list[str] = []
        self.state_space = states.snapshot_space(n)
        self._initial = game.initial if initial is None else self._graph.start(initial)
        self._spaces: dict[tuple[str, str], Space[Any]] = {}
        #: False for each player's name. Copying this dict is faster than building a new one.
        self._all_false = dict.fromkeys(self.possible_agents, False)
        self._generator: np.random.Generator | None = None
        self._seeded = False
        self._current_population: Population | None = None
        self._steps = 0

    def observation_space(self, agent: str) -> Space[Any]:
        """The space of one player's observations.

        Args:
            agent: The player's name.

        >>> from mfg_env import make_game
        >>> NPlayerEnv(make_game("malware"), 2).observation_space("player_0")
        Discrete(10)
        """
        return self._space("observation", agent, self._observer.domain)

    def action_space(self, agent: str) -> Space[Any]:
        """The space of one player's actions.

        Args:
            agent: The player's name.

        >>> from mfg_env import make_game
        >>> NPlayerEnv(make_game("malware"), 2).action_space("player_0")
        Discrete(2)
        """
        return self._space("action", agent, self._rules.actions)

    def _space(self, kind: str, agent: str, domain: Domain) -> Space[Any]:
        """A player's own "observation" or "action" space, which is made on first use and kept."""
        if (kind, agent) not in self._spaces:
            if agent not in self._all_false:
                raise ValueError(
                    f"Unknown player {agent!r}; they are player_0 to {self.possible_agents[-1]}."
                )
            self._spaces[kind, agent] = domain.fresh_space()
        return self._spaces[kind, agent]

    def __getstate__(self) -> dict[str, Any]:
        return base.state_to_copy(self, "_generator", self._seeded)

    @property
    def _rng(self) -> np.random.Generator:
        if self._generator is None:
            self._generator = np.random.default_rng()
        return self._generator

    @property
    def _population(self) -> Population:
        if self._current_population is None:
            raise gymnasium.error.ResetNeeded("Call reset first.")
        return self._current_population

    @property
    def mean_field(self) -> Measure:
        """The current e_t."""
        return self._population.mean_field

    def state(self) -> Array:
        """e_t as an array: the share of each state (S,), or all players' states (N, d).

        >>> from mfg_env import make_game
        >>> env = NPlayerEnv(make_game("left_right"), 4)
        >>> _ = env.reset(options={"states": [0, 1, 1, 1]})
        >>> env.state()
        array([0.25, 0.75])
        """
        return np.array(self._population.snapshot())

    def action_masks(self) -> Array:
        """Which Discrete actions each player may take now, (N, A).

        >>> from mfg_env import make_game
        >>> env = NPlayerEnv(make_game("four_rooms"), 1)
        >>> _ = env.reset(options={"states": [0]})
        >>> env.action_masks()
        array([[ True, False,  True, False,  True]])
        """
        return self._population.frozen.masks_at(self._population.states)

    def aec(self) -> Any:
        """This environment in PettingZoo's turn-by-turn (AEC) form.

        >>> from mfg_env import make_game
        >>> env = NPlayerEnv(make_game("left_right"), 2).aec()
        >>> env.reset()
        >>> env.agent_selection
        'player_0'
        """
        return parallel_to_aec(self)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_ByPlayer, _ByPlayer]:
        """Start an episode; return each player's observation and info.

        Args:
            seed: Restarts the environment's generator.
            options: May hold the "states" to start at, (N,) or (N, d).

        >>> from mfg_env import make_game
        >>> NPlayerEnv(make_game("left_right"), 1).reset(options={"states": [1]})
        ({'player_0': np.int64(1)}, {'player_0': {}})
        """
        if seed is not None:
            self._generator = np.random.default_rng(seed)
            self._seeded = True
        n = len(self.possible_agents)
        if options and "states" in options:  # PettingZoo's API requires ignoring other keys.
            states = self._rules.states.members("state", options["states"], n).copy()
            self._graph.require_viable(states, "states")
        else:
            states = self._rules.states.population(self._initial, n, self._rng)
        self._current_population = Population(self.game, states, self._graph.episode(self._rng))
        self._steps = 0
        self.agents = self.possible_agents.copy()
        self._display = self._display.shown(self._draw, first=True)
        return self._by_player(self._observations()), self._infos(None)

    def step(self, actions: _ByPlayer) -> tuple[_ByPlayer, ...]:
        """All pay and move; return observations, rewards, terminations, truncations and infos.

        Args:
            actions: For each player's name a whole number, or an array (m,) in a Box.

        >>> from mfg_env import make_game
        >>> env = NPlayerEnv(make_game("left_right"), 1, initial=[0, 1])
        >>> _ = env.reset()
        >>> env.step({"player_0": 0})[:2]
        ({'player_0': np.int64(0)}, {'player_0': -2.0})
        """
        if not self.agents:
            raise gymnasium.error.ResetNeeded("No episode is running: call reset before step.")
        move = self._population.step(self._checked(actions), self._rng)
        self._steps += 1
        self._display = self._display.shown(self._draw, first=False)
        terminations = self._all_false.copy()
        truncations = self._all_false.copy()
        if self._graph.is_terminal(self._population.stage):
            terminations = dict.fromkeys(self.possible_agents, True)
            self.agents = []
        if self.max_cycles is not None and self._steps >= self.max_cycles:
            truncations = dict.fromkeys(self.possible_agents, True)
            self.agents = []
        return (
            self._by_player(self._observations()),
            self._by_player((-move.costs).tolist()),
            terminations,
            truncations,
            self._infos(move.replaced),
        )

    def _checked(self, actions: _ByPlayer) -> Array:
        """The players' actions as one checked array, in the order of ``possible_agents``."""
        players = self.possible_agents
        domain = self._rules.actions
        if list(actions) == players:
            values: Any = list(actions.values())
        elif actions.keys() == self._all_false.keys():
            values = [actions[player] for player in players]
        else:
            mismatch = sorted(actions.keys() ^ self._all_false.keys(), key=str)[0]
            problem = "is not a player" if mismatch in actions else "has no action"
            raise ValueError(f"step needs one action for each player, and {mismatch!r} {problem}.")
        try:
            return domain.members("action", domain.pack(values), len(players))
        except (TypeError, ValueError, OverflowError):
            pass  # Check the actions one at a time instead, so that the error names the player.
        return np.array([domain.member(f"The action of {name}", actions[name]) for name in players])

    def _by_player(self, values: Any) -> _ByPlayer:
        """A dict from each player's name to its entry of ``values``."""
        result: _ByPlayer = self._all_false.copy()  # A copy has the right size from the start.
        result.update(zip(self.possible_agents, values, strict=True))
        return result

    def _observations(self) -> Any:
        summary = self._population.summary() if self._observer.informed else None
        return self._observer.per_player(self._population.observed(), summary)

    def _infos(self, replaced: Array | None) -> _ByPlayer:
        """Each player's info: its action mask or bounds, and whether its action was replaced."""
        population = self._population
        players = self.possible_agents
        allowed = population.frozen.allowed
        if allowed is None and not self._rules.bounded:
            return {player: {} for player in players}
        flags = [False] * len(players) if replaced is None else replaced.tolist()
        if allowed is None:
            lows, highs = population.frozen.shown_bounds(population.states)
            rows = zip(lows, highs, flags, strict=True)
            return self._by_player([base.bounds_info(low, high, flag) for low, high, flag in rows])
        masks = allowed.take(population.states, axis=0).view(np.int8)
        return {
            player: {"action_mask": mask, "action_replaced": flag}
            for player, mask, flag in zip(players, masks, flags, strict=True)
        }

    def render(self) -> Any:
        """e_t as text or as an image (256, 256, 3), or a list of them.

        >>> from mfg_env import make_game
        >>> env = NPlayerEnv(make_game("left_right"), 2, render_mode="rgb_array")
        >>> _ = env.reset()
        >>> env.render().shape
        (256, 256, 3)
        """
        frame, self._display = self._display.rendered(self._draw)
        return frame

    def _draw(self, mode: str) -> str | Array:
        return render(mode, self._rules.states, self.mean_field, None)
