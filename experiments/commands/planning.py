"""The commands that read a game's model: games, solve, equilibria and check."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import agents
from agents.planning.core.problem import DEFAULT_TOL
from agents.planning.solve import METHODS
from agents.results.writing import is_standard_output, is_written_in_place
from experiments.commands import options as o
from experiments.common import display
from mfg_env import Game, list_games
from mfg_env.catalogue import arguments, builder
from mfg_env.definition.game.support import kind_of
from mfg_env.envs.registration import environment_id

#: By default ``check`` says how many iterations come this near the fixed point. It is the
#: accuracy to which results are quoted.
_COUNTED_TOL = 1e-8


def games(as_json: o.AsJson = False) -> None:
    """List the catalogue."""
    entries: list[dict[str, Any]] = [
        {
            "name": name,
            "description": (inspect.getdoc(builder(name)) or "").splitlines()[0],
            "parameters": arguments(name, builder(name), {}),
            "environment": environment_id(name),
        }
        for name in list_games()
    ]
    rows = []
    for entry in entries:
        defaults = " ".join(f"{key}={value}" for key, value in entry["parameters"].items())
        rows += [(entry["name"], entry["description"]), ("", defaults)]
    o.report(display.table(rows), entries, as_json)


def show_solution(
    game: Game,
    solution: agents.Solution,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    more: tuple[str, dict[str, Any]] = ("", {}),
) -> None:
    """Save, print and draw a solution. ``more`` is extra text to print, and extra JSON fields."""
    if out is not None:
        solution.save(out)
    text = display.describe(game, solution)
    data = display.summary(solution) if as_json else {}
    more_text, more_data = more
    draw = o.drawing(solution, game)
    o.report(text + more_text, data | more_data, as_json, plot=plot, draw=draw, saved=out)


def solve(
    game: o.GameName,
    method: Annotated[
        str, Option(help=f"One of {', '.join(METHODS)}; or your own, as FILE.py:NAME.")
    ] = "auto",
    sets: o.Sets = None,
    discount: o.Discount = None,
    average: o.Average = False,
    horizon: o.Horizon = None,
    tol: Annotated[float, Option(help="Tolerance on the errors.")] = DEFAULT_TOL,
    max_iter: Annotated[int | None, Option(help="The most iterations.")] = None,
    time_limit: o.TimeLimit = None,
    damping: Annotated[float | None, Option(help="Share of the old mean field kept.")] = None,
    temperature: Annotated[float | None, Option(help="Of the softmin policy.")] = None,
    step_size: Annotated[float | None, Option(help="For mirror descent.")] = None,
    grid: o.Nodes = None,
    grid_error: Annotated[bool, Option("--grid-error", help="Estimate it by refinement.")] = False,
    as_json: o.AsJson = False,
    plot: o.Plot = None,
    out: o.OutSolution = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="An argument of your own method.")
    ] = None,
    seed: Annotated[int | None, Option(help="The seed that your own method gets.")] = None,
) -> None:
    """Find an equilibrium, and print it with its errors."""
    o.check_outputs(plot, out)
    built = o.game_source(game).build(o.parameters(sets, discount, average, horizon))
    chosen = o.method_named(method, o.assignments("--option", option))
    failure = None
    if grid_error and kind_of(built).states == "Discrete":
        raise ValueError(f"{built.name} is solved without a grid. Leave --grid-error out.")
    with display.progress_bar("Solving", open_ended=True) as progress:
        try:
            solution = agents.solve(
                built,
                method=chosen,
                seed=seed,
                tol=tol,
                max_iter=max_iter,
                time_limit=time_limit,
                damping=damping,
                temperature=temperature,
                step_size=step_size,
                grid=o.grid_size(grid),
                progress=progress,
            )
        except agents.ConvergenceError as error:
            solution = error.solution
            failure = error
    more: tuple[str, dict[str, Any]] = ("", {})
    if grid_error and failure is None:
        # Save first, so that the solution is kept if the refinement is interrupted.
        if out is not None and not is_written_in_place(out):
            solution.save(out)
        refinement = agents.grid_error(built, solution)
        estimates = {name: value for name, value in vars(refinement).items() if name != "finer"}
        rows = [(f"  {name}", display.numbers(value, 2)) for name, value in estimates.items()]
        more = f"\nThe grid's error, estimated:\n{display.table(rows)}", {"grid_error": estimates}
    show_solution(built, solution, as_json, out, plot, more)
    if failure is not None:
        raise failure


def equilibria(
    game: o.GameName,
    starts: Annotated[int, Option(help="How many solves to run.")] = 24,
    sets: o.Sets = None,
    discount: o.Discount = None,
    average: o.Average = False,
    horizon: o.Horizon = None,
    grid: o.Nodes = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = 0,
    as_json: o.AsJson = False,
    plot: o.Plot = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save as FILE-1, FILE-2, ...")] = None,
) -> None:
    """Search from many starts, and list the distinct equilibria found."""
    o.check_outputs(plot, out)
    if out is not None and out.exists() and (is_standard_output(out) or not out.is_file()):
        raise ValueError(f"Each equilibrium gets a file of its own, so --out cannot be {out}.")
    built = o.game_source(game).build(o.parameters(sets, discount, average, horizon))
    with display.progress_bar("Searching") as progress:
        solutions = agents.find_equilibria(
            built,
            starts=starts,
            seed=seed,
            grid=o.grid_size(grid),
            time_limit=time_limit,
            progress=progress,
        )
    if out is not None:
        for number, solution in enumerate(solutions, 1):
            solution.save(out.with_stem(f"{out.stem}-{number}"))

    texts = [
        f"Equilibrium {i}: {display.describe(built, solution)}\n"
        for i, solution in enumerate(solutions, 1)
    ]
    tried = starts if time_limit is None else f"at most {starts}"
    texts.append(f"{len(solutions)} found from {tried} starts. There may be others.")
    data = [display.summary(solution) for solution in solutions]
    o.report(
        "\n".join(texts),
        data,
        as_json,
        None,
        plot if solutions else None,
        o.drawing(solutions, built),
    )
    if not solutions:
        raise Exit(1)


def check(
    game: o.GameName,
    sets: o.Sets = None,
    discount: o.Discount = None,
    average: o.Average = False,
    tol: Annotated[float, Option(help="The distance to count iterations for.")] = _COUNTED_TOL,
    seed: o.Seed = 0,
    as_json: o.AsJson = False,
    plot: o.Plot = None,
    out: o.OutJson = None,
) -> None:
    """Say whether the convergence theorem for value iteration applies, and what it promises."""
    o.check_outputs(plot, out)
    built = o.game_source(game).build(o.parameters(sets, discount, average))
    guarantee = agents.guarantee(built, seed=seed)
    symbol = display.modulus_symbol(built)
    constants = {
        name: value for name, value in vars(guarantee.constants).items() if name != "weight"
    }
    declared = guarantee.kind == "declared"
    bounds = {}
    origin = (
        "as the game declares them" if declared else "ESTIMATED by sampling, which is not a proof"
    )
    lines = [display.heading(built), f"Constants, {origin}:"]
    values = [(f"  {k}", display.numbers(v, 4)) for k, v in constants.items() if v is not None]
    lines.append(display.table(values))
    for name, terms in (("Q", guarantee.q_terms), ("μ", guarantee.mu_terms)):
        lines.append(f"Branch for {name}: {sum(terms.values()):.6g}")
        lines.append(
            display.table([(f"  {term}", f"{value:.4g}") for term, value in terms.items()])
        )
    lines.append(f"{symbol} = {guarantee.modulus:.6g}")
    if guarantee.applies:
        bounds = {
            "iterations": guarantee.iterations(tol),
            "error_per_step": guarantee.error_bound(1),
        }
        lines += [
            "The theorem applies." if declared else "The theorem applies if these estimates hold.",
            f"From Q = 0, {bounds['iterations']} iterations come within {tol:g} of the limit.",
            f"After a step of length d, the error is at most {bounds['error_per_step']:.4g} d.",
        ]
    else:
        lines += [
            "The theorem does not apply.",
            *guarantee.reasons,
            "The default solver needs none of it.",
        ]

    data = vars(guarantee) | {"constants": constants, "applies": guarantee.applies} | bounds
    o.report("\n".join(lines), data, as_json, out, plot, o.drawing(guarantee, built))
