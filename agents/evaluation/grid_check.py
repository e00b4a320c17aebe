"""Estimates the error that a grid causes in a solution's cost, moments and aggregate.

Players are drawn from μ and follow the solution's policy under the game's own dynamics, off the
grid, with μ frozen. A figure f is a function of the state and the action, such as the cost. If f
has the gain g and the bias h on the grid's chain, its real long-run mean exceeds g by the long-run
mean of the residual

    f(x, a) + E h(x′) − h(x) − g

So h serves as a control variate (Henderson and Glynn, Approximating Martingales for Variance
Reduction in Markov Process Simulation, 2002). The residual is 0 wherever the grid's chain is right,
so a few hundred players show errors of a tenth of a percent, and need not have reached their
stationary law. The estimate is of first order, and leaves out how the equilibrium would respond.
With a horizon, the cost is summed over the steps, each moment is taken at several single steps, and
h is the expected sum from a step on.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, islice
from typing import Any, NamedTuple, cast

import numpy as np

from agents.evaluation.score import Score
from agents.evaluation.simulated_players import LEAST_COST, SimulatedPlayers
from agents.models import build_model
from agents.models.base import Model
from agents.models.gridding.placement import NEGLIGIBLE_MOMENT
from agents.models.staged_model import StagedModel
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import graph_of, starts_uniform, with_graph
from mfg_env.definition.spaces.interpolation import PolicyInterpolant
from mfg_env.definition.spaces.transport import total_variation

#: A relative error above this gives a warning.
WARNED = 0.01
#: The number of independent groups of players, whose spread gives the standard error.
_GROUPS = 16
#: The number of players in each group.
_PLAYERS = 24
#: The steps that take players off the nodes before anything is measured.
_BURN_IN = 4
#: The steps of one round of measurement in a stationary game.
_STEPS = 8
#: Rounds go on, up to this many, while sampling leaves it open whether to warn.
_MOST_ROUNDS = 6
#: An error is real beyond this many standard errors. Chance gets there for one figure in 1,000.
_STANDARD_ERRORS = 4
#: With a horizon, moments are checked at this many evenly spaced steps, and where each is least.
_CHECKED_STEPS = 10
#: In a game without noise, players gather in a point if the grid makes this share of a variance.
_MADE_BY_THE_GRID = 0.9
#: Two laws within this total variation of each other make the same demands on a grid.
_NEAR_LAW = 0.2
#: Jumps of the policy matter if this share of the players is next to one.
_VISITED = 1e-4


class _Sampling(NamedTuple):
    """The figures that are checked, and their sampled errors."""

    names: list[str]
    #: ``SimulatedPlayers.spread_behind``, as indices into these figures.
    spread_behind: Array
    #: An endless iterator of relative errors (players, figures), real less gridded.
    rounds: Iterator[Array]


class Discrepancy(NamedTuple):
    """The relative error ``share`` of one figure, and its standard error ``noise``."""

    name: str
    share: float
    noise: float

    @property
    def certain(self) -> float:
        """The relative error if it is statistically significant, and otherwise 0."""
        return self.share if self.share > _STANDARD_ERRORS * self.noise else 0.0


def _largest(figures: list[Discrepancy]) -> Discrepancy:
    """The figure with the largest estimated error, among those that are warned of if any is."""
    return max(figures, key=lambda figure: (figure.certain > WARNED, figure.share))


@dataclass(frozen=True)
class GridCheck:
    """The errors of a solution's figures: first the cost, then the moments and the aggregate."""

    figures: list[Discrepancy]
    #: Whether some variance is the grid's alone, and was left out of ``figures``.
    has_point_mass: bool = False
    #: Whether the policy jumps between neighbouring nodes.
    has_thresholds: bool = False
    #: Whether the players followed one scenario of common noise alone.
    is_one_scenario: bool = False

    @property
    def worst(self) -> Discrepancy:
        """The figure with the largest significant error."""
        return max(self.figures, key=lambda figure: (figure.certain, figure.share))

    @property
    def text(self) -> str:
        """The note that a solution gets, with advice if the error is large enough to warn of."""
        cost = self.figures[0]
        text = (
            "Estimated error of the grid, from players simulated under the real dynamics: "
            f"{cost.share:.2%} ± {cost.noise:.2%} in the cost"
        )
        if len(self.figures) > 1:
            other = _largest(self.figures[1:])
            text += f", and {other.share:.2%} ± {other.noise:.2%} in {other.name}"
            text += ", the most of any moment"
        text += "."
        if self.is_one_scenario:
            text += " That is along the likeliest scenario."
        if self.has_point_mass:
            text += " Where the players gather in a point, the variance of μ is the grid's alone."
        if self.has_thresholds:
            text += " It leaves out that each jump of the policy may be a cell off; see grid_error."
        if self.worst.certain <= WARNED:
            return text
        return (
            f"{text} That is above {WARNED:.0%}: give grid= more nodes, or nodes where the players "
            "are. Narrower states or more noise_nodes may help too."
        )


