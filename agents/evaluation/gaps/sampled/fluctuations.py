"""How the empirical measure e_t varies around its mean in runs where everyone keeps the policy.

The summary of e_t is its weights on Discrete states, and its means and variances on continuous
ones. The features z are the whitened principal components of the part of the summary that is due to
the other players, who have the weight (N − 1) / N. A law of motion z′ = b + B·z + shock is fitted
to them by least squares, as in Krusell and Smith (1998).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.models.base import Model
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.measures import Measure
from mfg_env.players.counts import first_counts, next_counts
from mfg_env.players.simulation import play
from mfg_env.policies.staging import by_stage

#: The length of a run under the average cost.
_AVERAGE_STEPS = 120
#: The share of such a run that is discarded as burn-in.
_BURN_IN = 0.25
#: A discounted run lasts this many times 1 / (1 − β) steps.
_HORIZONS = 2
#: The fewest steps of a discounted run.
_SHORTEST = 8
#: The most steps of a discounted run.
_LONGEST = 200
#: How many e_t are recorded in a stationary game with few Discrete states.
_RECORDS_OF_COUNTS = 4000
#: How many are recorded in any other stationary game with at most ``_FEW_PLAYERS`` players.
_RECORDS_OF_FEW = 1000
#: How many are recorded with more players than that.
_RECORDS_OF_MANY = 200
#: Up to this many players count as few.
_FEW_PLAYERS = 2000
#: With a horizon, how many runs are recorded if counts by state are simulated.
_RUNS_OF_COUNTS = 200
#: With a horizon, how many runs are recorded if players are simulated one by one.
_RUNS_OF_PLAYERS = 60
#: Under common noise the scenarios share about twice that many runs, and each gets at least this
#: many.
_RUNS_A_SCENARIO = 12
#: A summary of up to this many numbers keeps all its principal components.
_SHORT_SUMMARY = 128
#: A longer summary keeps this many.
_LEADING_COMPONENTS = 12
#: A singular value below this share of the largest is taken for rounding error.
RELATIVE_SPREAD = 1e-6
#: A principal component with a standard deviation below this is taken for rounding error too.
_ABSOLUTE_SPREAD = 1e-13
#: A model is cheap to evaluate if it has at most this many pairs of state and action, and needs no
#: search over Box actions.
_CHEAP_PAIRS = 2000
#: How many of the recorded e_t are sampled for each coefficient of a regression on z.
_SAMPLES_A_COEFFICIENT = 3
#: On a cheap model, at least this many are sampled.
_CHEAP_SAMPLES = 128
#: How many antithetic pairs of shocks stand for their law on a cheap model.
_CHEAP_SHOCKS = 32
#: How many such pairs are used on any other model.
_COSTLY_SHOCKS = 2
#: The most e_t that are projected on a grid to find their mean.
_POOL = 1000
#: This is added to the mean e_t at every node, so that costs like log μ are defined there.
_FLOOR = 1e-12


@dataclass(frozen=True)
class Fluctuations:
    """The mean of e_t at one stage, a sample of M values of it, and its law of motion.

    Shapes are for a model with S nodes, a summary of n numbers, and k features z.
    """

    #: The mean e_t on the nodes, (S,).
    mean: Array
    #: The mean summary of e_t, (n,).
    centre: Array
    #: The matrix (n, k) that takes a summary of e_t, less ``centre``, to z.
    projection: Array
    #: The sampled e_t on the nodes, (M, S). In each, the deviator's weight 1/N is spread as
    #: ``mean`` is.
    laws: Array
    #: The z of each sampled e_t, (M, k).
    features: Array
    #: The expectation of the next z after each sampled e_t, given each of J successors, (J, M, k).
    ahead: Array
    #: Draws of the shock in the law of motion, (·, k).
    shocks: Array


def _by_counts(
    problem: DeviatorProblem, path: list[int], runs: int, rng: np.random.Generator
) -> list[list[Measure]]:
    """Simulate counts by state, in a time that does not grow with N. Returns e_t[time][run]."""
    nodes = problem.rules.states.nodes(None, 0)
    counts = first_counts(np.array(problem.everyone.sizes), np.array(problem.starts), runs, rng)
    shares = [counts.sum(axis=1) / problem.n_players]
    for following in path[1:]:
        check_time()
        stage = problem.moves[following]
        # Only the groups' transition matrices are needed, so any occupied own state will do.
        fullest_states = shares[-1].argmax(axis=1)
        options = stage.strategy.choice(fullest_states, shares[-1]).action_set
        chains = stage.tables.at(fullest_states, shares[-1], options).chains
        counts = next_counts(counts, chains, rng)
        shares.append(counts.sum(axis=1) / problem.n_players)
    return [[nodes.measure(law) for law in laws] for laws in shares]


def _by_players(
    problem: DeviatorProblem, path: list[int], runs: int, rng: np.random.Generator
) -> list[list[Measure]]:
    """Simulate the players one by one. Returns e_t[time][run]."""
    steps = len(path) - 1
    run = play(
        problem.game,
        problem.everyone,
        problem.population,
        steps,
        runs,
        rng,
        progress=lambda *_: check_time(),
        path=path,
    )
    return [[run.measure(time, index) for index in range(runs)] for time in range(steps + 1)]


class _RecordedRuns(NamedTuple):
    """The e_t[time][run] of some runs, which all went through the ``stages``."""

    stages: list[int]
    laws: list[list[Measure]]


def _recorded(
    problem: DeviatorProblem, model: Model, rng: np.random.Generator
) -> list[_RecordedRuns]:
    """Simulate runs of a length that suits the criterion, in each scenario, after any burn-in."""
    simulate = _by_counts if problem.countable else _by_players
    stream = np.random.default_rng(int(rng.integers(2**62)))
    if problem.graph.horizon is not None:
        paths = [path for path, _ in problem.graph.scenarios]
        runs = _RUNS_OF_COUNTS if problem.countable else _RUNS_OF_PLAYERS
        runs = max(2 * runs // (1 + len(paths)), _RUNS_A_SCENARIO)
        return [_RecordedRuns(path, simulate(problem, path, runs, stream)) for path in paths]
    if model.discount < 1:
        steps = int(np.clip(_HORIZONS * model.criterion.total_weight, _SHORTEST, _LONGEST))
        burn_in = 0
    else:
        steps = _AVERAGE_STEPS
        burn_in = int(_BURN_IN * _AVERAGE_STEPS)
    n_records = _RECORDS_OF_FEW if problem.n_players <= _FEW_PLAYERS else _RECORDS_OF_MANY
    if model.n_states <= _SHORT_SUMMARY and model.nodes.shape is None:
        n_records = _RECORDS_OF_COUNTS
    runs = max(n_records // steps, 2)
    path = [0] * (steps + 1)
    return [_RecordedRuns(path[burn_in:], simulate(problem, path, runs, stream)[burn_in:])]


def _whitening(deviations: Array) -> Array:
    """The matrix (n, k) that takes centred rows (·, n) to principal components of variance 1."""
    _, spreads, axes = np.linalg.svd(deviations, full_matrices=False)
    spreads /= np.sqrt(len(deviations))
    significant = np.flatnonzero(spreads > RELATIVE_SPREAD * spreads[0] + _ABSOLUTE_SPREAD)
    kept = (
        significant if deviations.shape[1] <= _SHORT_SUMMARY else significant[:_LEADING_COMPONENTS]
    )
    return np.asarray(axes[kept].T / spreads[kept])


def _autoregression(before: Array, after: Array) -> tuple[Array, Array]:
    """Regress the features ``after`` (·, k) on those one step ``before``.

    Returns the coefficients (1 + k, k), whose first row is the intercept, and the residuals (·, k).
    """
    design = np.column_stack([np.ones(len(before)), before])
    law_of_motion = np.linalg.lstsq(design, after, rcond=RELATIVE_SPREAD)[0]
    return law_of_motion, after - design @ law_of_motion


def observe(problem: DeviatorProblem, model: Model, rng: np.random.Generator) -> list[Fluctuations]:
    """Simulate the policy, and describe the fluctuations of e_t at each stage.

    All stages share one projection, so their features z have the same meaning.
    """
    measures: list[Measure] = []
    stages: list[int] = []
    following: list[int] = []  # For each e_t, the index of the next one in its run, or its own.
    for record in _recorded(problem, model, rng):
        for time, (stage, laws) in enumerate(zip(*record, strict=True), 1):
            first = len(measures) + len(laws) * (time < len(record.stages))
            following += range(first, first + len(laws))
            stages += [stage] * len(laws)
            measures += laws
    stage_of = np.array(stages)
    rows_of_stages = by_stage(stage_of, lambda rows, _: rows)[0]
    summaries = np.array([model.rules.states.summary(law) for law in measures])
    centres = np.array([summaries[rows].mean(axis=0) for rows in rows_of_stages])
    deviations = (summaries - centres[stages]) * problem.others_share
    projection = _whitening(deviations)
    z = deviations @ projection
    next_rows = np.array(following)

    fluctuations = []
    for stage, rows in enumerate(rows_of_stages):
        # The regression pairs each e_t at this stage with the one after it. Nothing follows a
        # terminal stage, so its features are taken to stay where they are.
        is_terminal = problem.graph.is_terminal(stage)
        left = rows if is_terminal else rows[next_rows[rows] != rows]
        # The next shock may change the moves, so each successor gets a regression of its own.
        successors = [stage] if is_terminal else [to for to, _ in problem.graph.successors[stage]]
        by_successor = [left[stage_of[next_rows[left]] == later] for later in successors]
        autoregressions = [_autoregression(z[some], z[next_rows[some]]) for some in by_successor]
        features = centres[stage], projection, z[rows]
        laws = [measures[row] for row in rows]
        fluctuations.append(
            _stage_fluctuations(problem, model, laws, features, autoregressions, rng)
        )
    return fluctuations


def _stage_fluctuations(
    problem: DeviatorProblem,
    model: Model,
    measures: list[Measure],
    features: tuple[Array, Array, Array],
    autoregressions: list[tuple[Array, Array]],
    rng: np.random.Generator,
) -> Fluctuations:
    """The ``Fluctuations`` of one stage, with a random sample of its recorded ``measures``.

    ``features`` holds the centre, the projection, and the z of each measure. ``autoregressions``
    holds the coefficients of the law of motion and its residuals, for each successor.
    """
    centre, projection, z = features
    shocks = np.vstack([residuals for _, residuals in autoregressions])
    others_share = problem.others_share
    k = projection.shape[1]
    searches_actions = model.mdp(model.generic_law).action_set is not None
    is_cheap = model.n_states * model.n_actions <= _CHEAP_PAIRS and not searches_actions
    n_samples = max(_SAMPLES_A_COEFFICIENT * (k + 2), _CHEAP_SAMPLES if is_cheap else 0)
    chosen = rng.permutation(len(measures))[:n_samples]
    pool = rng.permutation(len(measures))[:_POOL]
    mean = centre
    if model.nodes.shape is not None:
        mean = np.mean([model.nodes.project(measures[i]) for i in pool], axis=0)
    mean = (mean + _FLOOR) / (1 + _FLOOR * len(mean))
    laws = [
        others_share * model.nodes.project(measures[i]) + mean / problem.n_players for i in chosen
    ]
    n_shocks = _CHEAP_SHOCKS if is_cheap else _COSTLY_SHOCKS
    shocks = shocks[rng.permutation(len(shocks))[:n_shocks]]
    return Fluctuations(
        mean=mean,
        centre=centre,
        projection=projection,
        laws=np.array(laws),
        features=z[chosen],
        ahead=np.array([motion[0] + z[chosen] @ motion[1:] for motion, _ in autoregressions]),
        shocks=np.vstack([shocks, -shocks]),
    )
