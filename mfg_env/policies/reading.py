"""``as_policy``: from anything that a user may pass as a policy to a checked strategy."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any, overload

import numpy as np

from mfg_env.basics.checks import Array, is_solution, one_of, real_array
from mfg_env.definition.game.base import Game, graph_of, rules_of, with_graph, with_rules
from mfg_env.definition.game.horizon_graph import HorizonGraph
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.states import FiniteStates
from mfg_env.definition.spaces.timed_states import HistoryStates, TimedStates
from mfg_env.policies import training
from mfg_env.policies.adapting import adapted
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.profiles import Profile, player_name
from mfg_env.policies.requests import Request
from mfg_env.policies.sources.outputs import OUTPUTS
from mfg_env.policies.staging import at_every_stage, under_every_history
from mfg_env.policies.strategy import Strategy, strategy_behind
from mfg_env.policies.tables import TableStrategy

#: A policy is not tabulated if listing the states would take more numbers than this.
_LARGEST_TABLE = 2**24


@overload
def as_policy(  # type: ignore[overload-overlap]
    game: Game,
    policy: Mapping[str, object],
    *,
    env: Any = None,
    output: str | None = None,
    observation: str | None = None,
    deterministic: bool | None = None,
) -> dict[str, Policy]: ...
@overload
def as_policy(
    game: Game,
    policy: object,
    *,
    env: Any = None,
    output: str | None = None,
    observation: str | None = None,
    deterministic: bool | None = None,
) -> Policy: ...
def as_policy(
    game: Game,
    policy: object,
    *,
    env: Any = None,
    output: str | None = None,
    observation: str | None = None,
    deterministic: bool | None = None,
) -> Policy | dict[str, Policy]:
    """Convert a model, a function or an array to a ``Policy`` that acts as it did in training.

    A policy whose behaviour in training cannot be reproduced is refused.
    Every function that takes a policy calls this for you. Call it yourself to give the keywords.
    Networks and running statistics are copied, so further training does not change the result.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: A model of Stable-Baselines3 or sb3-contrib, or its ``predict``; a torch module or
            a CleanRL agent; a subclass of ``Policy``; a function of a batch of n observations; an
            array (S, A) of probabilities, or (S, m) of Box actions; or a dict of these by player.
            With a horizon an array may have a first axis of T steps, any callable may take
            ``(x, t)``, and a stationary policy is played at every step. Under common noise
            an array may be (T, Z, S, A), and a callable may take ``(x, t, z)``.
        env: The environment that it was trained in, whose wrappers are replayed. By default it is
            the model's own, if that still has one.
        output: What a function or a module returns: "actions" (n,) or (n, m); "samples" of them;
            or, each (n, A), "probabilities", "logits" or "q", the Q-values of rewards.
        observation: What it sees before any wrapper: "state", "one_hot" (n, S), or "informed", as
            with ``observe_mean_field=True``. By default its spaces tell, or else it is "state".
        deterministic: True takes a model's mode, and False its law. By default Discrete actions
            of an actor-critic follow their law, and Q-networks and Box actions take the mode.

    >>> from mfg_env import make_game
    >>> game = make_game("left_right")
    >>> as_policy(game, lambda x: x @ [[0, 0], [0, 2]], output="logits", observation="one_hot")
    Policy([[0.5      0.5     ]
            [0.119203 0.880797]])
    """
    if output is not None:
        one_of("output", output, OUTPUTS)
    if not isinstance(deterministic, bool | None):
        raise TypeError(f"deterministic must be True, False or None, got {deterministic!r}.")
    request = Request(env, output, observation, deterministic)
    if isinstance(policy, Mapping):
        return {
            name: _read(game, policy[name], replace(request, player=name)).policy for name in policy
        }
    return _read(game, policy, request).policy


def strategy_of(game: Game, policy: object) -> Strategy:
    """The strategy of one policy, as ``as_policy`` reads it without keywords."""
    return _read(game, policy, Request())


def deviation_of(game: Game, deviation: object, informed: bool) -> Strategy:
    """The strategy of a deviating player, who may observe the empirical measure if ``informed``.

    A model's declared spaces say whether it does. A function declares none, so it gets informed
    observations whenever ``informed`` is set.
    """
    usual_observation = "informed" if informed and not isinstance(deviation, Policy) else None
    strategy = _read(game, deviation, Request(usual_observation=usual_observation))
    if strategy.informed and not informed:
        raise ValueError("This deviation sees e_t, so it needs deviator='informed'.")
    return strategy


def players_of(game: Game, policies: Mapping[str, object], n_players: int) -> dict[str, Strategy]:
    """Each player's strategy. Players with the same policy object share one."""
    if len(policies) != n_players or set(policies) != set(map(player_name, range(n_players))):
        raise ValueError(
            f"A dict of policies needs one for each of player_0 to {player_name(n_players - 1)}, "
            f"as n_players={n_players}; its keys are {list(policies)}."
        )
    read: dict[int, Strategy] = {}
    for name, policy in policies.items():
        if id(policy) not in read:
            try:
                read[id(policy)] = strategy_of(game, policy)
            except (TypeError, ValueError) as error:
                error.add_note(f"That is the policy of {name}.")
                raise
    return {name: read[id(policies[name])] for name in map(player_name, range(n_players))}


def profile_of(game: Game, policy: object, n_players: int) -> tuple[Profile, dict[str, Strategy]]:
    """The profile of N players, from one policy for all or from a dict of policies by player.

    The second result is each player's strategy by name, and is empty unless a dict was given.
    """
    rules_of(game).coupling.require_players()
    if not isinstance(policy, Mapping):
        return Profile.shared(strategy_of(game, policy), n_players), {}
    players = players_of(game, policy, n_players)
    return Profile.of_players(list(players.values())), players


