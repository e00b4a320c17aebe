"""``from_openspiel``: a mean-field game of OpenSpiel as a game with a horizon.

A node is a ``pyspiel.State`` of the game tree, and its name is its observation string. The nodes of
one step with the same name are one state.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.game.base import graph_of
from mfg_env.definition.game.finite import FiniteGame
from mfg_env.peers.openspiel_recipes import pack, unpack
from mfg_env.peers.openspiel_steps import Law, Nodes, Play, refusal
from mfg_env.peers.openspiel_survey import steps_of

#: The tolerance for the fingerprint of an unpickled game, since machines round differently.
_REBUILT_ROUNDING = 1e-10


def from_openspiel(game: Any) -> FiniteGame:
    """The game of a ``pyspiel.Game`` with one population, whose nodes are called as they are.

    Rewards become costs, and illegal actions are forbidden. States are numbered as in
    ``distribution_support``. Any function that takes a policy for this game also takes one of
    OpenSpiel's. A game is refused unless its rewards and transitions follow from the observation
    string and the current μ.

    Args:
        game: A mean-field game, from ``pyspiel.load_game``.

    >>> import pyspiel  # doctest: +SKIP
    >>> from_openspiel(pyspiel.load_game("mfg_crowd_modelling")).horizon  # doctest: +SKIP
    10
    """
    if not hasattr(game, "new_initial_states") or game.get_type().dynamics.name != "MEAN_FIELD":
        raise TypeError(f"from_openspiel takes a mean-field game from pyspiel.load_game: {game!r}.")
    if game.num_players() != 1:
        raise refusal(
            game,
            f"it has {game.num_players()} populations, and only one is taken. Write one "
            "FiniteGame with the population in its states.",
        )
    tree = NumberedGame(game)
    wrapped = FiniteGame(
        tree.n_states,
        tree.n_actions,
        tree.cost,
        tree.transition,
        1.0,
        horizon=tree.horizon,
        initial=tree.initial,
        name=str(game),
    )
    graph_of(wrapped).translate = tree.table
    return wrapped


class _StepTables(NamedTuple):
    """The costs (S, A) and the kernel (S·A, S) of one step."""

    cost: Array
    kernel: Matrix


class _Evaluation(NamedTuple):
    """A step's tables at one μ, with the nodes that it was played from and those it led to."""

    mu: Array
    arrived: Nodes
    reached: Nodes
    tables: _StepTables


