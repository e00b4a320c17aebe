"""``learn``: the table of methods, and the loop that records what they report."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.evaluation.score import Score, confirmed, score
from agents.evaluation.tolerance import shortfall
from agents.learning.boltzmann_q import BoltzmannQ, boltzmann_q
from agents.learning.cyclic import CyclicSimulator
from agents.learning.deep import Deep, deep
from agents.learning.fitted_q import FittedQ, fitted_q
from agents.learning.q_learning import QLearning, q_learning
from agents.learning.sampler import Sampler, checked_simulator, simulator_kind
from agents.learning.settings import Settings
from agents.learning.simulator import GameSimulator, Simulator
from agents.learning.two_timescale import TwoTimescale, two_timescale
from agents.models import build_model
from agents.models.shares import Shares, shares_of
from agents.results.record import INTERRUPTED, Iterate, Record
from agents.results.solution import ERRORS, Solution, Step
from mfg_env.definition.checks import (
    Progress,
    checked_seed,
    missing_extra,
    one_of,
    real_number,
    whole_number,
)
from mfg_env.definition.game import Game, rules_of
from mfg_env.definition.grids import GridSize
from mfg_env.definition.state_spaces import states_of
from mfg_env.definition.support import (
    ANY_GAME,
    DISCRETE_ACTIONS,
    EVERY_TIME,
    FINITE_GAME,
    Support,
    require_support,
)

#: No learner completes a round with fewer transitions.
FEWEST_STEPS = 1000
#: What sampling reaches at the default number of steps.
_DEFAULT_TOL = 1e-2
#: The default nodes of a learned policy's table in one dimension.
_ON_A_LINE = 201


class Learner(NamedTuple):
    """A generator of results, its settings, its default ``steps``, and the games that it takes."""

    iterates: Callable[[Sampler, Any], Any]
    settings: type[Settings]
    steps: int
    support: Support = ANY_GAME


LEARNERS = {
    "q_learning": Learner(q_learning, QLearning, 2_000_000, FINITE_GAME),
    "two_timescale": Learner(two_timescale, TwoTimescale, 2_000_000, FINITE_GAME),
    "boltzmann_q": Learner(boltzmann_q, BoltzmannQ, 2_000_000, FINITE_GAME),
    "fitted_q": Learner(fitted_q, FittedQ, 2_000_000),
    "dqn": Learner(partial(deep, "dqn"), Deep, 500_000, DISCRETE_ACTIONS),
    "ppo": Learner(partial(deep, "ppo"), Deep, 1_000_000),
    "sac": Learner(partial(deep, "sac"), Deep, 400_000, Support(actions=("Box",), time=EVERY_TIME)),
}
SUPPORTS = {name: learner.support for name, learner in LEARNERS.items()}


def checked_options(
    game: Game | Simulator | None, method: str, options: dict[str, Any], also: tuple[str, ...] = ()
) -> Settings:
    """The method's settings, if it can learn the game. Errors list the names in ``also`` too."""
    learner = LEARNERS[one_of("method", method, LEARNERS)]
    if game is not None:
        require_support(method, simulator_kind(game), SUPPORTS)
    for name in options:
        one_of(
            f"option of {method}", name, [*(its.name for its in fields(learner.settings)), *also]
        )
    return learner.settings(**options)


