"""Benchmarks on the Krusell-Smith economy of ``sequence-jacobian``, in processor time.

Households with log utility and seven levels of skill save in capital, whose mean K sets the
interest rate and the wage. The peer runs the blocks of its own example, on the same nodes.
"""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from scipy.optimize import brentq

import agents
from experiments.benchmarks.measure import FASTER, LONGER, Row, cpu_timed, duration, peak_mb
from experiments.benchmarks.standard_games import asset_nodes, rouwenhorst
from mfg_env import Averages, ContinuousGame
from mfg_env.basics.checks import Array

_CAPITAL_SHARE = 0.11
_DEPRECIATION = 0.025
_MOST_ASSETS = 200.0
_SKILLS = 7
#: The autocorrelation of the logarithm of skill.
_SKILL_PERSISTENCE = 0.966
#: The standard deviation of that logarithm.
_SKILL_DEVIATION = 0.5
#: The economy is calibrated to this interest rate and to an output of 1.
_RATE = 0.01
_CAPITAL = _CAPITAL_SHARE / (_RATE + _DEPRECIATION)
_PRODUCTIVITY = _CAPITAL**-_CAPITAL_SHARE
#: The discount at which K has that level, up to the error of a grid.
_DISCOUNT = 0.9819540966
#: The bracket of the discount in the peer's example.
_DISCOUNTS = (0.98 / (1 + _RATE), 0.999 / (1 + _RATE))
#: The peer's bracket of K. A little below it, households would save without bound.
_CAPITALS = (2.75, 4.0)
#: Brent's method finds the discount, and the peer's K, to about the digits that our K has.
_ROOT_TOL = 1e-8
#: Productivity rises by this share at step 0.
_SHOCK = 0.01
#: Each step keeps this share of the shock.
_SHOCK_PERSISTENCE = 0.8


def _shock(step: Any) -> Any:
    """How far productivity lies above its stationary level."""
    return _PRODUCTIVITY * _SHOCK * _SHOCK_PERSISTENCE**step


def economy(discount: float = _DISCOUNT, **horizon: Any) -> ContinuousGame:
    """The stationary economy, or with the arguments of a ``horizon`` the one that is shocked."""
    skills, chain, _ = rouwenhorst(_SKILLS, _SKILL_PERSISTENCE, _SKILL_DEVIATION)

    def cash(x: Any, capital: Array, t: float) -> Any:
        output = (_PRODUCTIVITY + _shock(t)) * capital[0] ** _CAPITAL_SHARE
        rate = _CAPITAL_SHARE * output / capital[0] - _DEPRECIATION
        wage = (1 - _CAPITAL_SHARE) * output
        return (1 + rate) * x["assets"] + wage * skills[x["skill"], None]

    return ContinuousGame(
        Dict(assets=Box(0.0, _MOST_ASSETS), skill=Discrete(len(skills))),
        Box(0.0, _MOST_ASSETS),
        cost=lambda x, saved, capital, t=np.inf: -np.log(cash(x, capital, t) - saved)[:, 0],
        action_bounds=lambda x, capital, t=np.inf: (0.0, cash(x, capital, t)),
        dynamics=lambda x, saved, capital, noise, t=np.inf: {"assets": saved},
        transition=lambda x, saved, capital, t=np.inf: {"skill": chain[x["skill"]]},
        interaction=Averages(lambda x, saved: x["assets"]),
        discount=discount,
        **horizon,
    )


def _rest(nodes: int) -> agents.Solution:
    """The steady state on so many asset nodes."""
    return agents.solve(economy(), grid=asset_nodes(nodes, _MOST_ASSETS, 0.25))


def _response(rest: agents.Solution, steps: int) -> Array:
    """The capital that is chosen at each step after the shock, less that of the steady state."""
    game = economy(horizon=steps, initial=rest.mean_field, terminal_cost=rest.value)
    return np.asarray(agents.solve(game).mean_field.mean()[1:, 0] - rest.aggregate[0])


def _calibrated(nodes: int | None, warm: bool) -> float:
    """The discount at which K has its target, by Brent's method around whole solves."""
    grid = None if nodes is None else asset_nodes(nodes, _MOST_ASSETS, 0.25)
    latest = None

    def excess(discount: float) -> float:
        nonlocal latest
        latest = agents.solve(economy(discount), grid=grid, initial=latest if warm else None)
        return float(latest.aggregate[0] - _CAPITAL)

    return float(brentq(excess, *_DISCOUNTS, xtol=_ROOT_TOL))


def _peer_model(firm: str) -> Any:
    """The peer's model, with the block of this name from its example as the firm."""
    from sequence_jacobian import create_model
    from sequence_jacobian.examples import krusell_smith as example

    household = example.hh.add_hetinputs([example.income, example.make_grids])
    return create_model([household, getattr(example, firm), example.mkt_clearing])


