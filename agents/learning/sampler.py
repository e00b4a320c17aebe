"""What a learner holds: a simulator that is checked and metered, and the nodes of its results."""

from collections.abc import Callable

import numpy as np

from agents.learning.simulator import GameSimulator, Simulator
from agents.models.shares import Shares
from agents.numerics.criteria import criterion_of
from mfg_env.definition.actions import actions_of
from mfg_env.definition.checks import Array, checked_discount, real_array
from mfg_env.definition.choices import Choice, MenuChoice
from mfg_env.definition.game import Game, rules_of
from mfg_env.definition.labelled import ordered_array
from mfg_env.definition.measures import Measure, with_aggregate
from mfg_env.definition.nodes import AllStates, Nodes
from mfg_env.definition.sampling import apportioned
from mfg_env.definition.spaces import check_space
from mfg_env.definition.state_spaces import states_of
from mfg_env.definition.support import Kind, kind_from, kind_of
from mfg_env.definition.time import time_with
from mfg_env.policies.tables import TableStrategy

#: Fewer transitions than this at a time would be all overhead.
SMALLEST_BATCH = 4
#: How many points a learning curve has.
_CHECKPOINTS = 40
#: The share of the uniform law in the μ that a simulator gets, so that log μ(x) is finite.
_UNIFORM_SHARE = 1e-9
#: With up to this many actions, comparing with each edge beats building a sampler.
_FEW_ACTIONS = 8


def checked_simulator(simulator: object) -> None:
    """Refuse an object that does not implement ``Simulator``."""
    needed = ("state_space", "action_space", "discount", "reset", "step")
    missing = [name for name in needed if not hasattr(simulator, name)]
    if missing:
        hint = f" For a catalogue game, pass make_game({simulator!r})." * isinstance(simulator, str)
        raise TypeError(
            f"learn needs a game or an agents.Simulator, and {simulator!r} lacks "
            f"{', '.join(missing)}.{hint}"
        )
    for name in needed[:2]:
        check_space(name, getattr(simulator, name))
    checked_discount(getattr(simulator, needed[2]))


def simulator_kind(simulator: Simulator | Game) -> Kind:
    """Where a checked simulator, or a game, lies on each axis."""
    if isinstance(simulator, Game) and (rules_of(simulator).coupling.market or simulator.horizon):
        return kind_of(simulator)
    states, actions = states_of(simulator.state_space), actions_of(simulator.action_space)
    return kind_from(states, actions, time_with(simulator.discount))


