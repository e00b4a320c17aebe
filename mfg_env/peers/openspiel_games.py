"""``from_openspiel``: a mean-field game of OpenSpiel as a game with a horizon.

A step there goes from a mean-field node, which is told μ, to a decision, and through chance to the
next mean-field node. As in OpenSpiel's own algorithms, nodes with one observation string are one
state, for which the first that a depth-first search meets stands.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from mfg_env.definition.checks import Array, Matrix
from mfg_env.definition.finite import FiniteGame
from mfg_env.definition.game import timeline_of
from mfg_env.definition.timelines import Horizon

#: The share of the players that a crowded trial law puts in one state.
_CROWDING = 0.9


def from_openspiel(game: Any) -> FiniteGame:
    """The game of a ``pyspiel.Game`` with one population, whose nodes are called as they are.

    Rewards become costs, and illegal actions are forbidden. States are numbered as in
    ``distribution_support``. Wherever a policy is taken, so is one of OpenSpiel's.

    Args:
        game: A mean-field game, from ``pyspiel.load_game``.

    >>> import pyspiel  # doctest: +SKIP
    >>> from_openspiel(pyspiel.load_game("mfg_crowd_modelling")).horizon  # doctest: +SKIP
    10
    """
    if not hasattr(game, "new_initial_states") or game.get_type().dynamics.name != "MEAN_FIELD":
        raise TypeError(f"from_openspiel takes a mean-field game from pyspiel.load_game: {game!r}.")
    if game.num_players() != 1:
        raise ValueError(
            f"{game} has {game.num_players()} populations, and from_openspiel takes one. Write one "
            "FiniteGame with the population in its states."
        )
    tree = Tree(game)
    wrapped = FiniteGame(
        tree.n_states,
        tree.n_actions,
        tree.cost,
        tree.transition(),
        1.0,
        horizon=len(tree.layers),
        initial=tree.initial,
        name=str(game),
    )
    cast(Horizon, timeline_of(wrapped)).translate = tree.table
    return wrapped


def _name(node: Any) -> str:
    return str(node.observation_string(0))


def _through_chance(node: Any, chance: float = 1.0) -> Iterator[tuple[Any, float]]:
    """The first nodes from this one on that are not chance's, with their probabilities."""
    if not node.is_chance_node():
        yield node, chance
        return
    for action, share in node.chance_outcomes():
        yield from _through_chance(node.child(action), chance * share)


class _Moves(NamedTuple):
    """What follows a step's decisions: the kernel (S·A, S), and the costs (S, A) on the way."""

    kernel: Matrix
    cost: Array


