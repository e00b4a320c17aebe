"""Paths of the other players' counts by state, which are drawn without regard to the deviator.

If the others' transition matrix P_x depends on the deviator's state x, they move by the mean Q of
those matrices instead. The deviator then weights what follows by the likelihood ratio

    L(x) = Π over the players of P_x(s, s′) / Q(s, s′),

which gives every policy its true cost (Rogers, Pathwise stochastic optimal control, 2007). One of N
players changes a transition matrix by about 1/N, so L is near 1 when N is large.

Under common noise a path forks, and the others move on into every successor of a stage. The
deviator then sees what they would do after each shock, but never which shock comes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.deviator.empirical_tables import OwnMoves
from agents.evaluation.gaps.dual_bound.deviator_model import DeviatorModel
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.game.stages import StageGraph
from mfg_env.players.counts import multinomial, next_counts

#: For each stage, the deviator's model given each successor. A terminal stage has one model.
StageModels = Sequence[Sequence[DeviatorModel]]


class PathMove(NamedTuple):
    """The move of R paths from a stage to one successor, with S states and G groups."""

    successor: int
    #: The probability of that successor.
    chance: float
    #: The index of the step that follows, which lies beyond the last if all paths end here.
    later: int
    #: The law of the deviator's next state after each state and action.
    own: OwnMoves
    #: The groups' transition matrices: (R, S, G, S, S) by path and deviator's state, or (G, S, S).
    chains: Array
    #: The likelihood ratio L of the move, (R, S); None if the chains have the shape (G, S, S).
    ratios: Array | None
    #: The move's log E L², for the deviator's state where that is largest, (R,).
    log_moment: Array


class PathStep(NamedTuple):
    """One step of the R paths that have not ended, with S states, K actions and G groups."""

    stage: int
    time: int
    #: The probability of the shocks that lead to this step.
    chance: float
    #: The others' counts before the step, (R, G, S).
    counts: Array
    #: The deviator's cost of each state and action, (R, S, K).
    cost: Array
    #: Its action probabilities if it keeps its policy, (R, S, K).
    kept: Array
    #: A move for each successor of the stage.
    moves: list[PathMove]


def _importance_sampled_moves(
    counts: Array, chains: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Move the others by the mean of ``chains`` (R, S, G, S, S) over the deviator's states.

    Returns how many players went from each state to each, (R, G, S, S), the likelihood ratios L of
    that, (R, S), and the largest log E L² among the deviator's states, (R,).
    """
    from scipy.special import xlog1py

    mean = chains.mean(axis=1, keepdims=True)
    flows = multinomial(counts, mean[:, 0], rng)
    excess = np.divide(chains - mean, mean, out=np.zeros(chains.shape), where=mean > 0)
    # The second term is 0 but for the rounding of the rows' sums, which N would magnify.
    log_terms = xlog1py(flows[:, None], excess) - counts[:, None, :, :, None] * mean * excess
    log_moment = counts[:, None] * np.log1p((mean * excess**2).sum(axis=4))
    ratios = np.exp(log_terms.sum(axis=(2, 3, 4)))
    return flows, ratios, log_moment.sum(axis=(2, 3)).max(axis=1)


def _moved(
    counts: Array, chains: Array, rng: np.random.Generator
) -> tuple[Array, Array | None, Array]:
    """The others' next counts, with the ``ratios`` and the ``log_moment`` of a ``PathMove``."""
    if chains.ndim == 3:
        return next_counts(counts, chains, rng), None, np.zeros(len(counts))
    flows, ratios, log_moment = _importance_sampled_moves(counts, chains, rng)
    return flows.sum(axis=2), ratios, log_moment


def walk(
    graph: StageGraph, models: StageModels, first: Array, lengths: Array, rng: np.random.Generator
) -> Iterator[PathStep]:
    """Simulate R paths from the others' ``first`` counts (R, G, S), and yield each step.

    The steps at the graph's roots come first, and every other one after the step that leads to it.
    The ``lengths`` (R,) must not increase, so that the paths which reach a time are the first ones.
    """
    pending = [(root, 0, chance, first) for root, chance in graph.roots]
    for stage, time, chance, counts in pending:  # The list grows on the way.
        check_time()
        counts = counts[: np.count_nonzero(lengths > time)]
        if not len(counts):
            return
        by_successor = [model.tables_at(counts, rng) for model in models[stage]]
        moves = []  # A terminal stage has tables for its costs, but no successor.
        for (successor, odds), tables in zip(
            graph.stages[stage].successors, by_successor, strict=False
        ):
            later_counts, ratios, log_moment = _moved(counts, tables.chains, rng)
            later = len(pending)
            moves.append(
                PathMove(successor, odds, later, tables.moves, tables.chains, ratios, log_moment)
            )
            pending.append((successor, time + 1, chance * odds, later_counts))
        # Neither the costs nor the policy may depend on the next shock, so any successor has them.
        yield PathStep(
            stage, time, chance, counts, by_successor[0].cost, by_successor[0].kept, moves
        )
