"""``learn``: the table of methods, and the loop that records what they report."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.learning.boltzmann_q import BoltzmannQ, boltzmann_q
from agents.learning.counting_simulator import (
    CountingSimulator,
    checked_simulator,
    simulator_kind,
    simulator_states,
)
from agents.learning.deep import Deep, deep
from agents.learning.fitted_q import FittedQ, fitted_q
from agents.learning.particles import with_particles
from agents.learning.q_learning import QLearning, q_learning
from agents.learning.settings import Settings
from agents.learning.simulator import Simulator
from agents.learning.training_run import OnNodes, TrainingRun, WithParticles
from agents.learning.two_timescale import TwoTimescale, two_timescale
from agents.results.record import INTERRUPTED, Record
from agents.results.solution import ERRORS, Solution, Step
from mfg_env.basics.checks import (
    Progress,
    checked_seed,
    missing_extra,
    one_of,
    real_number,
    whole_number,
)
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.support import (
    FINITE_GAME,
    PLAIN_ACTIONS,
    WITHOUT_COMMON_NOISE,
    Support,
    require_support,
)
from mfg_env.definition.spaces.grids import GridSize

#: No learner completes a round with fewer transitions.
FEWEST_STEPS = 1000
#: The accuracy that learners reach with their default number of steps.
_DEFAULT_TOL = 1e-2


class _DefaultMethod(str):
    """Marks the default of ``method``, so that it can be told from an explicit "q_learning".

    Only the default is replaced by another learner on games that are not finite.
    """


_DEFAULT_METHOD = _DefaultMethod("q_learning")


class Learner(NamedTuple):
    """A generator of results, its settings, its default ``steps``, and the games that it takes."""

    iterates: Callable[[Any, Any], Any]
    settings: type[Settings]
    steps: int
    support: Support = PLAIN_ACTIONS
    #: The generator to run if the states have too many dimensions for a grid; None if it has none.
    without_grid: Callable[[CountingSimulator, Any], Any] | None = None


#: Learners that follow the players as they go would hardly ever see a rare history of shocks.
_ONE_FLOW = replace(FINITE_GAME, time=WITHOUT_COMMON_NOISE)
LEARNERS = {
    "q_learning": Learner(q_learning, QLearning, 8_000_000, FINITE_GAME),
    "two_timescale": Learner(two_timescale, TwoTimescale, 2_000_000, _ONE_FLOW),
    "boltzmann_q": Learner(boltzmann_q, BoltzmannQ, 2_000_000, _ONE_FLOW),
    "fitted_q": Learner(fitted_q, FittedQ, 8_000_000),
    "dqn": Learner(
        partial(deep, "dqn"), Deep, 500_000, replace(PLAIN_ACTIONS, actions=("Discrete",))
    ),
    "ppo": Learner(
        partial(deep, "ppo"), Deep, 1_000_000, PLAIN_ACTIONS, partial(with_particles, "ppo")
    ),
    "sac": Learner(
        partial(deep, "sac"),
        Deep,
        400_000,
        Support(actions=("Box",), time=WITHOUT_COMMON_NOISE),
        partial(with_particles, "sac"),
    ),
}
SUPPORTS = {name: learner.support for name, learner in LEARNERS.items()}


def default_learner(game: Game | Simulator) -> str:
    """The name of the learner that is used on a game or simulator if none is asked for."""
    if not FINITE_GAME.lacks(simulator_kind(game)):
        return "q_learning"
    return "fitted_q" if simulator_states(game).has_nodes else "ppo"


def checked_options(
    game: Game | Simulator | None, method: str, options: dict[str, Any], also: tuple[str, ...] = ()
) -> Settings:
    """The method's settings from ``options``, after checking that it can learn the game, if given.

    ``also`` names options that the caller has already taken out of ``options``. The error for an
    unknown option lists them too.
    """
    learner = LEARNERS[one_of("method", method, LEARNERS)]
    if game is not None:
        require_support(method, simulator_kind(game), SUPPORTS)
    known = [setting.name for setting in fields(learner.settings)]
    for name in options:
        one_of(f"option of {method}", name, [*known, *also])
    return learner.settings(**options)


def learn(
    game: Game | Simulator,
    *,
    method: str | None = _DEFAULT_METHOD,
    steps: int | None = None,
    seed: int | None = 0,
    tol: float = _DEFAULT_TOL,
    grid: GridSize = None,
    progress: Progress | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Approximate an equilibrium from sampled transitions and costs.

    The result is the learner's last one. A game's model scores it, for the learning curve in
    ``history`` and the errors. The learner takes one thing from that model: which classes of
    states, such as types, keep their initial mass. Ctrl-C returns the result so far, with a
    warning.

    Args:
        game: A ``FiniteGame``, a ``ContinuousGame`` or a ``Simulator``.
        method: "q_learning", "two_timescale", "boltzmann_q", "fitted_q", "dqn", "ppo" or "sac".
            By default the first on a finite game, "fitted_q" on others, and "ppo" where there can
            be no grid. The solution's ``method`` says which.
        steps: The most transitions to sample, the population's included; at least 1,000.
        seed: The seed of the random numbers; None for fresh ones.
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
    method = None if method is _DEFAULT_METHOD else method
    name = default_learner(game) if method is None else method
    settings = checked_options(game, name, options, ("steps", "seed", "tol", "grid"))
    tol = real_number("tol", tol, 0, ends="()")
    budget = LEARNERS[name].steps if steps is None else whole_number("steps", steps, FEWEST_STEPS)
    record = Record(name, {"steps": budget, "seed": seed, "tol": tol} | asdict(settings))
    if method is None and name != "q_learning":
        record.note(f"No method was given, so {name} was picked: q_learning needs a finite game.")
    rng = np.random.default_rng(checked_seed(seed))
    on_step = None if progress is None else lambda used: progress(used, budget)
    if grid is not None or simulator_states(game).has_nodes:
        training: TrainingRun = OnNodes(game, grid, budget, rng, on_step)
        run = LEARNERS[name].iterates(training.counter, settings)
    else:
        run_without_grid = LEARNERS[name].without_grid
        if run_without_grid is None:
            raise ValueError(
                f"{name} needs a grid, which these states are too large for. Use ppo or sac."
            )
        training = WithParticles(game, budget, rng, on_step)
        run = run_without_grid(training.counter, settings)
    is_average = game.discount == 1 and training.counter.criterion.has_long_run
    if isinstance(settings, Deep) and is_average:
        record.note(f"The discount {settings.stand_in_discount} stood in for the average cost.")

    with _logger(tensorboard) as log, closing(run):
        try:
            for result in run:
                training.take(record, result)
                log(record.history[-1])
        except KeyboardInterrupt:
            if not record.history:
                raise
            record.warnings.append(INTERRUPTED)
        if not record.history:
            raise ValueError(f"steps={budget:,} is too few for one round of {name}. Raise it.")
        last_logged = record.history[-1]
        solution = training.solution(record)
        if record.history[-1] is not last_logged:  # The last checkpoint was scored only now.
            log(record.history[-1])
    record.warn()
    return solution


@contextmanager
def _logger(folder: str | os.PathLike[str] | None) -> Iterator[Callable[[Step], None]]:
    """Yield a function that logs a checkpoint to TensorBoard, if there is a folder."""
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