def has_grid_check(model: Model) -> bool:
    """Whether the model has continuous states, so that its grid can cause an error."""
    return not model.rules.states.is_finite


def stays_near_steady_state(model: Model, scored: Score) -> bool:
    """Whether a transition path has the grid of its steady state, and laws much like that one's."""
    value = graph_of(model.game).terminal_value
    if value is None or value.nodes != model.stage_nodes:
        return False
    laws = len(model.stages) * scored.mu.reshape(len(model.stages), -1)
    return max(total_variation(law, value.mean_field.weights) for law in laws) < _NEAR_LAW


def grid_check(model: Model, scored: Score) -> GridCheck:
    """Estimate the grid's errors for a scored pair (π, μ) on a model with continuous states."""
    check_time()
    has_common_noise = graph_of(model.game).has_common_noise
    if has_common_noise:
        model, scored = _likeliest_scenario(cast(StagedModel, model), scored)
    sample = _horizon_errors if isinstance(model, StagedModel) else _stationary_errors
    names, spread_behind, batches = sample(model, scored, np.random.default_rng(0))
    total: Array | float = 0.0
    for rounds, batch in enumerate(islice(batches, _MOST_ROUNDS), 1):
        total = total + batch.reshape(_GROUPS, _PLAYERS, -1).mean(axis=1)
        group_means = np.asarray(total) / rounds
        signed_errors = group_means.mean(axis=0)
        is_zero = (spread_behind >= 0) & (signed_errors[spread_behind] < -_MADE_BY_THE_GRID)
        group_means = group_means[:, ~is_zero]
        errors = np.abs(signed_errors[~is_zero])
        standard_errors = group_means.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
        is_clear = np.abs(errors - WARNED) > _STANDARD_ERRORS * standard_errors
        if is_clear.all() or (is_clear & (errors > WARNED)).any():
            break
    figures = map(Discrepancy, compress(names, ~is_zero), errors.tolist(), standard_errors.tolist())
    borders_jump = PolicyInterpolant(scored.choice, model.nodes, model.rules.actions).borders_jump
    has_thresholds = scored.mu @ borders_jump > _VISITED
    return GridCheck([*figures], bool(is_zero.any()), bool(has_thresholds), has_common_noise)


def _likeliest_scenario(model: StagedModel, scored: Score) -> tuple[StagedModel, Score]:
    """The model of the likeliest path through a tree, with the pair's policy and flow along it."""
    path = model.tree.likeliest_path()
    game = with_graph(model.game, model.graph.along(path))
    along = cast(StagedModel, build_model(game, model.stage_nodes))
    fields = model.fields(scored.field)
    choices = model.choices(scored.choice)
    field = along.joined([fields[stage] for stage in path])
    choice = along.joined_choice([choices[stage] for stage in path[:-1]])
    chain = along.mdp(field, choice.action_set).chain(choice.weights)
    return along, replace(scored, choice=choice, mu=along.law(field), field=field, chain=chain)


