"""One tiny game for each combination of states, actions, interaction and time.

Every game is the same story. A player has a level u in [0, 1] and makes an effort v in [0, 1], and
both feed one signal m of the crowd. The methods of ``Case`` give the rules in those three numbers,
so that a test can follow players by hand. Only the public API is used.
"""

from dataclasses import astuple, dataclass
from functools import cached_property
from math import comb

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from scipy import stats

from mfg_env import (
    Averages,
    CommonNoise,
    ContinuousGame,
    FiniteGame,
    Measure,
    Prices,
    StateActionLaw,
)

AXES = {
    "states": ("discrete", "box", "named"),
    "actions": ("discrete", "masked", "box", "bounded", "parts"),
    "interaction": ("law", "state_averages", "action_averages", "state_action_law", "prices"),
    "time": ("discounted", "average", "horizon", "added_horizon"),
    "sizes": ("distinct", "coinciding"),
    "walls": ("clipping", "reflecting"),
}
#: The states S, the actions A, the averages or prices k, and the horizon T.
SIZES = {"distinct": (5, 2, 1, 3), "coinciding": (3, 3, 3, 2)}
DISCOUNTS = {"discounted": 0.5, "average": 1.0, "horizon": 1.0, "added_horizon": 0.8}
#: A Box coordinate is moved by a uniform noise of up to this much.
NOISE = 0.1
#: With named actions, an effort above this needs the high gear.
GEAR_CHANGE = 0.45
#: The chain and the first law of the common noise.
SHOCKS = [[0.6, 0.4], [0.0, 1.0]], [0.7, 0.3]


def with_shock(callback, moves):
    """A callback of the step t, given t plus the shock: the next one for a move, or the present."""
    if moves:
        return lambda *given: callback(*given[:-3], given[-3] + given[-1])
    return lambda *given: callback(*given[:-2], given[-2] + given[-1])


def exists(states, actions, interaction, time, sizes, walls):
    """Whether the library can express this combination."""
    if states == "discrete" and walls == "reflecting":
        return False
    is_finite = states == "discrete" and actions in ("discrete", "masked")
    return is_finite or (actions != "masked" and interaction != "state_action_law")