class Sampler:
    """Counts every transition against ``budget``. Results are tables over ``nodes``.

    Where the game fixes ``shares``, each gets its part of the players and keeps its exact weight.
    """

    def __init__(
        self,
        simulator: Simulator,
        nodes: Nodes,
        shares: Shares,
        budget: int,
        rng: np.random.Generator,
        on_step: Callable[[int], None] | None,
    ) -> None:
        self._simulator = simulator
        self._game = simulator if isinstance(simulator, GameSimulator) else None
        self.states = self._game.states if self._game else states_of(simulator.state_space)
        self.actions = actions_of(simulator.action_space)
        self.discount, self.nodes = float(simulator.discount), nodes
        self.criterion = criterion_of(self.discount, self._game.steps if self._game else None)
        self.n_states, self.n_actions = len(nodes), self.actions.size
        self._few_actions = isinstance(nodes, AllStates) and self.n_actions <= _FEW_ACTIONS
        self.budget, self.used, self.rng = budget, 0, rng
        self._shares, self._strata = shares, shares.groups
        self.sees_actions = self._game is not None and self._game.coupling.has_actions
        self._aggregate: Array | None = None
        #: The mean field of the last step.
        self._law = self.measure(nodes.uniform_weights())
        self._on_step, self._checkpoint = on_step, 0.0

    @property
    def left(self) -> int:
        return self.budget - self.used

    def due(self, batch: int) -> bool:
        """Whether to report a result now: at a checkpoint, or if ``batch`` more would not fit."""
        if self.used < self._checkpoint and self.left >= batch:
            return False
        self._checkpoint = self.used + self.budget / _CHECKPOINTS
        return True

    def reset(self, n: int) -> Array:
        if self._strata.any():
            return self.draw(self._shares.start, n)
        return self.states.members("state from reset", self._simulator.reset(n, self.rng), n)

    def step(self, states: Array, actions: Array, law: Measure) -> tuple[Array, Array]:
        """Sample one transition a player."""
        n = len(states)
        if n > self.left:
            raise RuntimeError(f"A learner asked for more than steps={self.budget} transitions.")
        if self._game:
            moved, costs = self._simulator.step(states, actions, law, self.rng)
        else:
            moved, costs = self._simulator.step(states.copy(), actions.copy(), law, self.rng)
            moved = self.states.members("next state from step", moved, n).copy()
            costs = real_array("The simulator's costs", costs)
            if costs.shape != (n,) or not np.isfinite(costs).all():
                raise ValueError(
                    f"The simulator's step must return (next states, costs), with {n} finite "
                    f"costs; got costs of shape {costs.shape}. Forbid actions through allowed()."
                )
        self.used, self._law = self.used + n, law
        if self._on_step:
            self._on_step(self.used)
        return moved, costs

    def are_last(self, states: Array) -> Array:
        """Which players' episodes end with their next step."""
        return self._game.are_last(states) if self._game else np.zeros(len(states), dtype=bool)

    def allowed(self, law: Measure) -> Array | None:
        """Which actions may be taken, (S, A); None if all may."""
        ask = getattr(self._simulator, "allowed", None)
        mask = None if ask is None else ask(law)
        if mask is None:
            return None
        mask = ordered_array("allowed", mask, self.states, self.actions) != 0
        if mask.shape != (self.n_states, self.n_actions) or not mask.any(axis=1).all():
            raise ValueError(
                f"allowed must return shape {(self.n_states, self.n_actions)}, with an action in "
                f"every state; got shape {mask.shape}."
            )
        return np.asarray(mask)

    def measure(self, mu: Array) -> Measure:
        """μ for the simulator, with the aggregate that ``watch`` has seen."""
        law = self.nodes.measure(mu * (1 - _UNIFORM_SHARE) + _UNIFORM_SHARE / len(mu))
        return law if self._aggregate is None else with_aggregate(law, self._aggregate)

    def watch(self, states: Array, actions: Array, rate: float) -> None:
        """Where players see each other's actions, move the aggregate towards that of these."""
        if self._game is None or not self.sees_actions:
            return
        weights = np.full(len(states), 1 / len(states))
        if self._strata.any() and self.states.kind == "Discrete":
            weights = self.histogram(states)[states] / np.bincount(states)[states]
        meant = self._meant(states, actions, self._law)
        seen = self._game.aggregate_of(states, meant, weights, self._aggregate)
        before = seen if self._aggregate is None else self._aggregate
        self._aggregate = before + rate * (seen - before)

    def _meant(self, states: Array, actions: Array, law: Measure) -> Array:
        return self._game.meant(states, actions, law) if self._game else actions

    def reported(self, choice: Choice, mu: Array) -> Choice:
        """A learner's table over the nodes, in the game's own actions."""
        if choice.menu is None:
            return choice
        states, law = self.nodes.states, self.measure(mu)
        columns = [self._meant(states, column, law) for column in choice.menu.swapaxes(0, 1)]
        return MenuChoice(choice.weights, np.stack(columns, axis=1))

    def histogram(self, states: Array) -> Array:
        """The players' empirical law on the nodes."""
        seen = self.nodes.histogram(states)
        return self._shares.held(seen) if self._strata.any() else seen

    def draw(self, mu: Array, n: int) -> Array:
        """n states drawn from a law on the nodes."""
        if not self._strata.any():
            return self.nodes.draw(mu, n, self.rng)
        shares = np.bincount(self._strata, mu)
        counts = apportioned(shares, n)
        parts = [
            self.nodes.draw(mu * (self._strata == stratum), counts[stratum], self.rng)
            for stratum in np.flatnonzero(counts)
        ]
        return self.rng.permutation(np.concatenate(parts))

    def probes(self, n: int, allowed: Array | None) -> tuple[Array, Array]:
        """n states and actions, uniform over the allowed pairs."""
        if allowed is None:
            return self.states.uniform(n, self.rng), self.actions.uniform(n, self.rng)
        pairs = np.flatnonzero(allowed)
        return np.divmod(pairs[self.rng.integers(len(pairs), size=n)], self.n_actions)

    def strategy(self, choice: Choice, mean_field: Measure | None = None) -> TableStrategy:
        """The strategy with this choice at the nodes."""
        return TableStrategy(self.states, self.actions, self.nodes, choice, mean_field)

    def act(self, choice: Choice, states: Array) -> Array:
        """Sample actions from a table over the nodes."""
        uniform = self.rng.random(len(states))
        if not self._few_actions or choice.menu is not None:
            return self.strategy(choice).act(states, uniform)
        actions = np.zeros(len(states), dtype=np.intp)
        edges = choice.weights.cumsum(axis=1)
        for edge in (edges[:, :-1] / edges[:, -1:]).T:
            actions += edge.take(states) <= uniform
        return actions