def _stationary_errors(model: Any, scored: Score, rng: np.random.Generator) -> _Sampling:
    """Sample the errors of the long-run means. Each round continues the same players' paths."""
    players = SimulatedPlayers(model, scored.field, scored.choice)
    values = [scored.chain.values(column, 1.0) for column in players.table.T]
    gains = np.column_stack([solved.gain for solved in values])
    biases = players.sharpened(np.column_stack([solved.bias for solved in values]))
    every_figure = np.eye(len(players.names))

    def rounds() -> Iterator[Array]:
        levels = (np.arange(_PLAYERS) + rng.random((_GROUPS, 1))) / _PLAYERS
        cumulative = scored.mu.cumsum()
        states = model.nodes.states[np.searchsorted(cumulative, levels.ravel() * cumulative[-1])]
        for _ in range(_BURN_IN):
            states = players.moved(states, rng)
        while True:
            total = np.zeros((len(states), len(players.names)))
            for _ in range(_STEPS):
                residuals = players.residuals(states, every_figure, biases, biases, rng)
                total += residuals - model.nodes.rows(gains, states)
                states = players.moved(states, rng)
            yield total / (_STEPS * players.sizes)

    return _Sampling(players.names, players.spread_behind, rounds())


def _horizon_errors(model: Any, scored: Score, rng: np.random.Generator) -> _Sampling:
    """Sample the errors of the total cost, and of moments at single steps.

    Each round simulates new players from t = 0.
    """
    fields = model.fields(scored.field)
    choices = model.choices(scored.choice)
    steps = [
        SimulatedPlayers(stage, fields[step], choices[step], weight=model.discount**step)
        for step, stage in enumerate(model.stages)
    ]
    # Column 0 is the cost, which every step adds to. Each other column is one figure at one step.
    columns = {moment: column for column, moment in enumerate(_checked_moments(steps), 1)}
    counted = [np.zeros((len(players.names), 1 + len(columns))) for players in steps]
    for matrix in counted:
        matrix[0, 0] = 1
    names = ["the cost"]
    sizes = [max(abs(scored.cost), LEAST_COST * model.scale)]
    spread_behind = [-1]
    for (step, figure), column in columns.items():
        counted[step][figure, column] = 1
        names.append(f"{steps[step].names[figure]} at step {step}")
        sizes.append(steps[step].sizes[figure])
        spread_behind.append(columns.get((step, steps[step].spread_behind[figure]), -1))

    tables = [players.table @ matrix for players, matrix in zip(steps, counted, strict=True)]
    totals = model.layers(scored.chain.total(np.concatenate(tables), 1.0))
    biases = [*map(steps[0].sharpened, totals), 0 * totals[0]]
    start = model.game.initial
    projected = model.fields(scored.mu)[0] @ totals[0]
    real = start.weights @ model.stage_nodes.smooth_rows(biases[0], start.points)
    # Projecting the initial law onto the nodes adds an error, unless the game gave no such law.
    start_error = np.zeros(len(names)) if starts_uniform(model.game) else real - projected

    def rounds() -> Iterator[Array]:
        while True:
            states = model.rules.states.draw(start, _GROUPS * _PLAYERS, rng)
            total = np.tile(start_error, (len(states), 1))
            for step, players in enumerate(steps):
                now, later = biases[step : step + 2]
                total += players.residuals(states, counted[step], now, later, rng)
                states = players.moved(states, rng)
            yield total / sizes

    return _Sampling(names, np.array(spread_behind), rounds())


def _checked_moments(steps: list[SimulatedPlayers]) -> list[tuple[int, int]]:
    """The pairs of a step and a figure that are checked. None is negligible beside other steps."""
    width = max(len(players.sizes) for players in steps)
    sizes = np.zeros((len(steps), width))
    for step, players in enumerate(steps):
        sizes[step, : len(players.sizes)] = players.sizes  # Step T may have no aggregate.
    is_large = sizes >= NEGLIGIBLE_MOMENT * sizes.max(axis=0)
    smallest = np.where(is_large, sizes, np.inf).argmin(axis=0)[1:]
    spaced = np.linspace(0, len(steps) - 1, _CHECKED_STEPS + 1).round().astype(int)
    return [
        (step, figure)
        for step in np.union1d(spaced, smallest).tolist()
        for figure in range(1, width)
        if is_large[step, figure]
    ]