class NumberedGame:
    """An OpenSpiel game with numbered states, which gives its costs and kernel at each step and μ.

    If the game can end for a player before the horizon, there is one more state, the last, in which
    such players wait at no cost.
    """

    def __init__(self, game: Any) -> None:
        self._game = game
        initial, self._steps = steps_of(game)
        self.horizon = len(self._steps)
        self.n_actions: int = game.num_distinct_actions()
        #: For each step, the state number of each observation string.
        self._numbers = [_numbered(step.nodes) for step in self._steps]
        self._n_playing = max(max(numbers.values()) for numbers in self._numbers) + 1
        self.n_states = self._n_playing + 1 if self._ends_early() else self._n_playing
        self._numbers[0] = self._first_numbers()
        self._numbers.append(self._terminal_numbers())
        starts = [self._numbers[0][name] for name in initial]
        self.initial = np.bincount(starts, list(initial.values()), self.n_states)
        #: For each step, the result of ``_moves`` at the uniform law.
        self._at_uniform = [self._moves(step.at_uniform, t) for t, step in enumerate(self._steps)]
        #: The latest evaluation of each step.
        self._last: dict[int, _Evaluation] = {}

    def _ends_early(self) -> bool:
        """Whether the game can end for a player before its last step."""
        plays = [step.at_uniform for step in self._steps[:-1]]
        return any(play.final_rewards or not all(play.moves.values()) for play in plays)

    def _first_numbers(self) -> dict[str, int]:
        """The state numbers of the nodes of step 0, which no ``distribution_support`` lists.

        The nodes are matched one to one with those of the later step that has the most, so that the
        total ℓ1 distance between their observation tensors is least, and take their numbers. If
        that is not possible, they keep the numbers that they have.
        """
        from scipy.optimize import linear_sum_assignment
        from scipy.spatial.distance import cdist

        layers = [step.nodes for step in self._steps]
        widest = max(range(1, self.horizon), key=lambda t: len(layers[t]), default=0)
        has_tensors = self._game.get_type().provides_observation_tensor
        if widest == 0 or len(layers[widest]) < len(layers[0]) or not has_tensors:
            return self._numbers[0]
        first_tensors = [node.observation_tensor(0) for node in layers[0].values()]
        later_tensors = [node.observation_tensor(0) for node in layers[widest].values()]
        numbers = [self._numbers[widest][name] for name in layers[widest]]
        distances = cdist(first_tensors, later_tensors, "cityblock")
        nearest = linear_sum_assignment(distances)[1]
        return {name: numbers[index] for name, index in zip(layers[0], nearest, strict=True)}

    def _terminal_numbers(self) -> dict[str, int]:
        """The state numbers of the nodes after the last step, from their ``distribution_support``.

        The result is empty unless that lists them all.
        """
        nodes = self._steps[-1].at_uniform.reached
        support: list[str] = []
        with suppress(Exception):  # OpenSpiel does not require a terminal node to answer.
            support = list(next(iter(nodes.values())).distribution_support())
        if not set(nodes) <= set(support[: self._n_playing]):
            return {}
        return {name: number for number, name in enumerate(support[: self._n_playing])}

    def _law(self, mu: Array, t: int) -> Law:
        """The weights μ (S,) as a dict by the observation strings of step t."""
        masses = mu.tolist()
        return {name: masses[state] for name, state in self._numbers[t].items()}

    def decisions(self, mu: Array, t: int) -> Iterator[tuple[int, Any, float]]:
        """Yield each state of step t, its node after the update with μ, and the reward so far."""
        step = self._steps[t]
        for name, node, reward in step.decisions(step.nodes, self._law(mu, t)):
            yield self._numbers[t][name], node, reward

    def _moves(self, play: Play, t: int) -> _StepTables:
        """The transition kernel of step t, and the part of its costs that depends on the action.

        That part is +inf for an illegal action, and otherwise minus the expected reward of the
        terminal nodes that the action leads to.
        """
        done = self.n_states - 1
        width = self.n_actions
        cost = np.zeros((self.n_states, width))
        # Rows that no legal action fills lead to the last state.
        laws = [[(done, 1.0)]] * cost.size
        for name, moves in play.moves.items():
            state = self._numbers[t][name]
            if moves:
                cost[state] = np.inf
            elif t == self.horizon - 1:
                laws[state * width : (state + 1) * width] = [[(state, 1.0)]] * width
            for action, law in moves.items():
                ends = [target for target in law if target in play.final_rewards]
                cost[state, action] = -sum(law[end] * play.final_rewards[end] for end in ends)
                laws[state * width + action] = [
                    (self._numbers[t + 1].get(target, done), chance)
                    for target, chance in law.items()
                ]
        entries = [(row, *entry) for row, law in enumerate(laws) for entry in law]
        rows, targets, chances = zip(*entries, strict=True)
        kernel = sparse.csr_array((chances, (rows, targets)), (cost.size, self.n_states))
        return _StepTables(cost, kernel)

    def _tables(self, mu: Array, t: int) -> _StepTables:
        """The costs and the kernel of step t at μ, found by playing the step on the game's nodes.

        The latest result is cached, since ``cost`` and ``transition`` are called in turn at one μ.
        """
        step = self._steps[t]
        arrived = self._last[t - 1].reached if t - 1 in self._last else step.nodes
        last = self._last.get(t)
        if last is not None and last.arrived is arrived and np.array_equal(last.mu, mu):
            return last.tables
        play = step.play(self._law(mu, t), arrived)
        if play.final_rewards and t < self.horizon - 1 and self.n_states == self._n_playing:
            raise refusal(
                self._game,
                f"whether it can end at step {t} depends on μ. Write the game as a FiniteGame.",
            )
        moves = self._at_uniform[t] if step.moves_as_at_uniform(play) else self._moves(play, t)
        rewards = np.zeros((self.n_states, 1))
        states = [self._numbers[t][name] for name in play.rewards]
        rewards[states, 0] = list(play.rewards.values())
        tables = _StepTables(moves.cost - rewards, moves.kernel)
        self._last[t] = _Evaluation(mu.copy(), arrived, play.reached, tables)
        return tables

    def cost(self, mu: Array, t: int) -> Array:
        """The costs (S, A) of step t at μ."""
        return self._tables(mu, t).cost.copy()

    def transition(self, mu: Array, t: int) -> Matrix:
        """The kernel (S·A, S) of step t at μ."""
        return self._tables(mu, t).kernel

    def table(self, policy: Any) -> object:
        """A policy of OpenSpiel as an array (T, S, A). Any other policy is returned as it is.

        The nodes are updated with the flow of laws μ that the policy itself induces, since μ can
        change their observation strings and their legal actions.
        """
        if not hasattr(policy, "action_probabilities"):
            return policy
        table = np.full((self.horizon, self.n_states, self.n_actions), 1 / self.n_actions)
        mu = self.initial
        for t, rows in enumerate(table):
            for state, node, _ in self.decisions(mu, t):
                if not node.is_terminal():
                    chances = policy.action_probabilities(node)
                    rows[state] = [chances.get(action, 0.0) for action in range(self.n_actions)]
            mu = (mu[:, None] * rows).ravel() @ self.transition(mu, t)
        return table

    @cached_property
    def fingerprint(self) -> Array:
        """A vector by which to check that an unpickled game is the same game.

        It holds weighted sums of the initial law, and of each step's tables at a fixed random μ.
        """
        rng = np.random.default_rng(0)
        mu = rng.dirichlet(np.ones(self.n_states))
        weights = rng.random(self.n_states * self.n_actions)
        sums = [self.initial @ mu]
        for t in range(self.horizon):
            cost, kernel = self._tables(mu, t)
            allowed = np.isfinite(cost.ravel())
            sums.append(weights @ allowed)
            sums.append(weights[allowed] @ cost.ravel()[allowed])
            sums.append(weights @ (kernel @ mu))
        return np.array(sums)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (pack(self._game), self.fingerprint)


