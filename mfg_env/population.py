"""N players who interact through their empirical measure e_t, each with a state of its own."""

import numpy as np

from mfg_env.checks import Array
from mfg_env.game import Game, Move
from mfg_env.policies import Policy

#: Players handled at a time, so that temporary arrays stay in the processor's cache.
_BLOCK = 2**15


class Population:
    """The players' states, their e_t (which counts every player), and the game frozen at it."""

    def __init__(self, game: Game, states: Array) -> None:
        self.game = game
        self._place(states)

    def _place(self, states: Array) -> None:
        mean_field = self.game._empirical(states)
        self.stage = self.game._freeze(mean_field)
        self.states, self.mean_field = states, mean_field

    def step(self, actions: Array, rng: np.random.Generator) -> Move:
        """All pay and move under the same e_t, which is updated afterwards."""
        move = self.stage.step(self.states, actions, self.game._noise(len(actions), rng))
        self._place(move.states)
        return move

    def play(self, policy: Policy, rng: np.random.Generator) -> float:
        """One step with everyone following ``policy``; returns the mean cost."""
        moved, total = np.empty_like(self.states), 0.0
        block = _BLOCK if self.game._finite else len(moved)  # Callbacks see all players at once.
        for start in range(0, len(moved), block):
            states = self.states[start : start + block]
            actions = policy._act(states, rng.random(len(states)))
            move = self.stage.step(states, actions, self.game._noise(len(states), rng))
            moved[start : start + block] = move.states
            total += float(move.costs.sum())
        self._place(moved)
        return total / len(moved)
