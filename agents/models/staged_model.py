"""The model of a game with a horizon T, which joins one model for each of its N stages.

Those are the stages, or under common noise the histories of shocks. Its states are pairs of a
stage and a node, in the layers of ``agents.numerics.staged``. Its μ is the flow of all stages' laws
as one vector, divided by N. Its field is that μ, followed by the aggregates or prices of the stages
before T if μ alone does not determine them.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np

from agents.models.base import Exactness, Model
from agents.models.best_actions import Nonconvexity
from agents.models.scale import above_least, level_and_scale
from agents.models.steady_state import SteadyState, steady_state_on, unsettled_path
from agents.models.tolls import Tolls
from agents.numerics.criteria import TotalCost
from agents.numerics.deadline import check_time
from agents.numerics.mdp import MDP, Optimum, policy_mean
from agents.numerics.staged import StagedMDP, of_successors, pass_on, terminal_layer
from mfg_env.basics.checks import Array
from mfg_env.basics.memory import require_memory
from mfg_env.basics.trees import Tree
from mfg_env.definition.game.base import Game, graph_of, with_rules
from mfg_env.definition.game.horizon_graph import HorizonGraph
from mfg_env.definition.spaces.action_distributions import (
    ActionDistribution,
    concatenated,
    distribution_of,
)
from mfg_env.definition.spaces.flows import Flow, law_of_stage
from mfg_env.definition.spaces.grids import Grid, GridSize
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.policies.staging import at_stage
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

#: The mass put in a state that nobody can reach, if the game is undefined at 0, as with log μ.
_TRACE = 1e-30
#: The memory that a solve needs for each node and action at each step.
_BYTES_A_PAIR = 200.0
#: The default number of nodes in one dimension under Discrete actions. It is below that of a
#: stationary game, since every step can have a kernel of its own.
_ON_A_LINE = 201
#: The precision of the callbacks is probed at this many steps.
_PROBED_STEPS = 3
#: With Box actions, each stage's lattice takes long, so this many stages set the scale of the
#: costs.
_SCALED_STAGES = 17

T = TypeVar("T")
#: Gives the policy at a step, from the step's number and its law, followed by any prices.
Chooser = Callable[[int, Array], ActionDistribution]


class ForwardPass(NamedTuple):
    """A policy at all steps, the field of the flow that it induces, and the MDP along that flow."""

    choice: ActionDistribution
    field: Array
    mdp: StagedMDP
    #: The field at which the model of each stage was evaluated. Unlike ``field``, these
    #: include any trace of mass that was put in unreachable states.
    fields: list[Array]


class _CachedMDP(NamedTuple):
    """The MDP of one field, and whether its kernels were checked there and not merely guessed."""

    field: Array
    mdp: StagedMDP
    is_confirmed: bool


class _TerminalModel(Model):
    """The model of step T, where players pay the terminal cost and do not move."""

    def mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        cost = self.rules.freeze(self.measure(mu)).paid_at_the_end(self.nodes.states)
        cost = self.tolled(cost[:, None], mu, self.neutral_policy().options()[:, :1])[:, 0]
        width = self.n_actions if action_set is None else action_set.shape[1]
        return terminal_layer(cost, width, self.discount, action_set)

    def on_action_grid(self, action_set: Array) -> "_TerminalModel":
        finite = copy(self)
        finite.n_actions = action_set.shape[1]
        return finite

    def tables_for_differences(self, mu: Array) -> tuple[Array, Array]:
        return self.mdp(mu).cost, np.empty(0)

    @property
    def constant_kernel(self) -> bool:
        return True


class StagedModel(Model):
    """Joins the models of the stages into one, whose states are the layers of all steps.

    ``build`` makes the stationary model of one step from a game with that step's rules and a grid.
    """

    def __init__(
        self, game: Game, grid: GridSize, build: Callable[[Game, GridSize], Model]
    ) -> None:
        graph = cast(HorizonGraph, graph_of(game))
        self.graph = graph
        self.tree = graph.tree
        #: The number of stages at which players decide. They come first.
        self.n_inner = graph.tree.n_inner
        self._timed_states = graph.observed_states
        if grid is None and graph.terminal_value is not None:
            grid = graph.terminal_value.nodes
        if grid is None and graph.rules.actions.kind == "Discrete" and graph.rules.states.layout:
            grid = cast(Grid, graph.rules.states.nodes(None, _ON_A_LINE))
        first = build(with_rules(game, graph.rules), self._timed_states.without_time_axis(grid))
        require_memory(
            _BYTES_A_PAIR * self.n_inner * first.n_states * first.n_actions,
            f"A horizon of {self.n_inner:,} {'histories' if graph.has_common_noise else 'steps'} "
            f"on {first.n_states:,} states or nodes",
            "Use fewer steps, or a coarser grid.",
        )
        self._first = first
        super().__init__(game, self._timed_states.layers(first.nodes))
        self.criterion = TotalCost(game.discount, graph.tree)
        self._last_pass: ForwardPass | None = None
        self._last: _CachedMDP | None = None

    @cached_property
    def stages(self) -> list[Model]:
        """The model of each stage. Steps with the same rules share one."""
        by_rules = {self._first.rules: self._first}
        latest = self._first
        for rules, successors in self.graph.stages:
            check_time()
            if rules in by_rules:
                continue
            game = with_rules(self.game, rules)
            latest = (
                latest.for_stage(game) if successors else _TerminalModel(game, self.stage_nodes)
            )
            by_rules[rules] = latest
        return [by_rules[stage.rules] for stage in self.graph.stages]

    @property
    def deciding_stages(self) -> list[Model]:
        return self.stages[: self.n_inner]

    def by_history(self, mu: Array, values: Array) -> Array:
        is_news = self.tree.odds < 1
        laws = len(self.tree) * self.layers(mu)[is_news]
        return policy_mean(laws, self.layers(values)[is_news])

    @property
    def stage_nodes(self) -> Nodes:
        return self._first.nodes

    @property
    def has_finite_actions(self) -> bool:
        return self._first.has_finite_actions

    def on_action_grid(self, action_set: Array) -> "StagedModel":
        _ = self.scale  # Tolerances mean the same on both models.
        by_stage = zip(self.stages, self.layers(action_set), strict=True)
        return self._with_stages([stage.on_action_grid(options) for stage, options in by_stage])

    def with_tolls(self, tolls: Sequence[Tolls]) -> Self:
        _ = self.scale
        by_stage = zip(self.stages, tolls, strict=True)
        return self._with_stages([stage.with_tolls([own]) for stage, own in by_stage])

    def _with_stages(self, stages: list[Model]) -> Self:
        """A copy with these models of the stages, which has forgotten all MDPs."""
        other = copy(self)
        other.stages = stages
        other._first = stages[0]
        other.n_actions = stages[0].n_actions
        other._last = None
        other._last_pass = None
        return other

    def _joined_mdp(self, layers: Sequence[MDP]) -> StagedMDP:
        return StagedMDP.of(layers, self.tree)

    def layers(self, table: Array) -> Array:
        """An array with a row for each step and node, reshaped to a first axis for the steps."""
        return table.reshape(len(self.tree), -1, *table.shape[1:])

    def fields(self, field: Array) -> list[Array]:
        laws = self.layers(self.law(field))
        laws = laws / laws.sum(axis=1, keepdims=True)
        aggregates = field[self.n_states :].reshape(self.n_inner, -1)
        return [*np.hstack([laws[: self.n_inner], aggregates]), *laws[self.n_inner :]]

    def joined(self, fields: Sequence[Array]) -> Array:
        n = len(self.stage_nodes)
        laws = np.concatenate([field[:n] for field in fields]) / len(fields)
        return np.concatenate([laws, *(field[n:] for field in fields[: self.n_inner])])

    def choices(self, choice: ActionDistribution) -> list[ActionDistribution]:
        action_sets = (
            [None] * (len(self.tree))
            if choice.action_set is None
            else self.layers(choice.action_set)
        )
        return list(map(distribution_of, self.layers(choice.weights), action_sets))

    def joined_choice(self, choices: Sequence[ActionDistribution]) -> ActionDistribution:
        """The policy on all layers, from those of the steps before T.

        Step T plays its first column, which is the only one allowed there.
        """
        ending = np.zeros(choices[-1].weights.shape)
        ending[:, 0] = 1
        return concatenated([*choices, *[choices[-1].with_weights(ending)] * len(self.tree.leaves)])

    def _name_of(self, stage: int) -> str:
        """A stage as messages name it: by its step, and by any shocks that lead to it."""
        step = f"step t = {self.tree.times[stage]}"
        shocks = self.graph.shocks_at(np.array(self.tree.path_to(stage)))
        return step if shocks is None else f"{step}, after the shocks {shocks.tolist()}"

    def _with_traces(self, work: Callable[[Array], T], field: Array, earlier: Sequence[MDP]) -> T:
        """Call ``work`` at the field of one step, and retry with traces of mass if that fails.

        Costs such as log μ raise a ``ValueError`` in empty states. The retry puts a trace of mass
        in the empty states that no policy can reach, given the MDPs of the ``earlier`` steps. If
        there are no such states, the error is raised.
        """
        check_time()
        try:
            return work(field)
        except ValueError as error:
            error.add_note(f"That was at {self._name_of(len(earlier))}.")
            is_reachable = self.start > 0
            for stage, later in pairwise(self.tree.path_to(len(earlier))):
                playable = is_reachable[:, None] & np.isfinite(earlier[stage].cost)
                outflows = earlier[stage].pushed(playable.astype(float)).reshape(-1, len(playable))
                is_reachable = outflows[later - self.tree[stage][0][0]] > 0
            unreachable = np.flatnonzero(~is_reachable & (field[: len(is_reachable)] == 0))
            if not len(unreachable):
                raise
        field = field.copy()
        field[unreachable] = _TRACE
        return work(field)

    @cached_property
    def start(self) -> Array:
        """The initial law on the nodes of step 0."""
        return self.stages[0].initial()

    @cached_property
    def steady_state(self) -> SteadyState | None:
        """The steady state whose values are the terminal cost, if there is one.

        Under common noise there is none that the scenarios would all come back to.
        """
        value = self.graph.terminal_value
        if value is None or self.graph.has_common_noise:
            return None
        return steady_state_on(self.stages[-2], value)

    def mdp(self, mu: Array, action_set: Array | None = None) -> StagedMDP:
        return self._mdp_along(mu, action_set, confirm=False)

    def confirmed_mdp(self, mu: Array, action_set: Array | None = None) -> StagedMDP:
        return self._mdp_along(mu, action_set, confirm=True)

    def _mdp_along(self, mu: Array, action_set: Array | None, confirm: bool) -> StagedMDP:
        """Join the MDPs of all steps at the flow μ, from ``confirmed_mdp`` if ``confirm``."""
        last = self._last
        if last is not None and action_set is None:
            is_usable = last.is_confirmed or not confirm
            if is_usable and np.array_equal(mu, last.field):
                return last.mdp
        action_sets = [None] * (len(self.tree)) if action_set is None else self.layers(action_set)
        layers = list[MDP]()
        for stage, field, actions in zip(self.stages, self.fields(mu), action_sets, strict=True):
            if actions is None and len(layers) >= self.n_inner:
                actions = layers[-1].action_set  # Step T needs as many columns as the others.
            build = stage.confirmed_mdp if confirm else stage.mdp
            layers.append(self._with_traces(partial(build, action_set=actions), field, layers))
        return self._cached(mu, self._joined_mdp(layers), confirm)

    def _cached(self, field: Array, mdp: StagedMDP, is_confirmed: bool = True) -> StagedMDP:
        """Return ``mdp``, and keep it as the MDP of this field unless its actions lie in a Box."""
        if mdp.action_set is None:
            self._last = _CachedMDP(field.copy(), mdp, is_confirmed)
        return mdp

    def first_laws(self, start: Array) -> Array:
        """A row for the law of each stage, which is ``start`` at the roots and 0 elsewhere."""
        return np.outer(self.tree.times == 0, start)

    def forward_pass(
        self, choose: Chooser, field: Array, start: Array | None = None
    ) -> ForwardPass:
        """Move the population from step 0 to T, with ``choose`` giving the policy at each step.

        It starts from ``start``, or by default from the initial law. Only the prices of ``field``
        are used, and only in a game with markets.
        """
        laws = self.first_laws(self.start if start is None else start)
        n = len(self.stage_nodes)
        with_prices = self.fields(field) if self.rules.coupling.market else laws
        choices = list[ActionDistribution]()
        fields = []
        evaluated_at = []
        layers = list[MDP]()

        def played(step: int, given: Array) -> tuple[ActionDistribution, Array, MDP]:
            stage = self.stages[step]
            choice = choose(step, given)
            stage_field = stage.field(given, choice)
            return choice, stage_field, stage.confirmed_mdp(stage_field, choice.action_set)

        def terminal(stage: int, law: Array) -> tuple[Array, MDP]:
            return law, self.stages[stage].mdp(law, choices[-1].action_set)

        for stage, law in enumerate(laws):
            law /= law.sum()
            if self.tree[stage]:
                given = np.append(law, with_prices[stage][n:])
                choice, stage_field, mdp = self._with_traces(partial(played, stage), given, layers)
                choices.append(choice)
                pass_on(self.tree[stage], mdp.pushed(law[:, None] * choice.weights), laws)
            else:
                stage_field, mdp = self._with_traces(partial(terminal, stage), law, layers)
            evaluated_at.append(stage_field)
            fields.append(np.append(law, stage_field[n:]))
            layers.append(mdp)
        field = self.joined(fields)
        whole_mdp = self._cached(field, self._joined_mdp(layers))
        result = ForwardPass(self.joined_choice(choices), field, whole_mdp, evaluated_at)
        self._last_pass = result if start is None and self.has_finite_actions else None
        return result

    def evaluated_fields(self, choice: ActionDistribution, field: Array) -> list[Array]:
        return self.forward_pass(self.following(choice), field).fields

    def following(self, choice: ActionDistribution) -> Chooser:
        """The ``Chooser`` that plays ``choice``, but replaces what a step's law forbids."""
        choices = self.choices(choice)
        return lambda step, law: self.stages[step].permitted(choices[step], law)

    def _playing(self, strategy: Strategy) -> Chooser:
        """The ``Chooser`` that asks a user's strategy at each step."""
        return lambda stage, law: self.stages[stage].played_once(at_stage(strategy, stage), law)

    def flow_of(self, strategy: Strategy, start: Array) -> Array:
        """The μ of players who follow a strategy from the first layer of ``start``."""
        first_law = self.fields(start)[0]
        forward = self.forward_pass(self._playing(strategy), start, first_law)
        return self.law(forward.field)

    def scored_pair(
        self, choice: ActionDistribution, mu: Array
    ) -> tuple[ActionDistribution, Array]:
        forward = self._last_pass
        if forward is None or forward.choice is not choice or self.rules.coupling.market:
            forward = self.forward_pass(self.following(choice), mu)
        self._cached(forward.field, forward.mdp)
        if self.rules.coupling.market:
            return forward.choice, forward.field
        return forward.choice, self.law(forward.field)

    def _choice_along(self, choose: Chooser, mu: Array) -> ActionDistribution:
        """The policy that ``choose`` gives at the laws of the flow μ, which it need not induce."""
        fields = self.fields(mu)
        layers = self.mdp(mu).layers
        choices = [
            self._with_traces(partial(choose, step), fields[step], layers[:step])
            for step in range(self.n_inner)
        ]
        return self.joined_choice(choices)

    def played(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        return self._choice_along(self._playing(strategy), mu)

    def permitted(self, choice: ActionDistribution, mu: Array) -> ActionDistribution:
        return self._choice_along(self.following(choice), mu)

    def neutral_policy(self) -> ActionDistribution:
        return self.joined_choice([stage.neutral_policy() for stage in self.deciding_stages])

    def field(self, mu: Array, choice: ActionDistribution | None) -> Array:
        if len(mu) > self.n_states or not self.rules.coupling.has_actions:
            return mu
        choices = [None] * self.n_inner if choice is None else self.choices(choice)
        by_step = zip(self.deciding_stages, self.fields(mu), choices, strict=False)
        n = len(self.stage_nodes)
        aggregates = [stage.field(law, chosen)[n:] for stage, law, chosen in by_step]
        return np.concatenate([mu, *aggregates])

    def excess(self, field: Array, choice: ActionDistribution) -> Array:
        by_step = zip(self.deciding_stages, self.fields(field), self.choices(choice), strict=False)
        return np.concatenate(
            [stage.excess(stage_field, chosen) for stage, stage_field, chosen in by_step]
        )

    def aggregate(self, field: Array) -> Array:
        by_step = zip(self.deciding_stages, self.fields(field), strict=False)
        return np.array([stage.aggregate(stage_field) for stage, stage_field in by_step])

    def measure(self, field: Array) -> Flow:
        laws = np.array(self.fields(self.law(field)))
        aggregate = self.aggregate(field) if len(field) > self.n_states else None
        return Flow(self.stage_nodes.measure(laws[0]), laws, aggregate, tree=self.tree)

    def mean_field(self, field: Array) -> Flow:
        flow = self.measure(field)
        aggregate = None if self.rules.coupling.shape is None else self.aggregate(field)
        rest = None if self.steady_state is None else self.steady_state.mean_field
        return Flow(law_of_stage(flow, 0), flow.weights, aggregate, rest, tree=self.tree)

    def on_nodes(self, law: Measure) -> Array:
        return self.joined(
            [self.stage_nodes.project(law_of_stage(law, step)) for step in range(len(self.tree))]
        )

    def initial(self) -> Array:
        """The flow of players who favour no action, or else one that jumps to the steady state."""
        if self.steady_state is not None:
            return self.joined([self.start, *[self.steady_state.law] * self.n_inner])
        return self.law(self.scored_pair(self.neutral_policy(), self.generic_law)[1])

    def initial_mean_field(self) -> Measure:
        return graph_of(self.game).constant_field(self.stage_nodes.measure(self._first.initial()))

    def optimum(self, mu: Array, start: ActionDistribution | None = None) -> Optimum:
        if self.has_finite_actions:
            return self.confirmed_mdp(mu).solve()
        return self._searched_optimum(mu, start)

    def _searched_optimum(self, mu: Array, start: ActionDistribution | None) -> Optimum:
        """Backward induction, with a search over the whole Box of actions at each stage."""
        _ = self.scale  # Computing the scale also sets it on the stages, whose searches need it.
        fields = self.fields(mu)
        starts = [None] * len(fields) if start is None else self.choices(start)
        values = np.zeros((len(fields), len(self.stage_nodes)))
        layers: dict[int, MDP] = {}
        width = 1 if start is None else 1 + start.weights.shape[1]
        q = np.empty((*values.shape, width))
        for stage, model in reversed(list(enumerate(self.stages))):
            next_values = of_successors(self.tree[stage], values)
            if self.graph.is_terminal(stage):  # It needs as many columns as the other stages.
                any_actions = self._first.neutral_policy().options()[:, :1].repeat(width, axis=1)
                layers[stage] = model.mdp(fields[stage], any_actions)
            else:
                layers[stage] = model.mdp_with_minimiser(fields[stage], next_values, starts[stage])
            q[stage] = layers[stage].q(next_values)
            values[stage] = q[stage].min(axis=1)
        mdp = self._joined_mdp([layers[stage] for stage in sorted(layers)])
        return mdp.optimum_with(q.reshape(-1, width))

    def strategy(
        self, choice: ActionDistribution, mean_field: Measure | None = None
    ) -> TableStrategy:
        return TableStrategy(self._timed_states, self.rules.actions, self.nodes, choice, mean_field)

    def stored_q(self, q: Array) -> Array:
        stored = np.array(self.stages[0].stored_q(q))
        for layer, stage in zip(self.layers(stored), self.stages, strict=True):
            if stage.rules.doomed is not None:
                layer[stage.rules.doomed] = np.inf
        return self._timed_states.shaped(stored)

    @property
    def exactness(self) -> Exactness:
        return self.stages[0].exactness

    @property
    def nonconvexity_by_stage(self) -> list[Nonconvexity]:
        return [seen for stage in self.stages for seen in stage.nonconvexity_by_stage]

    def approximations(self) -> list[str]:
        return list(dict.fromkeys([*super().approximations(), *self.stages[0].approximations()]))

    def warnings(self, mu: Array, choice: ActionDistribution) -> list[str]:
        rest = self.steady_state
        texts = [] if rest is None else unsettled_path(rest, self.mean_field(mu))
        by_step = zip(self.stages, self.fields(mu), self.choices(choice), strict=True)
        for step, (stage, field, chosen) in enumerate(by_step):
            at_step = stage.warnings(field, chosen)
            if at_step:
                return [*texts, f"{at_step[0]} That is first so at step {self.tree.times[step]}."]
        return texts

    @cached_property
    def roughness(self) -> tuple[float, float]:
        probed = np.linspace(0, self.n_inner - 1, _PROBED_STEPS).astype(int)
        stages = [self.stages[step] for step in probed]
        cost_precision = max(stage.cost_precision for stage in stages)
        precision = max(stage.precision for stage in stages)
        return cost_precision, precision

    @property
    def gains_from_threads(self) -> bool:
        return False

    @cached_property
    def generic_law(self) -> Array:
        return self._at_every_step(self._first.generic_law)

    @cached_property
    def crowded_laws(self) -> list[Array]:
        return [self._at_every_step(law) for law in self._first.crowded_laws]

    def _at_every_step(self, law: Array) -> Array:
        """The μ of a flow that stays at one law."""
        return np.tile(law / (len(self.tree)), len(self.tree))

    @cached_property
    def level_and_scale(self) -> tuple[float, float]:
        """The level and the scale of the costs, after each step's least cost is subtracted.

        No policy changes those least costs, so they must not count as differences. The level is
        therefore 0. The result is also set on the model of every step.
        """

        def levelled(mu: Array) -> MDP:
            """The MDP of the sampled stages, each at the same law."""
            law = len(sample) * mu[: len(self.stage_nodes)]
            layers = list[MDP]()
            for number in sample:
                actions = None if self.tree[number] else layers[-1].action_set
                mdp = self.stages[number].mdp(law, actions)
                layers.append(replace(mdp, cost=above_least(mdp.cost, self.cost_resolution)))
            return StagedMDP.of(layers, tree)

        sample, tree = self._telling_stages()
        laws = self._first.generic_law, *self._first.crowded_laws
        generic, *crowded = (np.tile(law, len(sample)) / len(sample) for law in laws)
        shared = level_and_scale(levelled, generic, crowded, self.cost_precision)
        for stage in dict.fromkeys(
            self.stages
        ):  # The searches of all steps then have the same tolerances.
            stage.level_and_scale = shared
            stage.roughness = self.roughness
        return shared

    def _telling_stages(self) -> tuple[Sequence[int], Tree]:
        """The stages whose costs set the scale, and their tree. A long chain may give a sample."""
        if self.has_finite_actions or self.graph.has_common_noise:
            return range(len(self.tree)), self.tree
        steps = min(self.n_inner, _SCALED_STAGES - 1)
        sample = np.linspace(0, self.n_inner, steps + 1).round().astype(int)
        return sample.tolist(), Tree.chain(steps)