#: The trees unpickled so far, by their pickle and fingerprint. The rules of each step of a game are
#: pickled separately, and this cache lets them share one tree.
_UNPACKED: WeakValueDictionary[tuple[bytes, bytes], NumberedGame] = WeakValueDictionary()


def _rebuilt(packed: bytes, expected: Array) -> NumberedGame:
    """Build a pickled game again, and refuse it if it has come out as another game."""
    key = packed, expected.tobytes()
    tree = _UNPACKED.get(key)
    if tree is not None:
        return tree
    game = unpack(packed)
    tree = NumberedGame(game)
    actual = tree.fingerprint
    is_same_game = actual.shape == expected.shape and np.allclose(
        actual, expected, rtol=_REBUILT_ROUNDING, atol=_REBUILT_ROUNDING
    )
    if not is_same_game:
        raise ValueError(
            f"The OpenSpiel game {game.get_type().short_name} came out as another game when it was "
            "unpickled. Let it depend only on its parameters and attributes, and use the same "
            "version of OpenSpiel in every process."
        )
    _UNPACKED[key] = tree
    return tree


def _numbered(nodes: Nodes) -> dict[str, int]:
    """Number a step's states as ``distribution_support`` lists them, or else as they were met."""
    node = next(iter(nodes.values()))
    support = node.distribution_support() if node.is_mean_field_node() else []
    names = support if set(nodes) <= set(support) else list(nodes)
    return {name: number for number, name in enumerate(names) if name in nodes}
