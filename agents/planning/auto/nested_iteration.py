"""The route for fine grids: solve on a coarser grid first, and start from that solution.

Far from the equilibrium a coarse grid shows the way as well as a fine one, so only the last few
steps are taken on the fine grid. This is nested iteration (Briggs, Henson and McCormick, A
Multigrid Tutorial).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from agents.models import build_model
from agents.models.base import Model
from agents.models.class_masses import class_masses_of
from agents.models.controlled import ControlledModel
from agents.planning.core.problem import Problem
from agents.results.record import Iterate, Record
from mfg_env.definition.spaces.grids import Grid

Solver = Callable[[Problem], Iterator[Iterate]]
#: A grid needs at least this many nodes in all to be worth coarsening.
_MANY_NODES = 1000
#: It also needs at least this many nodes along each continuous axis.
_MANY_TICKS = 200
#: The fraction of the cells on each axis that the coarser grid has.
_FACTOR = 1 / 10
#: The tolerance on the coarser grid, whose discretisation error is larger than this anyway.
_ROUGH_TOL = 1e-4
#: The search on the coarser grid is given up if it is not near a solution after this many steps.
_MOST_STEPS = 60


def has_long_grid(model: Model) -> bool:
    """Whether the model's grid is so fine that a start from a coarser one pays."""
    grid = model.nodes
    if not isinstance(grid, Grid) or len(grid) < _MANY_NODES:
        return False
    return min((len(line.ticks) for line in grid.lines.values()), default=0) >= _MANY_TICKS


def needs_coarse_start(problem: Problem) -> bool:
    """Whether to begin on a coarser grid: the grid is long, and any given policy is not optimal.

    A solution of a game with other parameters is such a start. Its mean field may be near, but the
    response to it far off, and finding the way back is as cheap on a coarse grid as a cold start.
    """
    model = problem.model
    if model.tolls is not None:  # They belong to this grid.
        return False
    if not (problem.warm and has_long_grid(model)):
        return has_long_grid(model)
    if problem.choice is None or not isinstance(model, ControlledModel):
        return False
    field = problem.mu if problem.prices is None else np.append(problem.mu, problem.prices)
    field = model.field(field, problem.choice)
    _, gained = model.improve(field, problem.choice.likeliest(), everywhere=False)
    return gained > problem.tol * model.scale


def from_coarser_grid(problem: Problem, rough: Solver, solver: Solver) -> Iterator[Iterate]:
    """Yield the iterates of ``solver``, started from what ``rough`` finds on a coarser grid.

    That start is the first iterate of ``rough`` that asks to be checked. If there is none, nothing
    is yielded.
    """
    model = problem.model
    grid = problem.model.nodes
    assert isinstance(grid, Grid)
    coarse = build_model(model.game, grid.resized(_FACTOR))
    start = coarse.nodes.project(model.measure(problem.mu))
    given = problem.choice and model.strategy(problem.choice).at_nodes(coarse.nodes)
    coarse_problem = Problem(
        coarse,
        class_masses_of(coarse, start),
        Record("auto", {}),
        start,
        warm=problem.warm,
        choice=given,
        prices=problem.prices,
        tol=_ROUGH_TOL,
    )
    iterates = islice(rough(coarse_problem), _MOST_STEPS)
    rough_solution = next((iterate for iterate in iterates if iterate.check), None)
    if rough_solution is None:
        return
    mu = problem.class_masses.normalised_by_class(grid.project(coarse.measure(rough_solution.mu)))
    choice = coarse.strategy(rough_solution.choice).at_nodes(grid)
    prices = rough_solution.prices
    yield from solver(replace(problem, mu=mu, choice=choice, prices=prices, warm=True))