class Tree:
    """``layers`` has each step's nodes by their state. The last state is for those who are done."""

    def __init__(self, game: Any) -> None:
        self._game, self.n_actions = game, game.num_distinct_actions()
        first, self._ends_early = list(_through_chance(game.new_initial_state())), False
        found, following = [], dict[str, Any]()
        for node, _ in first:
            following.setdefault(_name(node), node)
        while following:
            found.append(following)
            following = self._explored(following)
        self._numbers = [self._numbered(nodes) for nodes in found]
        self.n_states = max(max(its.values()) for its in self._numbers) + 1 + self._ends_early
        self._numbers[0] = self._like_the_next(found)
        each = list(zip(found, self._numbers, strict=True))
        self.layers = [{its[name]: node for name, node in nodes.items()} for nodes, its in each]
        #: For each mean-field node, the states whose masses it wants; S stands for an empty one.
        self._wanted = [
            {
                its[name]: np.array(
                    [its.get(one, self.n_states) for one in node.distribution_support()]
                )
                for name, node in nodes.items()
                if node.is_mean_field_node()
            }
            for nodes, its in each
        ]
        starts = [self._numbers[0][_name(node)] for node, _ in first]
        self.initial = np.bincount(starts, [chance for _, chance in first], self.n_states)
        self._fixed = self._fixed_moves()

    def _explored(self, nodes: dict[str, Any]) -> dict[str, Any]:
        """The nodes of the next step, if the players of this one are spread evenly."""
        following, ends = dict[str, Any](), False
        for node in nodes.values():
            if node.is_mean_field_node():
                masses = [(one in nodes) / len(nodes) for one in node.distribution_support()]
                node = self._told(node, masses)
            ends |= node.is_terminal()
            for action in node.legal_actions():
                for after, _ in _through_chance(node.child(action)):
                    ends |= after.is_terminal()
                    if not after.is_terminal():
                        following.setdefault(_name(after), after)
        self._ends_early |= ends and bool(following)
        return following

    def _told(self, node: Any, masses: list[float]) -> Any:
        told = node.clone()
        told.update_distribution(masses)
        if told.is_chance_node() or told.is_mean_field_node():
            raise ValueError(
                f"In {self._game}, a mean-field node is not followed by a decision, so μ is not "
                "the law of the states that players decide in. Write the game as a FiniteGame."
            )
        return told

    @staticmethod
    def _numbered(nodes: dict[str, Any]) -> dict[str, int]:
        node = next(iter(nodes.values()))
        support = node.distribution_support() if node.is_mean_field_node() else []
        names = support if set(nodes) <= set(support) else list(nodes)
        return {name: number for number, name in enumerate(names) if name in nodes}

    def _like_the_next(self, found: list[dict[str, Any]]) -> dict[str, int]:
        """Numbers for the first nodes, which are in no support: those of the most alike later."""
        from scipy.optimize import linear_sum_assignment
        from scipy.spatial.distance import cdist

        later = next(
            (step for step in range(1, len(found)) if len(found[step]) >= len(found[0])), 0
        )
        if not (later and self._game.get_type().provides_observation_tensor):
            return self._numbers[0]
        widest = max(range(later, len(found)), key=lambda step: len(found[step]))
        seen = [[node.observation_tensor(0) for node in found[at].values()] for at in (0, widest)]
        numbers = [self._numbers[widest][name] for name in found[widest]]
        nearest = linear_sum_assignment(cdist(*seen, "cityblock"))[1]
        return {name: numbers[index] for name, index in zip(found[0], nearest, strict=True)}

    def decisions(self, mu: Array, t: int) -> Iterator[tuple[int, Any, float]]:
        """Each state of a step, its node once that knows μ, and the reward up to there."""
        masses = np.append(mu, 0.0)
        for state, node in self.layers[t].items():
            before = 0.0
            if state in self._wanted[t]:
                before = node.rewards()[0]
                node = self._told(node, masses[self._wanted[t][state]].tolist())
            yield state, node, before + node.rewards()[0]

    def _moves(self, mu: Array, t: int) -> _Moves:
        """Players who are done go to the last state. Where nobody can be, actions do nothing."""
        n, width = self.n_states, self.n_actions
        cost, moves = np.zeros((n, width)), {row: {n - 1: 1.0} for row in range(n * width)}
        for state, node, _ in self.decisions(mu, t):
            legal = node.legal_actions()
            cost[state] = [0 if action in legal or not legal else np.inf for action in range(width)]
            for action in legal:
                law = moves[state * width + action] = {}
                for after, chance in _through_chance(node.child(action)):
                    target = n - 1 if after.is_terminal() else self._number(after, t + 1)
                    law[target] = law.get(target, 0) + chance
                    cost[state, action] -= chance * after.rewards()[0] if after.is_terminal() else 0
        rows, targets, chances = zip(
            *((i, *to) for i, law in moves.items() for to in law.items()), strict=True
        )
        return _Moves(sparse.csr_array((chances, (rows, targets)), (n * width, n)), cost)

    def _number(self, node: Any, t: int) -> int:
        if t == len(self.layers) or _name(node) not in self._numbers[t]:
            raise ValueError(
                f"Which states {self._game} has depends on μ, so they cannot be listed. Write the "
                "game as a FiniteGame."
            )
        return self._numbers[t][_name(node)]

    def _fixed_moves(self) -> list[_Moves] | None:
        """Those of each step, if they are the same at a random law and at a crowded one."""
        rng, fixed = np.random.default_rng(0), []
        for t, layer in enumerate(self.layers):
            spread = np.bincount(list(layer), rng.dirichlet(np.ones(len(layer))), self.n_states)
            crowded = (1 - _CROWDING) * spread
            crowded[rng.choice(list(layer))] += _CROWDING
            one, other = self._moves(spread, t), self._moves(crowded, t)
            if (one.kernel != other.kernel).nnz or not np.array_equal(one.cost, other.cost):
                return None
            fixed.append(one)
        return fixed

    def cost(self, mu: Array, t: int) -> Array:
        cost = (self._fixed[t] if self._fixed else self._moves(mu, t)).cost.copy()
        for state, _, reward in self.decisions(mu, t):
            cost[state] -= reward
        return cost

    def transition(self) -> Any:
        """A function of μ and t; or one kernel, if only that of the last step differs."""
        fixed = self._fixed
        if fixed is None:
            return lambda mu, t: self._moves(mu, t).kernel
        if not any((one.kernel != fixed[0].kernel).nnz for one in fixed[:-1]):
            return fixed[0].kernel
        return lambda mu, t: fixed[t].kernel

    def table(self, policy: Any) -> object:
        """A policy of OpenSpiel as an array (T, S, A). Anything else stays."""
        if not hasattr(policy, "action_probabilities"):
            return policy
        table = np.full((len(self.layers), self.n_states, self.n_actions), 1 / self.n_actions)
        for t, rows in enumerate(table):
            for state, node, _ in self.decisions(np.full(self.n_states, 1 / self.n_states), t):
                if not node.is_terminal():
                    chances = policy.action_probabilities(node)
                    rows[state] = [chances.get(action, 0.0) for action in range(self.n_actions)]
        return table
