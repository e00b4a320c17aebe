"""Benchmarks of ``nash_gap``."""

from functools import partial

import agents
from experiments.benchmarks.measure import Row, duration, peak_mb, timed
from mfg_env import make_game


def exact(states: int, n_players: int, discount: float) -> list[Row]:
    """The informed gap of a game with μ-dependent dynamics, exact and by Monte Carlo."""
    game = make_game("random", states=states, coupling="dynamics", seed=1, discount=discount)
    gap = partial(agents.nash_gap, game, agents.solve(game).policy, n_players)
    (seconds, truth), peak = timed(partial(gap, method="exact")), peak_mb()
    sampling, bound = timed(partial(gap, method="monte_carlo"))
    half = (bound.interval[1] - bound.interval[0]) / 2
    return [
        Row(
            f"exact, {states} states, N = {n_players:,}, discount {discount:g}",
            f"{truth.value:.4g} in {duration(seconds)}",
            f"Monte Carlo {bound.value:.3g} ± {half:.1g} in {duration(sampling)}",
            seconds / sampling,
            "× as long",
            peak,
        )
    ]


def coverage(seeds: int, discount: float) -> list[Row]:
    """How much of the exact gap Monte Carlo finds, and how often its interval is right."""
    game = make_game("malware_binary", discount=discount)
    gap = partial(agents.nash_gap, game, agents.solve(game).policy, 100)
    truth, bounds = gap().value, [gap(method="monte_carlo", seed=seed) for seed in range(seeds)]
    worth = [gap(deviation=bound.deviation).value for bound in bounds]
    covered = sum(b.interval[0] <= w <= b.interval[1] for b, w in zip(bounds, worth, strict=True))
    widest = max(bound.interval[1] - bound.interval[0] for bound in bounds) / 2
    return [
        Row(
            f"Monte Carlo, malware_binary, N = 100, discount {discount:g}",
            f"covers in {covered} of {seeds} seeds, half-width ≤ {widest / truth:.1%}",
            f"the exact gap, {truth:.4g}",
            min(worth) / truth,
            " of it or more",
            peak_mb(),
        )
    ]
