"""``FiniteGame``: finitely many states and actions."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, Matrix, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.common_noise import CommonNoise, refuse_when_stationary, tree_of
from mfg_env.definition.game.horizon_graph import HorizonGraph, checked_horizon, dates_of
from mfg_env.definition.game.stages import StageGraph, StationaryGraph
from mfg_env.definition.rules.callbacks import naming_the_step
from mfg_env.definition.rules.declared_couplings import coupling_of
from mfg_env.definition.rules.interactions import Interaction
from mfg_env.definition.rules.step_tables import costs_by_step, kernels_by_step
from mfg_env.definition.rules.table_rules import TableRules, Tables
from mfg_env.definition.spaces.actions import FiniteActions
from mfg_env.definition.spaces.domains import checked_labels
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure, MeasureLike, vector_of
from mfg_env.definition.spaces.states import finite_states

#: The memory for each state-action pair. A solve holds about eight tables of costs at once.
_BYTES_A_PAIR = 64.0


class FiniteGame(Game):
    """A mean-field game on S states and A actions.

    Args:
        n_states: S.
        n_actions: A.
        cost: An (S, A) array, or a function of μ (S,) that returns one. +inf forbids an action.
        transition: An (S, A, S) array, a ``scipy.sparse`` matrix (S·A, S) with row s·A + a, or
            a function of μ that returns one. The row of a forbidden action may be all zero.
        discount: In (0, 1]; 1.0 means the long-run average cost, or with a horizon the plain sum.
        horizon: The number T of decisions. Both functions then take the step t after μ, and
            a table may have a first axis of T steps, or be a list of T. By default the game is
            stationary.
        terminal_cost: Paid at step T: an array (S,), or a function of μ that returns one. +inf
            forbids a state there, and so every earlier action that risks ending in it. A
            stationary solution's ``value`` makes the game a transition path to that solution.
        common_noise: Shocks that all players share, in a game with a horizon. Callbacks then take
            the shock z after t, and ``transition`` may take ``z_next`` after that.
            ``terminal_cost`` takes the last shock.
        initial: The law (S,) that players and solvers start from; uniform by default.
        interaction: ``StateActionLaw()`` or ``Averages``. Callbacks then get that in place of μ.
        labels: A name for each state.
        action_labels: A name for each action.
        coordinates: (S,) or (S, d). They give W1 its metric and plots their axes.
        name: Shown in output and saved with solutions.

    >>> game = FiniteGame(
    ...     n_states=2, n_actions=2, discount=0.9,
    ...     cost=lambda mu: [[mu[0], mu[0]], [2 * mu[1], 2 * mu[1]]],
    ...     transition=[[[1, 0], [0, 1]], [[1, 0], [0, 1]]],
    ... )
    >>> game.cost([0.5, 0.5])
    array([[0.5, 0.5],
           [1. , 1. ]])
    """

    _rules: TableRules

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        cost: Callable[..., ArrayLike] | ArrayLike,
        transition: Callable[..., Matrix] | Matrix,
        discount: float,
        *,
        horizon: int | None = None,
        terminal_cost: Callable[..., ArrayLike] | ArrayLike | None = None,
        common_noise: CommonNoise | None = None,
        initial: MeasureLike | None = None,
        interaction: Interaction | None = None,
        labels: Sequence[object] | None = None,
        action_labels: Sequence[object] | None = None,
        coordinates: ArrayLike | None = None,
        name: str = "game",
    ) -> None:
        self.n_states = whole_number("n_states", n_states)
        self.n_actions = whole_number("n_actions", n_actions)
        require_memory(
            _BYTES_A_PAIR * self.n_states * self.n_actions,
            f"A game with n_states={n_states:,} and n_actions={n_actions:,}",
            "Use fewer states or actions.",
        )
        states = finite_states(Discrete(self.n_states), labels, coordinates)
        space = Discrete(self.n_actions)
        actions = FiniteActions(space, checked_labels("action_labels", action_labels, space))
        graph: StageGraph
        if horizon is None:
            refuse_when_stationary(common_noise)
            rules = TableRules(coupling_of(interaction, states, actions), cost, transition)
            graph = StationaryGraph(rules, terminal_cost)
        else:
            tree = tree_of(common_noise, checked_horizon(horizon))
            dates = dates_of(tree)
            costs = costs_by_step(cost, dates)
            kernels = kernels_by_step(transition, dates, self.n_states * self.n_actions)
            coupling = coupling_of(interaction, states, actions, dates)
            with naming_the_step(dates[0]):
                rules = TableRules(coupling, costs[0], kernels[0])
            graph = HorizonGraph.of(rules.by_step(dates, costs, kernels), terminal_cost, tree)
        super().__init__(graph, discount, initial, name)

    def _tables(self, mean_field: MeasureLike, t: int, *shocks: int | None) -> Tables:
        """The checked costs and kernel at step t and any shocks, for a user's mean field."""
        step = whole_number("t", t, 0)
        if self.horizon is not None and step >= self.horizon:
            raise ValueError(f"t must be a step from 0 to {self.horizon - 1}, got {t}.")
        if self._graph.has_common_noise and isinstance(mean_field, Flow):
            raise TypeError("Pass one law, such as solution.scenario(shocks).mean_field.at(t).")
        rules = cast(TableRules, self._graph.rules_on((step, *shocks)))
        law = mean_field.at(step) if isinstance(mean_field, Measure) else mean_field
        field = rules.coupling.field(law, self.initial)
        return rules.tables(vector_of(field))

    def cost(self, mean_field: MeasureLike, t: int = 0, *, z: int | None = None) -> Array:
        """The checked cost table (S, A).

        Args:
            mean_field: A ``Measure``, its weights (S,), or the aggregate of an interaction.
            t: The step, where there is a horizon.
            z: The shock, under common noise.

        >>> from mfg_env import make_game
        >>> make_game("left_right").cost([1, 0])
        array([[1., 1.],
               [0., 0.]])
        """
        return self._tables(mean_field, t, z).cost.copy()

    def transition(
        self,
        mean_field: MeasureLike,
        t: int = 0,
        *,
        z: int | None = None,
        z_next: int | None = None,
    ) -> Matrix:
        """The checked kernel: (S, A, S), or (S·A, S) if it was given sparse.

        Args:
            mean_field: A ``Measure``, its weights (S,), or the aggregate of an interaction.
            t: The step, where there is a horizon.
            z, z_next: The shock and the one that follows, under common noise.

        >>> from mfg_env import make_game
        >>> make_game("malware_binary").transition([1, 0])[0]
        array([[0.1, 0.9],
               [1. , 0. ]])
        """
        kernel = self._tables(mean_field, t, z, z_next).kernel.copy()
        if isinstance(kernel, np.ndarray):
            return kernel.reshape(self.n_states, self.n_actions, self.n_states)
        return kernel


def game_with(rules: TableRules, discount: float, initial: MeasureLike, name: str) -> FiniteGame:
    """A stationary ``FiniteGame`` with rules that the library has already built and checked."""
    game = object.__new__(FiniteGame)
    game.n_states = rules.states.size
    game.n_actions = rules.actions.size
    Game.__init__(game, StationaryGraph(rules), discount, initial, name)
    return game
