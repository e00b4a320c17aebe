"""The interface of a model: the finite MDP that one player faces at each distribution μ.

A model has S nodes, which are the game's states or the points of a grid, and μ is a law (S,) on
them. A *field* is μ followed by the aggregate or the prices, in games where μ alone does not
determine those. A *choice* is a policy on the nodes, held as an ``ActionDistribution``. The
*columns* of an MDP are its actions, which for a Box of actions are finitely many points of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from agents.models.best_actions import Nonconvexity, search_note
from agents.models.precision import roughness
from agents.models.scale import level_and_scale
from agents.models.tolls import Tolls
from agents.numerics.chains import Chain
from agents.numerics.criteria import criterion_of
from agents.numerics.mdp import GAIN_ROUNDING, MDP, Optimum
from mfg_env.basics.checks import DOUBLE, Array, Matrix
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.rules.player_functions import NotFiniteError
from mfg_env.definition.spaces.action_distributions import ActionDistribution, ActionMixture
from mfg_env.definition.spaces.bounds import MARGIN, NoAction
from mfg_env.definition.spaces.measures import Measure, with_aggregate
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

#: What the reported errors of a policy and a mean field rest on. ``Solution.kind`` explains each.
Exactness = Literal["exact", "searched", "gridded"]

#: Actions whose values differ by less than this share of the cost scale tie.
TIE = 1e-12
#: Beyond this many states a dense solve is long enough to gain from several threads.
LARGE = 600
#: With more state-action pairs than this, it costs too much to probe the callbacks' precision.
_PROBED_PAIRS = 50_000
#: The share of the players that a crowded law puts in one state.
_CROWDING = 0.9
#: If some action raises a player's long-run average cost, Q includes at least this many times the
#: gain. That action then stays worse on a transition path too, where the costs differ.
_DETERRING_STEPS = 1e3
#: A converged solution may leave this share of the cost scale between gains that should tie, or
#: its tolerance if that is larger.
_TIED_GAINS = 1e-6


class Model(ABC):
    """Gives the MDP that one player faces at each μ, a vector over S states or nodes.

    Where players see each other's actions, it takes the longer vector that ``field`` makes.
    """

    #: What a planner adds to the costs of a stationary model, if anything.
    tolls: Tolls | None = None

    def __init__(self, game: Game, nodes: Nodes) -> None:
        self.game = game
        self.rules = rules_of(game)
        self.nodes = nodes
        self.discount = game.discount
        self.criterion = criterion_of(game.discount)
        self.n_states = len(nodes)
        self.n_actions = self.rules.actions.size

    @property
    def stages(self) -> "list[Model]":
        """The model of each stage. A stationary game is its own only stage."""
        return [self]

    @property
    def deciding_stages(self) -> "list[Model]":
        """The models of the stages that are not terminal, which come first."""
        return self.stages

    def by_history(self, mu: Array, values: Array) -> Array:
        """The mean of ``values`` (S,) under μ at each stage where a shock is revealed."""
        return np.empty(0)

    @property
    def stage_nodes(self) -> Nodes:
        """The nodes of the game's own states, which ``nodes`` repeats for each stage."""
        return self.nodes

    @property
    def own_grid(self) -> Nodes | None:
        """``stage_nodes`` if they are a grid, as the argument ``grid`` of another model."""
        return self.stage_nodes if self.stage_nodes.shape else None

    def for_stage(self, game: Game) -> "Model":
        """The model of this kind, on these nodes, of a ``game`` with the rules of another stage."""
        return type(self)(game, self.nodes)

    @abstractmethod
    def mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        """The MDP that one player faces at μ.

        With a Box of actions, its columns are those of ``action_set`` (S, k, m), or by default a
        coarse lattice.
        """

    def with_tolls(self, tolls: Sequence[Tolls]) -> Self:
        """A copy in which each stage has its entry of ``tolls``. Tolerances mean the same on it."""
        _ = self.scale
        tolled = copy(self)
        (tolled.tolls,) = tolls
        return tolled

    def seen(self, field: Array) -> Array:
        """What the callbacks of a stationary model see at a field, as a vector (k,)."""
        if self.rules.coupling.shape is None:
            return self.law(field)
        is_given = len(field) > self.n_states
        return field[self.n_states :] if is_given else np.ravel(self.aggregate(field))

    def toll_rates(self, field: Array) -> Array:
        """The rates (k,) of this model's ``tolls`` at a field."""
        assert self.tolls is not None
        base, slopes = self.tolls
        return base if slopes is None else np.asarray(base + slopes * self.seen(field))

    def toll_table(self, rates: Array, options: Array) -> Array:
        """The tolls (S, j) at these rates on each node's j actions, (S, j) or (S, j, m)."""
        nodes = np.arange(self.n_states).repeat(options.shape[1])
        actions = options.reshape(len(nodes), *options.shape[2:])
        tolls = self.rules.coupling.priced(rates, nodes, self.nodes.states[nodes], actions)
        return tolls.reshape(options.shape[:2])

    def tolled(self, cost: Array, field: Array, options: Array | None = None) -> Array:
        """The costs (S, j) of the actions ``options``, by default all, plus any tolls on them."""
        if self.tolls is None:
            return cost
        options = self.lattice(field) if options is None else options
        return np.asarray(cost + self.toll_table(self.toll_rates(field), options))

    def fields(self, field: Array) -> list[Array]:
        """Split the whole field into those of the stages, each with a law of mass 1."""
        return [field]

    def evaluated_fields(self, choice: ActionDistribution, field: Array) -> list[Array]:
        """The ``fields`` of players who play ``choice``, with any mass that the callbacks need."""
        return [field]

    def joined(self, fields: Sequence[Array]) -> Array:
        """The inverse of ``fields``."""
        return fields[0]

    def choices(self, choice: ActionDistribution) -> list[ActionDistribution]:
        """Split a policy on all nodes into those of the stages."""
        return [choice]

    def lattice(self, mu: Array) -> Array:
        """The actions of each node: all Discrete ones (S, A), or a few of a Box (S, k, m)."""
        return self.rules.actions.neutral_policy(self.n_states).options()

    def confirmed_mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        """``mdp``, after checking at this μ any guess that the kernel does not depend on μ."""
        return self.mdp(mu, action_set)

    def neutral_policy(self) -> ActionDistribution:
        """The policy that favours no action: uniform on finitely many, or the middle of a Box."""
        return self.rules.actions.neutral_policy(self.n_states)

    def field(self, mu: Array, choice: ActionDistribution | None) -> Array:
        """The field of players at μ who play ``choice``.

        It is μ followed by the aggregate, if that depends on their actions, and otherwise μ alone.
        A vector that already has an aggregate is returned as it is.
        """
        if len(mu) > self.n_states:
            return mu
        aggregate = self.rules.coupling.action_aggregate(self.nodes.states, mu, choice)
        return np.append(mu, aggregate) if len(aggregate) else mu

    def excess(self, field: Array, choice: ActionDistribution) -> Array:
        """The mean excess demand (k,) in each market, relative to its typical size.

        It is 0 in a market whose price is fixed, and empty in a game without markets.
        """
        market = self.rules.coupling.market
        if market is None:
            return np.zeros(0)
        prices = self.aggregate(field)
        mean_excess = market.mean_excess(self.nodes.states, self.law(field), choice, prices)[0]
        excess = mean_excess / self.usual_excess
        return np.asarray(excess * (market.low < market.high))

    @cached_property
    def usual_excess(self) -> Array:
        """The mean absolute excess demand (k,) under ``neutral_policy``, or 1 where that is 0."""
        market = self.rules.coupling.market
        choice = self.permitted(self.neutral_policy(), self.generic_law)
        assert market is not None
        sizes = market.mean_excess(self.nodes.states, self.generic_law, choice, market.middle)[1]
        return np.where(sizes > 0, sizes, 1)

    def law(self, field: Array) -> Array:
        """The μ of a field."""
        return field[: self.n_states]

    def aggregate(self, field: Array) -> Any:
        """The argument that describes the population to the game's callbacks at a field."""
        return self.rules.coupling.aggregate(self.measure(field))

    def tables_for_differences(self, mu: Array) -> tuple[Array, Matrix]:
        """The costs (S, A) and the kernel (S·A, S) at μ, for finite differences in μ.

        The callbacks' results need not be checked, so μ must be very near one at which they were.
        """
        mdp = self.mdp(mu)
        return mdp.cost, mdp.matrix()

    def is_defined(self, mu: Array) -> bool:
        """Whether the game has a value at μ; with costs like log μ(x) it has none at zeros."""
        try:
            self.mdp(mu)
        except (NotFiniteError, NoAction):
            return False
        except ValueError:
            if self.law(mu).min() > 0:
                raise
            return False
        return True

    def lookahead(self, mu: Array, values: Array) -> MDP:
        """The MDP at μ, among whose actions is the minimiser of cost + β · E[values]."""
        return self.mdp(mu)

    def mdp_with_minimiser(self, mu: Array, values: Array, start: ActionDistribution | None) -> MDP:
        """The MDP at μ, with the actions of ``start`` and the minimiser of cost + β · E[values].

        With a Box of actions, the minimiser is the last column. With finitely many, this is
        ``mdp``.
        """
        return self.mdp(mu)

    def backward_step(
        self, mu: Array, values: Array, near: ActionDistribution | None, hasty: bool
    ) -> tuple[ActionDistribution, Array]:
        """The pure policy that minimises cost + β · E[values] at μ, and those minima (S,).

        A Box action may be sought only next to that of ``near``, and only roughly if ``hasty``.
        """
        mdp = self.mdp(mu)
        q = mdp.q(values)
        return ActionDistribution(mdp.table(q.argmin(axis=1))), q.min(axis=1)

    def moved(self, mu: Array, law: Array, choice: ActionDistribution) -> Array:
        """The law one step after ``law``, at the field μ, under a pure policy that μ allows."""
        return self.mdp(mu).pushed(law[:, None] * choice.weights)

    def optimum(self, mu: Array, start: ActionDistribution | None = None) -> Optimum:
        """The best response to μ over all actions, searched from the policy ``start``.

        The first columns of the result's MDP are those of ``start``.
        """
        slack = TIE * self.scale
        mdp = self.mdp(mu)
        return mdp.solve() if start is None else mdp.solve_from(start.weights, slack)

    def response(self, mu: Array, near: Optimum | None, values: Array | None = None) -> Optimum:
        """The best response to μ, from a warm start.

        The search may begin at ``near``, the best response to a nearby μ, or at the policy that is
        greedy for a guess at the ``values`` (S,).
        """
        mdp = self.mdp(mu)
        if values is not None:
            return mdp.solve(mdp.greedy(values))
        return mdp.solve(None if near is None else near.actions)

    def nearby_response(
        self, mu: Array, near: Optimum | None, values: Array | None = None
    ) -> Optimum:
        """``response``, which may look for better actions only next to those of ``near``."""
        return self.response(mu, near, values)

    def regret_and_chain(self, mu: Array, own: Optimum, other: Optimum) -> tuple[Array, Chain]:
        """The one-step regret (S,) and the chain of the policy of ``other``, if played at μ.

        ``own`` is the best response to μ, and ``other`` is the best response to another mean field.
        """
        regrets = own.one_step_regret(other.actions)
        if own.mdp.kernel is other.mdp.kernel:
            return regrets, other.chain
        return regrets, own.mdp.chain(other.table)

    def played(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        """What a user's strategy does at each node when the mean field is μ."""
        return strategy.at_nodes(self.nodes, self.measure(mu))

    def played_once(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        """``played`` for a single step, in which only the states that μ fills are visited."""
        return self.played(strategy, mu)

    def chain(self, strategy: Strategy, mu: Array) -> Chain:
        """The chain of the players who follow a strategy, as they would in an environment."""
        choice = strategy.at_nodes(self.nodes, self.measure(mu))
        return self.mdp(self.field(mu, choice), choice.action_set).chain(choice.weights)

    def strategy(
        self, choice: ActionDistribution, mean_field: Measure | None = None
    ) -> TableStrategy:
        """The strategy with this choice at the nodes."""
        return TableStrategy(self.rules.states, self.rules.actions, self.nodes, choice, mean_field)

    def permitted(self, choice: ActionDistribution, mu: Array) -> ActionDistribution:
        """The policy ``choice``, with allowed actions in place of those that μ forbids."""
        return choice

    def scored_pair(
        self, choice: ActionDistribution, mu: Array
    ) -> tuple[ActionDistribution, Array]:
        """The policy and the field at which a method's iterate (``choice``, μ) is scored.

        Forbidden actions are replaced. With a horizon, μ is also replaced by the flow that the
        policy induces.
        """
        return self.permitted(choice, mu), mu

    def greedy(self, mdp: MDP, table: Array) -> ActionDistribution:
        """The policy that a ``table`` (S, A) over the columns of a ``lookahead`` MDP stands for.

        With a Box of actions, each state takes the action of its likeliest column.
        """
        return ActionDistribution(table)

    def fixed_columns(self, q: Array) -> Array:
        """The columns of a Q of ``lookahead`` whose actions are the same at every μ."""
        return q

    @property
    def q_width(self) -> int:
        """The number of columns of the Q that a solution holds."""
        return self.n_actions

    def optimal_q(self, optimum: Optimum, field: Array, tol: float = 0.0) -> Array:
        """The Q of a best response to ``field``, as a solution holds it.

        Under the average cost, an action may lead to a closed class with a higher gain, which the
        bias alone does not show. A multiple of the gain is then added, so large that the least Q
        belongs to an optimal action (Puterman, Markov Decision Processes, proposition 9.1.1).
        Gains count as equal within ``tol``, the tolerance to which the field was found.
        """
        law = self.law(field)
        q = optimum.q(law)
        gain = optimum.values.gain
        steps = self._steps_to_deter(optimum, field, tol) if np.ptp(gain) else 0.0
        if steps:
            q = q + steps * (optimum.mdp.kernel.expect(gain).reshape(q.shape) - law @ gain)
        return self.stored_q(q)

    def _steps_to_deter(self, optimum: Optimum, field: Array, tol: float) -> float:
        """For how many steps a rise of the gain is charged; 0 if no action clearly raises it."""
        gain, bias = optimum.values
        mdp = self.mdp(field)
        rises = mdp.kernel.expect(gain).reshape(mdp.cost.shape) - gain[:, None]
        tie = max(tol, _TIED_GAINS) * self.scale + GAIN_ROUNDING * np.abs(gain).max()
        is_worse = (rises > tie) & np.isfinite(mdp.cost)
        if not is_worse.any():
            return 0.0
        savings = optimum.least_q[:, None] - mdp.q(bias)
        return max(_DETERRING_STEPS, 2 * float((savings[is_worse] / rises[is_worse]).max()))

    def stored_q(self, q: Array) -> Array:
        """An optimal Q as a solution holds it, (S, q_width)."""
        return q

    @property
    def constant_kernel(self) -> bool:
        """Whether the kernel does not depend on μ, which spares solvers its derivative."""
        return False

    @property
    def exactness(self) -> Exactness:
        """Whether results are exact, rest on a search over actions, or also rest on a grid."""
        return "exact"

    @property
    def has_finite_actions(self) -> bool:
        """Whether the MDP's columns are all the actions there are, so that no search is needed."""
        return True

    def on_action_grid(self, action_set: Array) -> "Model":
        """The model in which each node offers only its Box actions in ``action_set`` (S, k, m)."""
        raise TypeError("Only a Box of actions can be restricted to some of its points.")

    @property
    def has_discrete_choice(self) -> bool:
        """Whether Box actions have several branches, or Q was seen to jump in such an action."""
        return False

    @property
    def nonconvexity_by_stage(self) -> list[Nonconvexity]:
        """What the last search for Box actions saw of Q at each stage; empty without a search."""
        return []

    def notes(self) -> list[str]:
        """What a reader must know about any figure that comes from this model."""
        notes = self.approximations()
        return (
            [*notes, search_note(self.nonconvexity_by_stage)]
            if self.nonconvexity_by_stage
            else notes
        )

    def approximations(self) -> list[str]:
        """Notes on how the model departs from the game."""
        if self.precision == DOUBLE:
            return []
        return [
            "The game's callbacks compute in float32, so it is solved to that precision: errors "
            "of about 1e-6 of its numbers count as converged. Use float64 for more digits."
        ]

    def warnings(self, mu: Array, choice: ActionDistribution) -> list[str]:
        """Doubts about how well the model stands for the game at a solution's field."""
        return []

    @cached_property
    def roughness(self) -> tuple[float, float]:
        """The machine epsilons that the costs and the kernel show when μ is perturbed."""
        if self.n_states * self.n_actions > _PROBED_PAIRS:
            return DOUBLE, DOUBLE
        return roughness(self.mdp, self.generic_law)

    @property
    def cost_precision(self) -> float:
        """The relative rounding error of the costs that the game's callback returns."""
        return max(self.roughness[0], self.rules.precision["cost"])

    @property
    def cost_resolution(self) -> float:
        """The relative difference below which costs on the lattice count as the same.

        Bounds are moved inward by a margin, so actions that should be equal differ by that much.
        """
        return max(self.cost_precision, MARGIN) if self.rules.bounded else self.cost_precision

    @property
    def precision(self) -> float:
        """The larger of the relative rounding errors of the costs and of the transitions."""
        return max(self.cost_precision, self.roughness[1], self.rules.precision["transition"])

    @property
    def gains_from_threads(self) -> bool:
        """Whether solves are likely to be long calls of LAPACK."""
        return self.n_states > LARGE

    @cached_property
    def generic_law(self) -> Array:
        """A fixed interior μ that has no symmetry."""
        weights = 1 + np.random.default_rng(0).random(self.n_states)
        return np.asarray(weights / weights.sum())

    @cached_property
    def crowded_laws(self) -> list[Array]:
        """Interior laws with most players in the first, the middle or the last state."""
        n = self.n_states
        full = np.unique(np.linspace(0, n - 1, 3).astype(int))
        return [(1 - _CROWDING) * self.generic_law + _CROWDING * np.eye(1, n, x)[0] for x in full]

    @cached_property
    def level_and_scale(self) -> tuple[float, float]:
        """A typical cost, and a typical difference of costs, which tolerances are relative to."""
        return level_and_scale(self.mdp, self.generic_law, self.crowded_laws, self.cost_resolution)

    @property
    def scale(self) -> float:
        """A typical difference of costs, which tolerances are relative to."""
        return self.level_and_scale[1]

    def initial(self) -> Array:
        """The game's initial law on the nodes."""
        return self.nodes.project(self.game.initial)

    def initial_mean_field(self) -> Measure:
        """The mean field of players who stay at the initial law."""
        return self.mean_field(self.initial())

    def on_nodes(self, law: Measure) -> Array:
        """The vector μ on the nodes for a mean field that has already been validated."""
        return self.nodes.project(law)

    def mean_field(self, field: Array) -> Measure:
        """The mean field as a solution holds it: the law, with the aggregate if one is declared."""
        law = self.measure(self.law(field))
        has_aggregate = self.rules.coupling.shape is not None
        return with_aggregate(law, self.aggregate(field)) if has_aggregate else law

    def measure(self, field: Array) -> Measure:
        """A field as a ``Measure`` on the game's states, with its aggregate if it has one."""
        law = self.nodes.measure(self.law(field))
        shape = self.rules.coupling.shape or ()
        if len(field) == self.n_states:
            return law
        return with_aggregate(law, field[self.n_states :].reshape(shape))


def pure_choice(optimum: Optimum, columns: Array | None = None) -> ActionDistribution:
    """The deterministic policy that plays the optimal actions, or else the given ``columns`` (S,).

    If actions lie in a Box, the result holds the action vectors that those columns stand for.
    """
    mdp = optimum.mdp
    columns = optimum.actions if columns is None else columns
    if mdp.action_set is None:
        return ActionDistribution(mdp.table(columns))
    return ActionMixture.pure(mdp.action_set[np.arange(len(columns)), columns])
