"""``from_mfglib``: an environment of MFGLib as a game with a horizon."""

from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import Any, cast

import numpy as np
from scipy import sparse

from mfg_env.definition.checks import Array, Matrix
from mfg_env.definition.couplings import UNUSABLE
from mfg_env.definition.finite import FiniteGame
from mfg_env.definition.game import timeline_of
from mfg_env.definition.interactions import StateActionLaw
from mfg_env.definition.timelines import Horizon

#: From this many states on, a kernel is kept sparse if at most this share of it is not 0.
_MANY_STATES, _SPARSE_SHARE = 64, 0.1


def from_mfglib(environment: Any, *, name: str = "MFGLib game") -> FiniteGame:
    """The game of an ``mfglib.env.Environment``, whose callbacks are called as they are.

    Its steps 0 to T become a horizon of T + 1, its rewards costs, and its states and actions are
    numbered in row-major order. Wherever a policy is taken, so is its tensor (T + 1, *S, *A).

    Args:
        environment: One of MFGLib's, or your own.
        name: Shown in output and saved with solutions.

    >>> from mfglib.env import Environment  # doctest: +SKIP
    >>> from_mfglib(Environment.left_right()).horizon  # doctest: +SKIP
    2
    """
    missing = [
        one for one in ("T", "S", "A", "mu0", "reward", "prob") if not hasattr(environment, one)
    ]
    if missing:
        call = " If that function builds one, call it." * callable(environment)
        raise TypeError(f"from_mfglib takes an mfglib.env.Environment, got {environment!r}.{call}")
    reader = _Reader(environment)
    game = FiniteGame(
        reader.n_states,
        reader.n_actions,
        reader.cost,
        reader.transition(),
        1.0,
        horizon=reader.steps,
        initial=_array(environment.mu0).ravel(),
        interaction=StateActionLaw(),
        name=name,
    )
    cast(Horizon, timeline_of(game)).translate = reader.table
    return game


def _array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)


class _Reader:
    def __init__(self, environment: Any) -> None:
        self._environment, self.steps = environment, int(environment.T) + 1
        self._states, self._actions = tuple(environment.S), tuple(environment.A)
        self.n_states, self.n_actions = prod(self._states), prod(self._actions)

    def _tensor(self, law: Array) -> Any:
        import torch

        return torch.tensor(law, dtype=torch.get_default_dtype()).reshape(
            self._states + self._actions
        )

    def _shaped(self, name: str, tensor: Any, shape: tuple[int, ...]) -> Array:
        try:
            return np.broadcast_to(_array(tensor), shape)
        except ValueError:
            found = tuple(np.shape(tensor))
            raise ValueError(
                f"The environment's {name} has shape {found}; expected {shape}."
            ) from None

    def cost(self, law: Array, t: int) -> Array:
        reward = self._environment.reward(t, self._tensor(law))
        return -self._shaped("reward", reward, self._states + self._actions).reshape(law.shape)

    def _kernel(self, tensor: Any, t: int) -> Array:
        """(S, A, S), from MFGLib's order, which has the next state first."""
        shape = self._states + self._states + self._actions
        moves = self._shaped("prob", self._environment.prob(t, tensor), shape)
        return moves.reshape(self.n_states, self.n_states, -1).transpose(1, 2, 0)

    def transition(self) -> Callable[[Array, int], Matrix] | Matrix:
        """A table, if ``prob`` never touches the law and is the same at each step."""
        # Nothing follows the last step, where MFGLib does not ask for moves either.
        asked = range(max(self.steps - 1, 1))
        tables: dict[int, Matrix] = {}
        for t in asked:
            with suppress(Exception):
                tables[t] = self._compact(self._kernel(UNUSABLE, t))
        if len(tables) == len(asked) and all(
            abs(one - tables[0]).max() == 0 for one in tables.values()
        ):
            return tables[0]
        staying = np.eye(self.n_states)[:, None].repeat(self.n_actions, axis=1)
        tables.setdefault(self.steps - 1, self._compact(staying))
        return lambda law, t: tables[t] if t in tables else self._kernel(self._tensor(law), t)

    def _compact(self, kernel: Array) -> Matrix:
        if self.n_states < _MANY_STATES or np.count_nonzero(kernel) > _SPARSE_SHARE * kernel.size:
            return np.array(kernel)
        return sparse.csr_array(kernel.reshape(-1, self.n_states))

    def table(self, policy: object) -> object:
        """A policy in MFGLib's shape as an array (T + 1, S, A). Anything else stays."""
        if tuple(getattr(policy, "shape", ())) != (self.steps, *self._states, *self._actions):
            return policy
        return _array(policy).reshape(self.steps, self.n_states, self.n_actions)
