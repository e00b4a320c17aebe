"""The command that compares an equilibrium with the social optimum."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import agents
from experiments.commands import options as o
from experiments.common import display
from mfg_env import Game
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.spaces.flows import Flow


def optimum(
    game: o.GameName,
    sets: o.Sets = None,
    discount: o.Discount = None,
    average: o.Average = False,
    horizon: o.Horizon = None,
    saved: Annotated[
        Path | None,
        Option("--solution", metavar="FILE", help="Compare with this equilibrium, not the worst."),
    ] = None,
    grid: o.Nodes = None,
    time_limit: o.TimeLimit = None,
    as_json: o.AsJson = False,
    plot: o.Plot = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the optimum.")] = None,
) -> None:
    """Find the social optimum, and print its tolls and the price of anarchy."""
    o.check_outputs(plot, out)
    values = o.parameters(sets, discount, average, horizon)
    if saved is None:
        built = o.game_source(game).build(values)
        equilibrium = None
    else:
        built, equilibrium = o.game_and_solution(game, values, saved, grid, time_limit)
    found = agents.price_of_anarchy(
        built, equilibrium, grid=o.grid_size(grid), time_limit=time_limit
    )
    if out is not None:
        found.optimum.save(out)
    draw = o.drawing(found, built)
    data = _summary(found) if as_json else {}
    o.report(_describe(built, found), data, as_json, plot=plot, draw=draw, saved=out)


def _summary(found: agents.PriceOfAnarchy) -> dict[str, Any]:
    """The fields that ``--json`` prints."""
    figures = ("equilibrium_cost", "optimal_cost", "ratio", "notes")
    return {name: getattr(found, name) for name in figures} | {
        "tolls": found.optimum.tolls,
        "toll_rates": found.optimum.toll_rates,
        "equilibrium": display.summary(found.equilibrium),
        "optimum": display.summary(found.optimum),
    }


def _describe(game: Game, found: agents.PriceOfAnarchy) -> str:
    """The costs, their ratio, the tolls and the notes as text."""
    facts = [
        ("equilibrium cost", f"{found.equilibrium_cost:.8g}"),
        ("optimal cost", f"{found.optimal_cost:.8g}"),
        ("difference", f"{found.equilibrium_cost - found.optimal_cost:.8g}"),
        ("price of anarchy", "undefined" if math.isnan(found.ratio) else f"{found.ratio:.8g}"),
    ]
    rates = found.optimum.toll_rates
    if rates is not None and rates.ndim == 1:
        facts.append(("toll on a unit of each average", display.numbers(rates, 6)))
    tolls = _tolls_by_state if game.horizon is None else _tolls_by_step
    notes = [f"Note: {note}" for note in found.notes]
    lines = [display.heading(game), display.table(facts), "", *tolls(game, found.optimum), *notes]
    return "\n".join(lines)


def _tolls_by_state(game: Game, optimum: agents.Solution) -> list[str]:
    """A caption and a table of the tolls of a stationary optimum.

    With many actions, or a Box of them, it has the mean toll that the players of a state pay.
    """
    law = optimum.mean_field
    shown = display.shown_states(law)
    tolls = _paid(optimum)[:, None]
    columns = ["toll paid"]
    assert optimum.tolls is not None
    if 1 < optimum.tolls.shape[1] <= display.MAX_COLUMNS:
        assert optimum.q is not None
        tolls = np.where(np.isfinite(optimum.q), optimum.tolls, np.nan)
        columns = list(rules_of(game).actions.names)
    names = display.state_names(game, law)
    rows = [[names[x], f"{law[x]:.6f}", *map(_toll_text, tolls[x])] for x in shown]
    some = "" if len(shown) == len(law) else f", at {len(shown)} of {len(law):,} states"
    head = [display.state_heading(game), "mass", *columns]
    return [f"The optimum's tolls{some}:", display.table([head, *rows])]


def _tolls_by_step(game: Game, optimum: agents.Solution) -> list[str]:
    """A caption and a table of the mean toll that is paid, at evenly spaced steps.

    With few states there is a column for each. Under common noise, the steps are those of the
    likeliest scenario.
    """
    flow = optimum.mean_field
    assert isinstance(flow, Flow)
    stages = np.array(flow.tree.likeliest_path()[:-1])
    paid = _paid(optimum)[stages]
    columns = {"all players": (flow.weights[stages] * paid).sum(axis=1)}
    if paid.shape[1] <= display.MAX_COLUMNS:
        columns |= dict(zip(display.state_names(game, flow), paid.T, strict=True))
    steps = display.shown_steps(len(stages) - 1)
    rows = [[t, *(_toll_text(column[t]) for column in columns.values())] for t in steps]
    where = " in the likeliest scenario" if flow.tree.n_shocks else ""
    return [f"The mean toll that is paid{where}:", display.table([["step", *columns], *rows])]


def _paid(optimum: agents.Solution) -> Array:
    """The mean toll of each state's players: (S,), or with a horizon (T, S)."""
    tolls = optimum.tolls
    assert tolls is not None
    if tolls.shape[-1] == 1:
        return tolls[..., 0]
    return np.asarray((np.asarray(optimum.policy) * tolls).sum(axis=-1))


def _toll_text(toll: float) -> str:
    """A toll without the noise of its computation, or a dash for a forbidden action."""
    return "-" if math.isnan(toll) else f"{round(toll, 9) + 0.0:.6g}"