def _peer_steady_state(model: Any, nodes: int, given: dict[str, float], **unknown: Any) -> Any:
    """The peer's steady state, in which the one ``unknown`` clears the market within a bracket."""
    firm = {"alpha": _CAPITAL_SHARE, "delta": _DEPRECIATION, "L": 1.0}
    skills = {"nS": _SKILLS, "rho": _SKILL_PERSISTENCE, "sigma": _SKILL_DEVIATION}
    inputs = firm | skills | {"eis": 1.0, "nA": nodes, "amax": _MOST_ASSETS} | given
    targets = {"asset_mkt": 0.0}
    return model.solve_steady_state(inputs, unknown, targets, solver="brentq", ttol=_ROOT_TOL)


def _peer_rest(model: Any, nodes: int) -> Any:
    """The peer's steady state at the given discount and productivity."""
    return _peer_steady_state(model, nodes, {"beta": _DISCOUNT, "Z": _PRODUCTIVITY}, K=_CAPITALS)


def path(nodes: int, steps: int) -> list[Row]:
    """Time the path after the shock against the peer's nonlinear path, with its Jacobian.

    Each side starts from its own steady state, which is not timed.
    """
    ours, response = cpu_timed(partial(_response, _rest(nodes), steps))
    peak = peak_mb()
    model = _peer_model("firm")
    problem = _peer_rest(model, nodes), ["K"], ["asset_mkt"], {"Z": _shock(np.arange(steps))}
    solve = partial(model.solve_impulse_nonlinear, *problem, verbose=False)
    theirs, reference = cpu_timed(solve, 2)  # The first run compiles.
    difference = np.abs(response - reference["K"]).max() / np.abs(reference["K"]).max()
    work = f"path, {nodes:,} × 7 nodes, {steps} steps"
    result = f"{duration(ours)}, differs by {difference:.3%} of the peak"
    return [Row(work, result, f"sequence-jacobian {duration(theirs)}", theirs / ours, FASTER, peak)]


def steady_state(nodes: int) -> list[Row]:
    """Time the steady state against the peer's, which finds K by Brent's method."""
    ours, rest = cpu_timed(partial(_rest, nodes), 3)
    peak = peak_mb()
    theirs, reference = cpu_timed(partial(_peer_rest, _peer_model("firm"), nodes), 3)
    result = f"{duration(ours)}, K = {rest.aggregate[0]:.5f}"
    against = f"sequence-jacobian {duration(theirs)}, K = {reference['K']:.5f}"
    return [Row(f"steady state, {nodes:,} × 7 nodes", result, against, theirs / ours, FASTER, peak)]


def calibration(nodes: int | None, warm: bool, peer_nodes: int) -> list[Row]:
    """Time the search for the discount, on so many ``nodes`` or else on the default grid.

    If ``warm``, each solve starts from the last. The peer holds the prices at their targets, so
    each of its trials is one problem of the households and no equilibrium.
    """
    ours, discount = cpu_timed(partial(_calibrated, nodes, warm))
    peak = peak_mb()
    problem = _peer_model("firm_ss"), peer_nodes, {"r": _RATE, "Y": 1.0}
    theirs, reference = cpu_timed(partial(_peer_steady_state, *problem, beta=_DISCOUNTS), 3)
    grid = "default grid" if nodes is None else f"{nodes:,} × 7 nodes"
    work = f"calibration, {grid}, {'warm' if warm else 'cold'}"
    result = f"{duration(ours)}, discount {discount:.7f}"
    against = f"sequence-jacobian {duration(theirs)}, discount {reference['beta']:.7f}"
    return [Row(work, result, against, theirs / ours, FASTER, peak)]


def _allocated_mb(work: Callable[[], object]) -> float:
    """The most memory in MB that the work holds at once, beyond what was held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def growth(nodes: int, steps: int, factor: int = 10) -> list[Row]:
    """Measure the path's time and memory at ``factor`` times the nodes, and times the steps."""
    rest_on = cache(_rest)

    def measured(nodes: int, steps: int) -> tuple[float, str]:
        """The path's time, and a text with that and its memory, which takes a run of its own."""
        with warnings.catch_warnings(action="ignore"):  # The base is coarse and short on purpose.
            solve = partial(_response, rest_on(nodes), steps)
            seconds, _ = cpu_timed(solve)
            return seconds, f"{duration(seconds)}, {_allocated_mb(solve):.3g} MB"

    base_seconds, base = measured(nodes, steps)
    against = f"{nodes:,} nodes, {steps:,} steps: {base}"
    rows = []
    for size in ((factor * nodes, steps), (nodes, factor * steps)):
        seconds, result = measured(*size)
        work = "{:,} nodes, {:,} steps".format(*size)
        rows.append(Row(work, result, against, seconds / base_seconds, LONGER, peak_mb()))
    return rows
