"""A susceptible-infected-susceptible epidemic with voluntary distancing."""

from mfg_env import FiniteGame


def sis(*, discount: float = 0.9) -> FiniteGame:
    """An epidemic whose dynamics depend on μ; it can be endemic or extinct.

    Going out infects with probability 0.81 · μ(infected), and recovery has probability 0.3.
    Infection costs 1 a step and distancing 0.5.
    """
    return FiniteGame(
        n_states=2,
        n_actions=2,
        cost=[[0, 0.5], [1, 1.5]],
        transition=lambda mu: [[[1 - 0.81 * mu[1], 0.81 * mu[1]], [1, 0]], [[0.3, 0.7]] * 2],
        discount=discount,
        labels=["susceptible", "infected"],
        action_labels=["go out", "keep distance"],
    )