def _read(game: Game, policy: object, request: Request) -> Strategy:
    """The checked strategy of one policy: one of the library's own, an array, or a user's model.

    In a game with a horizon, a stationary policy is played at every step.
    """
    graph = graph_of(game)
    policy = graph.translate(policy)
    model, deterministic = training.unwrap_predict(policy, request.deterministic)
    request = replace(request, deterministic=deterministic)
    if is_solution(model):
        raise TypeError("policy must be a policy, got a whole solution. Pass solution.policy.")
    if isinstance(model, Mapping):
        raise TypeError(
            "A dict of policies by player needs N players: pass it to simulate or nash_gap. Here, "
            "pass one of them."
        )
    existing = strategy_behind(model)
    is_model = hasattr(model, "predict") or callable(model)
    is_table = not is_model and isinstance(graph.rules.states, FiniteStates)

    if isinstance(graph.observed_states, TimedStates):
        is_one_table = is_table and np.ndim(real_array("policy", model)) < 3
        is_stationary = existing is not None and not isinstance(existing.states, TimedStates)
        if is_one_table or is_stationary:
            stationary = _read(with_rules(game, graph.rules), model, request)
            return _tabulated(at_every_stage(stationary, graph.observed_states))
    if isinstance(graph, HorizonGraph) and graph.has_common_noise and _is_blind(existing):
        without_noise = with_graph(game, graph.along(graph.tree.path_to(len(graph) - 1)))
        blind = _read(without_noise, model, request)
        return _tabulated(under_every_history(blind, graph.observed_states))
    if existing is not None:
        existing.require_fit(game)
        if not deterministic:
            request.refuse_keywords("a policy that has been read already")
            return existing
        # The likeliest action is asked for, which is read from predict as for any other model.
        request = replace(request, usual_observation="informed" if existing.informed else None)
    if is_table:
        request.refuse_keywords("an array, which holds probabilities or Box actions")
        return _of_table(game, model, bool(deterministic))
    return _tabulated(adapted(game, model, request))


def _is_blind(strategy: Strategy | None) -> bool:
    """Whether a strategy of the library was made for a horizon without common noise."""
    return strategy is not None and not isinstance(strategy.states, HistoryStates)


def _tables_by_stage(table: Any, timed: TimedStates, actions: Actions) -> Array:
    """A user's tables as an array with one for each stage, leaves included.

    They are given for each step. Under common noise they may also be given for each step and
    shock, or for each history as a solution has them.
    """
    tree = timed.tree
    states = timed.game_states
    columns = actions if actions.kind == "Discrete" else None
    leading = [None] * (2 if tree.n_shocks and np.ndim(real_array("policy", table)) > 3 else 1)
    tables = ordered_array("policy", table, *leading, states, columns)
    # The action at a leaf has no effect, so it repeats that of the stage before.
    stages = np.append(np.arange(tree.n_inner), tree.parents[tree.n_inner :])
    if tables.shape[:-1] == (tree.depth, tree.n_shocks, states.size):
        return np.asarray(tables[tree.times[stages], tree.shocks[stages]])
    if tables.shape[:2] == (tree.depth, states.size) and len(leading) == 1:
        return np.asarray(tables[tree.times[stages]])
    if tables.shape[:2] == (tree.n_inner, states.size) and len(leading) == 1:
        return np.asarray(tables[stages])
    by_shock = f" or {(tree.depth, tree.n_shocks, states.size, actions.size)} by step and shock,"
    raise ValueError(
        f"policy has shape {tables.shape}; expected {(tree.depth, states.size, actions.size)}, "
        f"with a table for each step,{by_shock if tree.n_shocks else ''} or one table for all."
    )


def _of_table(game: Game, table: Any, deterministic: bool) -> Strategy:
    """The strategy of an array with a row a state, or with a horizon one such table a step."""
    rules = rules_of(game)
    policy_states = graph_of(game).observed_states
    states = rules.states
    actions = rules.actions
    assert isinstance(states, FiniteStates)
    columns = actions if actions.kind == "Discrete" else None
    reads_history = False
    if isinstance(policy_states, TimedStates):
        tree = policy_states.tree
        n = states.size
        rows = np.concatenate(_tables_by_stage(table, policy_states, actions))
        choice = actions.from_table(
            rows, len(rows), lambda row: f"step {tree.times[row // n]}, state {row % n}"
        )
        reads_history = len(table) != tree.depth
    else:
        rows = ordered_array("policy", table, states, columns)
        choice = actions.from_table(rows, states.size, states.name)
    if deterministic:
        choice = actions.pure(choice.likeliest())
    strategy = TableStrategy(policy_states, actions, policy_states.nodes(None, 0), choice)
    strategy.reads_history = reads_history
    return strategy


def _tabulated(strategy: Strategy) -> Strategy:
    """The strategy as a table, which is much faster, if that is exact and not too large.

    It is exact on finitely many states, if the action distribution is known and depends on the
    state alone. Any other strategy is returned as it is.
    """
    states = strategy.states
    if not states.is_finite or strategy.informed or not strategy.plays_its_law:
        return strategy
    nodes = states.nodes(None, 0)
    if prod(nodes.shape or ()) * states.numbers_per_state > _LARGEST_TABLE:
        return strategy
    table = TableStrategy(states, strategy.actions, nodes, strategy.at_nodes(nodes))
    table.may_choose_forbidden = strategy.may_choose_forbidden
    table.reads_history = strategy.reads_history
    table.notes = strategy.notes
    return table