def learn(
    game: Game | Simulator,
    *,
    method: str = "q_learning",
    steps: int | None = None,
    seed: int | None = 0,
    tol: float = _DEFAULT_TOL,
    grid: GridSize = None,
    progress: Progress | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Approximate an equilibrium from sampled transitions and costs alone.

    The result is the learner's last one. A game's model only scores it, for the learning curve in
    ``history`` and the errors. Ctrl-C returns the result so far, with a warning.

    Args:
        game: A ``FiniteGame``, a ``ContinuousGame`` or a ``Simulator``.
        method: "q_learning", "two_timescale", "boltzmann_q", "fitted_q", "dqn", "ppo" or "sac".
        steps: The most transitions to sample, the population's included; at least 1,000.
        seed: Of the random numbers; None for fresh ones.
        tol: As in ``solve``. It sets ``converged`` and nothing else.
        grid: For continuous states, the nodes of the policy's table, as in ``solve``.
        progress: Called with the transitions so far and ``steps``.
        tensorboard: A folder to log the learning curve to.
        options: The method's own settings (docs/learning.md).

    >>> from mfg_env import make_game
    >>> learn(make_game("left_right"), steps=500_000).mean_field.weights.round(2)
    array([0.67, 0.33])
    """
    if not isinstance(game, Game):
        checked_simulator(game)
    settings = checked_options(game, method, options, ("steps", "seed", "tol", "grid"))
    tol = real_number("tol", tol, 0, ends="()")
    steps = LEARNERS[method].steps if steps is None else whole_number("steps", steps, FEWEST_STEPS)
    states = rules_of(game).states if isinstance(game, Game) else states_of(game.state_space)
    nodes = states.nodes(grid, _ON_A_LINE)
    model = build_model(game, nodes) if isinstance(game, Game) else None
    shares = shares_of(model, model.initial()) if model else Shares(np.zeros(len(nodes)))
    simulator = GameSimulator(game) if isinstance(game, Game) else game
    strata = shares
    if isinstance(game, Game) and game.horizon is not None:
        simulator = CyclicSimulator(game, nodes)
        nodes, strata = simulator.nodes, simulator.shares
    sampler = Sampler(
        simulator,
        nodes,
        strata,
        steps,
        np.random.default_rng(checked_seed(seed)),
        progress and (lambda used: progress(used, steps)),
    )
    record = Record(method, {"steps": steps, "seed": seed, "tol": tol} | asdict(settings))
    if isinstance(settings, Deep) and game.discount == 1 and sampler.criterion.has_long_run:
        record.note(f"The discount {settings.stand_in_discount} stood in for the average cost.")

    latest: tuple[Iterate, Score | None] | None = None
    with _logger(tensorboard) as log, closing(LEARNERS[method].iterates(sampler, settings)) as run:
        try:
            for count, raw in enumerate(run, 1):
                iterate = raw._replace(choice=sampler.reported(raw.choice, raw.mu))
                found = (
                    score(model, *model.consistent(iterate.choice, iterate.mu)) if model else None
                )
                latest = iterate, found
                record.add(count, iterate, found)
                log(record.history[-1])
        except KeyboardInterrupt:
            if latest is None or not record.history:
                raise
            record.note(INTERRUPTED)
            warnings.warn(INTERRUPTED, stacklevel=2)
    if latest is None:
        raise ValueError(f"steps={steps:,} is too few for one round of {method}. Raise it.")
    iterate, found = latest
    if model and found:
        found = confirmed(model, found)
        within_tol = shortfall(model, shares, found, tol) <= 1
        q = None if iterate.q is None else model.stored_q(iterate.q)
        solution = record.solution(model, shares, found, within_tol, q)
        record.warn()
        return solution
    law = nodes.measure(iterate.mu)
    return Solution(
        policy=sampler.strategy(iterate.choice, law).policy,
        mean_field=law,
        q=iterate.q,
        cost=math.nan,
        exploitability=math.nan,
        stationarity_error=math.nan,
        kind="unknown",
        converged=False,
        game=type(game).__name__,
        parameters={},
        discount=sampler.discount,
        **record.fields(),
    )


@contextmanager
def _logger(folder: str | os.PathLike[str] | None) -> Iterator[Callable[[Step], None]]:
    if folder is None:
        yield lambda step: None
        return
    try:
        from tensorboard.summary import Writer
    except ImportError as error:
        raise missing_extra("Logging to TensorBoard", "deep") from error

    def log(step: Step) -> None:
        writer.add_scalar("checkpoint", step.iteration, step.samples)
        for name in ERRORS:
            if not math.isnan(getattr(step, name)):
                writer.add_scalar(name, getattr(step, name), step.samples)
        writer.flush()

    with closing(Writer(os.fspath(folder))) as writer:
        yield log
