"""A simulator whose answers are checked, and whose transitions are counted."""

from collections.abc import Callable

import numpy as np

from agents.learning.simulator import GameSimulator, Simulator
from agents.numerics.criteria import criterion_of
from mfg_env.basics.checks import Array, checked_discount, real_array
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.game.support import Kind, kind_of, time_kind
from mfg_env.definition.spaces.actions import actions_of
from mfg_env.definition.spaces.domains import check_space
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.measures import Measure, with_aggregate
from mfg_env.definition.spaces.state_spaces import states_of
from mfg_env.definition.spaces.states import States

#: How many points a learning curve has.
_CHECKPOINTS = 40


def checked_simulator(simulator: object) -> None:
    """Refuse an object that does not implement ``Simulator``."""
    needed = ("state_space", "action_space", "discount", "reset", "step")
    missing = [name for name in needed if not hasattr(simulator, name)]
    if missing:
        hint = ""
        if isinstance(simulator, str):
            hint = f" For a catalogue game, pass make_game({simulator!r})."
        raise TypeError(
            f"learn needs a game or an agents.Simulator, and {simulator!r} lacks "
            f"{', '.join(missing)}.{hint}"
        )
    for name in needed[:2]:
        check_space(name, getattr(simulator, name))
    checked_discount(getattr(simulator, needed[2]))


def simulator_states(simulator: Simulator | Game) -> States:
    """The states of a game, or of a simulator that has passed ``checked_simulator``."""
    if isinstance(simulator, Game):
        return rules_of(simulator).states
    return states_of(simulator.state_space)


def simulator_kind(simulator: Simulator | Game) -> Kind:
    """The kinds of states, actions and time of a game or simulator, which decide the learners."""
    if isinstance(simulator, Game) and (rules_of(simulator).coupling.market or simulator.horizon):
        return kind_of(simulator)
    states = states_of(simulator.state_space)
    actions = actions_of(simulator.action_space)
    return Kind(states.kind, actions.kind, time_kind(simulator.discount))