@dataclass(frozen=True)
class Case:
    states: str
    actions: str
    interaction: str
    time: str
    sizes: str
    walls: str = "clipping"
    #: A horizon in place of the usual one.
    steps: int | None = None

    def __str__(self):
        return "-".join(astuple(self)[: len(AXES)])

    @property
    def n_states(self):
        return SIZES[self.sizes][0]

    @property
    def n_actions(self):
        return SIZES[self.sizes][1]

    @property
    def width(self):
        return SIZES[self.sizes][2]

    @property
    def horizon(self):
        return self.steps or SIZES[self.sizes][3] if "horizon" in self.time else None

    @property
    def discount(self):
        return DISCOUNTS[self.time]

    @property
    def has_discrete_actions(self):
        return self.actions in ("discrete", "masked")

    @property
    def is_finite(self):
        return self.states == "discrete" and self.has_discrete_actions

    @property
    def sees_actions(self):
        return self.interaction in ("action_averages", "state_action_law")

    # From what callbacks get to u, v and m.

    def level(self, x):
        if self.states == "named":
            return (np.reshape(x["place"], -1) + np.reshape(x["mood"], -1)) / 2
        scale = self.n_states - 1 if self.states == "discrete" else 1
        return np.reshape(x, -1).astype(float) / scale

    def effort(self, a):
        if self.actions == "parts":
            return np.reshape(a["effort"], -1).astype(float)
        scale = self.n_actions - 1 if self.has_discrete_actions else 1
        return np.reshape(a, -1).astype(float) / scale

    def clock(self, t):
        """The share of the horizon that has passed, as far as the rules depend on it."""
        return t / self.horizon if self.time == "horizon" else 0.0

    def mean_level(self, law):
        if self.states != "discrete":
            return law.mean().mean()
        return np.asarray(law) @ np.linspace(0, 1, self.n_states)

    def signal(self, seen):
        if self.interaction == "law":
            return self.mean_level(seen)
        if self.interaction == "state_action_law":
            u, v = np.linspace(0, 1, self.n_states), np.linspace(0, 1, self.n_actions)
            return np.sum(seen * (u[:, None] + v) / 2)
        weights = np.arange(1, self.width + 1)
        return seen @ weights / weights.sum()

    # The rules.

    def features(self, u, v, t):
        """What is averaged, (n, k). With prices it is the demand, and the supply is the price."""
        if self.interaction == "prices":
            return 0.2 * (u + v)[:, None] + 0.1 * np.arange(1, self.width + 1) + 0.3 * self.clock(t)
        base = u if self.interaction == "state_averages" else (u + v) / 2
        return (1 - self.clock(t) / 2) * base[:, None] * np.linspace(1, 0.5, self.width)

    def running_cost(self, u, v, m, t):
        return (v - 0.9 + 0.4 * u + 0.3 * self.clock(t)) ** 2 + m * (u + 0.6 * v - 0.3)

    def final_cost(self, u, m):
        return 1 - u + 0.5 * m * u

    def drift(self, u, v, m, t):
        """The mean of the next level."""
        return 0.25 + 0.3 * v + 0.15 * u + 0.1 * self.clock(t) - 0.1 * m

    def allowed(self, x, t):
        """Which Discrete actions n players may take, (n, A)."""
        x = np.reshape(self.level(x) * (self.n_states - 1), (-1, 1)).round()
        step = t if self.time == "horizon" else 0
        forbidden = (
            (x + step) % (2 * self.n_actions) if self.actions == "masked" else -np.ones_like(x)
        )
        return np.arange(self.n_actions) != forbidden

    def bounds(self, x, t):
        low = np.full((len(self.level(x)), 1), 0.1)
        return low, 0.55 + 0.1 * self.level(x)[:, None] - 0.1 * self.clock(t)

    def bounds_by_gear(self, a):
        """A low gear and a high one, whose ranges of effort meet."""
        return {"effort": (0.1 + 0.35 * a["gear"], GEAR_CHANGE + 0.35 * a["gear"])}

    def chances(self, drift):
        """The law of the next Discrete state, which is binomial."""
        n, up = self.n_states - 1, np.arange(self.n_states)
        return [comb(n, k) for k in up] * drift[:, None] ** up * (1 - drift[:, None]) ** (n - up)

    # The game.

    @cached_property
    def game(self):
        build = self._finite_game if self.is_finite else self._continuous_game
        terminal = self._terminal_cost()
        options = {"initial": self._initial(), "interaction": self._interaction()}
        if self.time == "horizon":
            return build(horizon=self.horizon, terminal_cost=terminal, **options)
        game = build(**options)
        return game.with_horizon(self.horizon, terminal_cost=terminal) if self.horizon else game

    @cached_property
    def game_with_shocks(self):
        """The game with a horizon, in which the shock puts the clock of the rules ahead."""
        build = self._finite_game if self.is_finite else self._continuous_game
        terminal = self._terminal_cost()
        return build(
            with_shock,
            horizon=self.horizon,
            terminal_cost=lambda *given: (1 + given[-1]) * terminal(*given[:-1]),
            initial=self._initial(),
            interaction=self._interaction(),
            common_noise=CommonNoise(*SHOCKS),
        )

    def _initial(self):
        if self.states == "discrete":
            weights = np.arange(self.n_states, 0, -1)
            return weights / weights.sum()
        points = [[0.25], [0.75]] if self.states == "box" else [[0.25, 0], [0.75, 1]]
        return Measure(points, [0.7, 0.3])

    def _interaction(self):
        if self.interaction == "state_averages":
            return Averages(lambda x, a, t=0: self.features(self.level(x), None, t))
        if self.interaction == "action_averages":
            return Averages(lambda x, a, t=0: self.features(self.level(x), self.effort(a), t))
        if self.interaction == "prices":
            return Prices(
                lambda x, a, prices, t=0: self.features(self.level(x), self.effort(a), t) - prices,
                np.zeros(self.width),
                np.ones(self.width),
            )
        return StateActionLaw() if self.interaction == "state_action_law" else None

    def final_signal(self, mu):
        """Nobody acts or trades at the end, so the law stands in for such an aggregate."""
        return self.signal(mu) if self.interaction == "state_averages" else self.mean_level(mu)

    def _terminal_cost(self):
        if self.is_finite:
            return lambda mu: self.final_cost(
                np.linspace(0, 1, self.n_states), self.final_signal(mu)
            )
        return lambda x, mu: self.final_cost(self.level(x), self.final_signal(mu))

    def _cost(self, x, a, seen, t=0):
        return self.running_cost(self.level(x), self.effort(a), self.signal(seen), t)

    def _drift(self, x, a, seen, t=0):
        return self.drift(self.level(x), self.effort(a), self.signal(seen), t)

    def _finite_game(self, dated=lambda callback, moves: callback, **options):
        shape = self.n_states, self.n_actions
        x, a = np.indices(shape).reshape(2, -1)

        def cost(seen, t=0):
            table = self._cost(x, a, seen, t).reshape(shape)
            return np.where(self.allowed(np.arange(self.n_states), t), table, np.inf)

        def transition(seen, t=0):
            return self.chances(self._drift(x, a, seen, t)).reshape(*shape, -1)

        return FiniteGame(
            *shape, dated(cost, False), dated(transition, True), self.discount, **options
        )

    def _continuous_game(self, dated=lambda callback, moves: callback, **options):
        def dynamics(x, a, seen, noise, t=0):
            place = self._drift(x, a, seen, t)[:, None] + noise
            if self.walls == "reflecting":  # The wall at 0 sends every player back to that place.
                place = -place
            return {"place": place} if self.states == "named" else place

        def transition(x, a, seen, t=0):
            drift = self._drift(x, a, seen, t)
            return (
                {"mood": np.c_[1 - drift, drift]} if self.states == "named" else self.chances(drift)
            )

        if self.states != "discrete":
            options |= {
                "dynamics": dated(dynamics, True),
                "noise": stats.uniform(-NOISE, 2 * NOISE),
                "noise_nodes": 8,
            }
        if self.states != "box":
            options["transition"] = dated(transition, True)
        if self.actions == "bounded":
            options["action_bounds"] = dated(lambda x, seen, t=0: self.bounds(x, t), False)
        if self.actions == "parts":
            options["action_bounds"] = lambda x, a, seen, *date: self.bounds_by_gear(a)
        if self.walls == "reflecting":
            options["reflecting"] = True
        states = {
            "discrete": Discrete(self.n_states),
            "box": Box(0.0, 1.0),
            "named": Dict([("place", Box(0.0, 1.0)), ("mood", Discrete(2))]),
        }[self.states]
        actions = Discrete(self.n_actions) if self.has_discrete_actions else Box(0.0, 1.0)
        if self.actions == "parts":
            actions = Dict([("gear", Discrete(2)), ("effort", actions)])
        return ContinuousGame(
            states, actions, dated(self._cost, False), discount=self.discount, **options
        )

    # A policy that is no equilibrium.

    def policy(self, x, t=0):
        """Probabilities (n, A), or Box or named actions, which depend on the state and the step."""
        u = self.level(x)[:, None]
        step = t / self.horizon if self.horizon else 0
        if not self.has_discrete_actions:
            effort = 0.15 + 0.15 * u + 0.2 * step
            gear = (effort[:, 0] > GEAR_CHANGE).astype(int)
            return {"gear": gear, "effort": effort} if self.actions == "parts" else effort
        odds = (1 + (3 * u + 4 * step) * np.arange(self.n_actions)) * self.allowed(x, t)
        return odds / odds.sum(axis=1, keepdims=True)


def tiny_game(case):
    """The game of a case's name, for a study."""
    return Case(*case.split("-")).game
