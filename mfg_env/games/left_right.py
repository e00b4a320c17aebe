"""The smallest congestion game."""

from mfg_env import FiniteGame


def left_right(*, discount: float = 0.9) -> FiniteGame:
    """Pick a side; a crowd on the right costs twice as much as on the left."""
    return FiniteGame(
        n_states=2,
        n_actions=2,
        cost=lambda mu: [[mu[0]] * 2, [2 * mu[1]] * 2],
        transition=[[[1, 0], [0, 1]]] * 2,
        discount=discount,
        labels=["left", "right"],
        action_labels=["go left", "go right"],
    )