class CountingSimulator:
    """Wraps a simulator, and counts every sampled transition against ``budget``.

    It checks what a user's simulator returns. In a game whose players see each other's actions, it
    also keeps a running estimate of the aggregate of those actions.
    """

    def __init__(
        self,
        simulator: Simulator,
        budget: int,
        rng: np.random.Generator,
        on_step: Callable[[int], None] | None,
    ) -> None:
        self._simulator = simulator
        self._game = simulator if isinstance(simulator, GameSimulator) else None
        self.states = self._game.states if self._game else states_of(simulator.state_space)
        self.actions = actions_of(simulator.action_space)
        self.discount = float(simulator.discount)
        self.criterion = self._game.criterion if self._game else criterion_of(self.discount)
        self.budget = budget
        self.used = 0
        self.rng = rng
        self.sees_actions = self._game is not None and self._game.coupling.has_actions
        self._aggregate: Array | None = None
        #: The mean field of the last step.
        self._law: Measure | None = None
        self._on_step = on_step
        self._checkpoint = 0.0

    @property
    def left(self) -> int:
        return self.budget - self.used

    def due(self, batch: int) -> bool:
        """Whether the learner should report a result; if so, the next checkpoint is scheduled.

        A result is due at each checkpoint, and when the budget has no room for ``batch`` more
        transitions.
        """
        if self.used < self._checkpoint and self.left >= batch:
            return False
        self._checkpoint = self.used + self.budget / _CHECKPOINTS
        return True

    def reset(self, n: int) -> Array:
        """The first states of n players."""
        return self.states.members("state from reset", self._simulator.reset(n, self.rng), n)

    def _count(self, n: int, law: Measure) -> None:
        """Charge n transitions at the mean field ``law`` to the budget, and report the progress."""
        if n > self.left:
            raise RuntimeError(f"A learner asked for more than steps={self.budget} transitions.")
        self.used += n
        self._law = law
        if self._on_step:
            self._on_step(self.used)

    def step(
        self, states: Array, actions: Array, law: Measure, rng: np.random.Generator | None = None
    ) -> tuple[Array, Array]:
        """Sample one transition for each player, and return the next states and the costs."""
        n = len(states)
        rng = rng or self.rng
        self._count(n, law)
        if self._game:
            return self._game.step(states, actions, law, rng)
        moved, costs = self._simulator.step(states.copy(), actions.copy(), law, rng)
        moved = self.states.members("next state from step", moved, n).copy()
        costs = real_array("The simulator's costs", costs)
        if costs.shape != (n,) or not np.isfinite(costs).all():
            raise ValueError(
                f"The simulator's step must return (next states, costs), with {n} finite costs; "
                f"got costs of shape {costs.shape}. Forbid actions through allowed()."
            )
        return moved, costs

    def sample_actions(
        self, states: Array, options: Array, law: Measure, draws: int
    ) -> tuple[Array, Array]:
        """Sample ``draws`` transitions for each of k actions in each of n states.

        ``options`` (n, k, …) holds the actions. Returns the next states (n·k·draws, …) and the mean
        costs (n, k). The actions of one state get common random numbers, which removes most of the
        noise from their differences.
        """
        n, width = options.shape[:2]
        if self._game:
            self._count(n * width * draws, law)
            noise = self._game.stratified(n, draws, self.rng).repeat(width, axis=0)
            all_states = states.repeat(width * draws, axis=0)
            all_actions = np.concatenate(options).repeat(draws, axis=0)
            noise = noise.reshape(len(all_states), *noise.shape[2:])
            moved, costs = self._game.step_with(all_states, all_actions, law, noise, self.rng)
            return moved, costs.reshape(n, width, draws).mean(axis=2)
        seed = self.rng.integers(2**63)
        repeated = states.repeat(draws, axis=0)
        columns = [
            self.step(repeated, column.repeat(draws, axis=0), law, np.random.default_rng(seed))
            for column in options.swapaxes(0, 1)
        ]
        moved, costs = (np.array(part) for part in zip(*columns, strict=True))
        moved = moved.reshape(width, n, draws, *states.shape[1:]).swapaxes(0, 1)
        mean_costs = costs.reshape(width, n, draws).mean(axis=2).T
        return moved.reshape(-1, *states.shape[1:]), mean_costs

    def ends_episode(self, states: Array) -> Array:
        """Which players' episodes end with their next step."""
        return self._game.ends_episode(states) if self._game else np.zeros(len(states), dtype=bool)

    def allowed(self, law: Measure) -> Array | None:
        """Which actions may be taken, (S, A); None if all may."""
        ask = getattr(self._simulator, "allowed", None)
        mask = None if ask is None else ask(law)
        if mask is None:
            return None
        mask = ordered_array("allowed", mask, self.states, self.actions) != 0
        if mask.shape != (self.states.size, self.actions.size) or not mask.any(axis=1).all():
            raise ValueError(
                f"allowed must return shape {(self.states.size, self.actions.size)}, with an "
                f"action in every state; got shape {mask.shape}."
            )
        return np.asarray(mask)

    def field(self, law: Measure) -> Measure:
        """``law``, with the actions' aggregate attached if ``update_aggregate`` estimated one."""
        return law if self._aggregate is None else with_aggregate(law, self._aggregate)

    def weights(self, states: Array) -> Array:
        """The share of the population that each sampled player stands for, (n,)."""
        return np.full(len(states), 1 / len(states))

    def update_aggregate(
        self, states: Array, actions: Array, rate: float, weights: Array | None = None
    ) -> None:
        """Move the estimated aggregate by the share ``rate`` towards that of these players.

        It does nothing unless players see each other's actions and a step has been taken.
        """
        if self._game is None or self._law is None or not self.sees_actions:
            return
        weights = self.weights(states) if weights is None else weights
        actions_within_bounds = self.actions_within_bounds(states, actions, self._law)
        observed = self._game.aggregate_of(states, actions_within_bounds, weights, self._aggregate)
        before = observed if self._aggregate is None else self._aggregate
        self._aggregate = before + rate * (observed - before)

    def actions_within_bounds(self, states: Array, actions: Array, law: Measure) -> Array:
        """A learner's actions, mapped from the Box onto each player's bounds if it has any."""
        return self._game.actions_within_bounds(states, actions, law) if self._game else actions

    def probes(self, n: int, allowed: Array | None) -> tuple[Array, Array]:
        """n states and actions, uniform over the allowed pairs."""
        if allowed is None:
            return self.states.uniform(n, self.rng), self.actions.uniform(n, self.rng)
        pairs = np.flatnonzero(allowed)
        return np.divmod(pairs[self.rng.integers(len(pairs), size=n)], self.actions.size)
