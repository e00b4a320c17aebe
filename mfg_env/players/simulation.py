"""Playing a policy in the N-player game."""

import math

import numpy as np

from mfg_env.basics.checks import Progress, checked_seed, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.basics.warning import warn_user
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.spaces.flows import law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike
from mfg_env.players.population import checked_players
from mfg_env.players.replications import replications_of
from mfg_env.players.run import Run
from mfg_env.policies.profiles import Profile
from mfg_env.policies.reading import profile_of


class _DefaultSteps(int):
    """A number of steps that the user did not choose, so that a game's horizon replaces it."""


#: The default length of a run in a stationary game.
_STEPS = _DefaultSteps(200)
#: The default number of replications, which is enough for a rough standard error.
_REPLICATIONS = 8
#: The default number of replications is lowered to keep all recorded e_t within this many bytes.
_RECORD_BYTES = 400_000_000


def simulate(
    game: Game,
    policy: object,
    n_players: int,
    *,
    steps: int = _STEPS,
    replications: int | None = None,
    mean_field: MeasureLike | None = None,
    initial: MeasureLike | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """Let ``n_players`` follow ``policy`` under the true dynamics.

    A finite game is simulated as counts, so its cost does not grow with the number of players.
    This requires that all follow one policy whose action probabilities are known. Otherwise every
    player is followed individually.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: Anything that ``as_policy`` reads, such as probabilities (S, A), or a dict with one
            for each of player_0, player_1, ….
        n_players: N.
        steps: The length of each run. With a horizon it is T by default, and at most that. The
            last step's cost then includes the terminal cost.
        replications: Independent runs, which give the standard errors. By default 8, or fewer
            if the record of all e_t would pass 400 MB.
        mean_field: The μ to compare e_t with; by default that of the policy's solution.
            A ``Measure``, or weights (S,).
        initial: The law that players are drawn from; by default μ, or else the game's own. With
            a horizon, μ is the default only if it is given as ``mean_field``.
        seed: The seed of the random numbers; None for fresh ones.
        progress: Called with the steps done and ``steps``.

    >>> from mfg_env import make_game
    >>> run = simulate(make_game("left_right"), [[1, 0], [1, 0]], 100, steps=3, seed=0)
    >>> run.empirical[0, -1]
    array([1., 0.])
    """
    profile, _ = profile_of(game, policy, checked_players(n_players))
    known_field = profile.mean_field if mean_field is None else mean_field
    target = None if known_field is None else graph_of(game).law(known_field)
    if game.horizon is not None and mean_field is None:
        default_start = game.initial
    else:
        default_start = target or game.initial
    start = law_of_stage(default_start, 0) if initial is None else graph_of(game).start(initial)
    if game.horizon is not None and isinstance(steps, _DefaultSteps):
        steps = game.horizon
    if whole_number("steps", steps) > (game.horizon or steps):
        raise ValueError(f"steps={steps} goes beyond the horizon of {game.horizon}. Leave it out.")
    run = play(
        game,
        profile,
        start,
        int(steps),
        None if replications is None else whole_number("replications", replications),
        np.random.default_rng(checked_seed(seed)),
        target,
        progress,
    )
    # Action bounds move with e_t, so any policy that acts near a bound sometimes crosses it.
    has_bounds = rules_of(game).bounded
    expects_substitutes = has_bounds or all(
        strategy.may_choose_forbidden for strategy in profile.strategies
    )
    if run.replaced and not expects_substitutes:
        warn_user(
            f"The policy asked for a forbidden action {run.replaced} time(s); each was played as "
            "the state's costliest allowed action. Give forbidden actions probability 0 to avoid "
            "this."
        )
    return run


def play(
    game: Game,
    profile: Profile,
    start: Measure,
    steps: int,
    runs: int | None,
    rng: np.random.Generator,
    target: Measure | None = None,
    progress: Progress | None = None,
    path: list[int] | None = None,
) -> Run:
    """Run ``simulate`` on arguments that are already checked, without its warning.

    The players are drawn from the law ``start``. ``runs`` is the number of replications, or None
    for the default. ``target`` is the μ that the result measures its distances to. If a ``path``
    of stages is given, all runs follow it.
    """
    graph = graph_of(game)
    rules = rules_of(game)
    n_players = profile.n_players
    players = replications_of(game, profile, rng)
    shape = rules.states.snapshot_shape(n_players)
    run_bytes = 8 * (steps + 1) * (math.prod(shape) + 1)
    if runs is None:
        runs = max(1, min(_REPLICATIONS, _RECORD_BYTES // run_bytes))
    require_memory(
        runs * run_bytes + players.bytes_a_player * n_players,
        f"Recording {runs} replication(s) of steps={steps:,} with n_players={n_players:,}",
        "Use fewer steps, players or replications.",
    )
    empirical = np.empty((runs, steps + 1, *shape))
    costs = np.empty((runs, steps))
    paths = [path or graph.episode(rng) for _ in range(runs)]
    players.start(start, paths)
    for step in range(steps + 1):
        if step:
            costs[:, step - 1] = players.play()
        empirical[:, step] = players.snapshots()
        if progress:
            progress(step, steps)
    shocks = graph.shocks_at(np.array(paths)[:, : steps + 1])
    return Run(game, n_players, empirical, costs, target, players.replaced, profile.notes, shocks)
