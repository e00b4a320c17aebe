"""``ContinuousGame``: states, actions or both are continuous."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gymnasium.spaces import Box, Dict, Discrete
from numpy.typing import ArrayLike

from mfg_env.basics.checks import whole_number
from mfg_env.definition.game.assumptions import Assumptions
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.common_noise import CommonNoise, refuse_when_stationary, tree_of
from mfg_env.definition.game.horizon_graph import HorizonGraph, checked_horizon, dates_of
from mfg_env.definition.game.stages import StageGraph, StationaryGraph
from mfg_env.definition.rules.action_bounds import action_bounds_of
from mfg_env.definition.rules.callback_rules import TransitionRules
from mfg_env.definition.rules.callbacks import Date, present, with_step_argument
from mfg_env.definition.rules.declared_couplings import coupling_of
from mfg_env.definition.rules.dynamics_rules import DynamicsRules
from mfg_env.definition.rules.interactions import Averages, Prices
from mfg_env.definition.spaces.actions import actions_of
from mfg_env.definition.spaces.measures import MeasureLike
from mfg_env.definition.spaces.named_domains import check_space_or_parts
from mfg_env.definition.spaces.state_spaces import reflecting_axes, states_of

#: The class of rules for each kind of state space.
_RULES: dict[str, type[TransitionRules | DynamicsRules]] = {
    "Discrete": TransitionRules,
    "Box": DynamicsRules,
}


class ContinuousGame(Game):
    """A mean-field game with a Box of states, a Box of actions, or both.

    Callbacks take n players at once. States ``x`` and actions ``a`` have shape (n, d) and (n, m)
    in a Box, and shape (n,) in a Discrete space. With named parts they are a dict of such arrays.
    ``mu`` is a ``Measure``. Callbacks draw no random numbers of their own.

    Args:
        state_space: A bounded Box, Discrete, or a Dict of these.
        action_space: Likewise.
        cost: ``cost(x, a, mu)``, shape (n,). It is finite, except that all actions of a state may
            cost +inf. Players then avoid that state.
        dynamics: For Box states, ``dynamics(x, a, mu, noise)`` with noise (n, k): the next
            states (n, d). A state that leaves the box is put on its nearest point, unless
            it is reflected. With named parts it returns a dict of the Box parts.
        noise: A frozen ``scipy.stats`` distribution, a list of k independent ones, a frozen
            ``multivariate_normal``, or None.
        noise_nodes: The nodes for each coordinate of the noise in the solvers' quadrature.
        transition: For Discrete states, ``transition(x, a, mu)``: probabilities (n, S). With
            named parts it returns a dict of those of the Discrete parts.
        action_bounds: ``action_bounds(x, mu)``: the least and the greatest Box action, each
            (n, m). The cost may be +inf on them. For actions with named parts it is
            ``action_bounds(x, a, mu)``, where ``a`` has the Discrete parts alone, and returns a
            dict of such pairs by Box part.
        periodic: For each Box coordinate of the states, whether its ends are joined; or a dict
            of that by part.
        reflecting: In the same form, whether a state beyond a wall is mirrored back inside.
        discount: In (0, 1]; 1.0 means the long-run average cost, or with a horizon the plain sum.
        horizon: The number T of decisions. ``cost``, ``dynamics``, ``transition`` and
            ``action_bounds`` then take the step t last. By default the game is stationary.
        terminal_cost: ``terminal_cost(x, mu)``, shape (n,), paid at step T. Where the other
            callbacks get averages of actions or prices, ``mu`` is the law of states here. A
            stationary solution's ``value`` makes the game a transition path to that solution.
        common_noise: Shocks that all players share, in a game with a horizon. Callbacks then take
            the shock z after t, and ``dynamics`` and ``transition`` may take ``z_next`` after that.
            ``terminal_cost`` takes the last shock.
        initial: The law that players and solvers start from; by default uniform, on a Box over
            a lattice of about 4,000 points.
        interaction: ``Averages`` or ``Prices``. Callbacks then get k numbers in place of ``mu``.
        assumptions: Proved constants for the convergence theorem, if any.
        labels, action_labels, coordinates: As for ``FiniteGame``, on Discrete spaces.
        name: Shown in output and saved with solutions.

    >>> game = ContinuousGame(
    ...     state_space=Box(0.0, 1.0), action_space=Box(-0.1, 0.1), discount=0.9,
    ...     cost=lambda x, a, mu: ((x - mu.mean()) ** 2 + a**2)[:, 0],
    ...     dynamics=lambda x, a, mu, noise: x + a,
    ... )
    >>> game.initial.mean().round(6)
    array([0.5])
    """

    def __init__(
        self,
        state_space: Box | Discrete | Dict,
        action_space: Box | Discrete | Dict,
        cost: Callable[..., ArrayLike],
        *,
        discount: float,
        dynamics: Callable[..., Any] | None = None,
        noise: Any = None,
        noise_nodes: int | None = None,
        transition: Callable[..., Any] | None = None,
        action_bounds: Callable[..., Any] | None = None,
        periodic: bool | Sequence[bool] | Mapping[str, Any] | None = None,
        reflecting: bool | Sequence[bool] | Mapping[str, Any] | None = None,
        horizon: int | None = None,
        terminal_cost: Callable[..., ArrayLike] | None = None,
        common_noise: CommonNoise | None = None,
        initial: MeasureLike | None = None,
        interaction: Averages | Prices | None = None,
        assumptions: Assumptions | None = None,
        labels: Sequence[object] | None = None,
        action_labels: Sequence[object] | None = None,
        coordinates: ArrayLike | None = None,
        name: str = "game",
    ) -> None:
        check_space_or_parts("state_space", state_space)
        check_space_or_parts("action_space", action_space)
        states = states_of(state_space, labels, coordinates, periodic)
        actions = actions_of(action_space, action_labels)
        dates = list[Date]()
        if horizon is None:
            refuse_when_stationary(common_noise)
        else:
            tree = tree_of(common_noise, checked_horizon(horizon))
            dates = dates_of(tree)
            cost = with_step_argument("cost", cost, present(dates[0]), "x", "a", "mu")
            dynamics = with_step_argument("dynamics", dynamics, dates[0], "x", "a", "mu", "noise")
            transition = with_step_argument("transition", transition, dates[0], "x", "a", "mu")
        bounds = action_bounds_of(action_bounds, states, actions, dates)
        coupling = coupling_of(interaction, states, actions, dates, bounds)
        rules = _RULES[states.kind](coupling, cost, bounds)
        rules.move_by(dynamics, noise, transition)
        rules.reflecting = reflecting_axes(reflecting, states)
        graph: StageGraph
        if horizon is None:
            graph = StationaryGraph(rules, terminal_cost)
        else:
            graph = HorizonGraph.of(rules.by_step(dates), terminal_cost, tree)
        super().__init__(graph, discount, initial, name)
        if assumptions is not None and not isinstance(assumptions, Assumptions):
            raise TypeError(f"assumptions must be an mfg_env.Assumptions, got {assumptions!r}.")
        self.assumptions = assumptions
        self.noise_nodes = (
            None if noise_nodes is None else whole_number("noise_nodes", noise_nodes, 2)
        )
        rules.try_callbacks()
