"""Text for the terminal: tables, solutions and progress."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from agents import Solution
from experiments.common.gap_rows import rounded_outwards
from mfg_env import Game, Measure
from mfg_env.basics.checks import Array, Progress
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.game.support import kind_of
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.states import Type

#: The most states for which a solution is printed in full.
_MAX_ROWS = 30
#: How many quantiles of μ are printed when there are more states than that.
_SAMPLED_ROWS = 12
#: The most actions, states or aggregates that are printed side by side.
MAX_COLUMNS = 8
#: How many of a state's likeliest actions are printed when there are more actions than that.
_LIKELIEST = 3
#: The mass at each end of μ that the printed quantiles leave out.
_TAIL = 0.005


def table(rows: Sequence[Sequence[object]]) -> str:
    """Rows in left-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _time_text(game: Game | Solution) -> str:
    """The cost criterion in a few words: the discount, the horizon, or "average cost"."""
    discount = f"discount {game.discount:g}"
    if game.horizon is None:
        return "average cost" if game.discount == 1 else discount
    horizon = f"horizon {game.horizon}"
    return horizon if game.discount == 1 else f"{horizon}, {discount}"


def heading(game: Game | Solution) -> str:
    """The name of a game, or of a solution's game, with its parameters and cost criterion."""
    name = game.game if isinstance(game, Solution) else game.name
    values = [
        f"{key}={value}"
        for key, value in game.parameters.items()
        if key not in ("discount", "horizon")
    ]
    return f"{name} ({', '.join([*values, _time_text(game)])})"


def modulus_symbol(game: Game) -> str:
    """The symbol of value iteration's contraction modulus: k if discounted, κ if average cost."""
    return {"discounted": "k", "average": "κ"}[kind_of(game).time]


def numbers(values: Any, digits: int = 8) -> str:
    """A number, or all entries of an array, separated by commas."""
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def error(value: float | None) -> str:
    """An error figure as text, or "unknown" if it is missing, as in some saved solutions."""
    return "unknown" if value is None or np.isnan(value) else f"{value:.1e}"


def shown_states(law: Measure) -> Array:
    """The numbers of the states that a table lists: all of a few, or else some quantiles."""
    if len(law) <= _MAX_ROWS:
        return np.arange(len(law))
    quantiles = np.linspace(_TAIL, 1 - _TAIL, _SAMPLED_ROWS)
    return np.unique(np.searchsorted(law.weights.cumsum(), quantiles))


def shown_steps(last: int) -> Array:
    """The evenly spaced steps from 0 to ``last`` that a table lists."""
    return np.unique(np.linspace(0, last, _SAMPLED_ROWS - 1).round().astype(int))


def state_names(game: Game, law: Measure) -> Sequence[str]:
    """The label of each state, or else its coordinates."""
    return game.labels or [numbers(point, 4) for point in law.points]


def state_heading(game: Game) -> str:
    """The word "state", followed by the names of any parts in the order of its coordinates."""
    layout = rules_of(game).states.layout
    if layout is None or not layout.names:
        return "state"
    return f"state ({', '.join(map(layout.label, range(len(layout.width))))})"


def describe(game: Game, solution: Solution) -> str:
    """A solution as the commands print it."""
    law = solution.mean_field
    rules = rules_of(game)
    work = (
        f"{solution.samples:,} samples"
        if solution.samples
        else f"{len(solution.history)} iteration{'s' * (len(solution.history) != 1)}"
    )
    verdict = "converged" if solution.converged else "NOT converged"
    kind = "exact" if solution.grid is None else "exact on the grid"
    searched = "by a search" if solution.grid is None else "by a search on the grid"
    facts = [
        ("method", f"{solution.method}: {verdict} (tol {solution.settings['tol']:g}), {work}"),
        (
            "exploitability",
            f"{solution.exploitability:.1e} ({searched if rules.actions.kind == 'Box' else kind})",
        ),
        ("stationarity error", f"{solution.stationarity_error:.1e} ({kind})"),
        ("long-run error", f"{error(solution.long_run_error)} ({kind})"),
        ("cost", f"{solution.cost:.10g}"),
    ]
    notes = [f"Note: {note}" for note in solution.notes]
    if solution.kind == "unknown":
        return "\n".join([heading(game), table(facts[:1]), *notes])
    if solution.horizon is not None:
        # The flow is the one that the policy induces, so these two errors do not arise.
        del facts[2:4]
        return "\n".join([heading(game), table(facts), "", *_by_step(game, solution), *notes])
    if solution.kind == "sampled":
        facts[1:] = [
            ("exploitability", f"{solution.exploitability:.2g} (a sampled lower bound)"),
            ("cost", f"{solution.cost:.4g} (an estimate)"),
            (f"mean {state_heading(game)}", numbers(law.mean(), 3)),
            ("variance", numbers(law.var(), 3)),
        ]
        return "\n".join([heading(game), table(facts), *notes])
    policy = np.asarray(solution.policy)
    if rules.states.located:
        facts += [
            (f"mean {state_heading(game)}", numbers(law.mean(), 10)),
            ("variance", numbers(law.var())),
        ]
    if rules.coupling.shape is not None and np.size(solution.aggregate) <= MAX_COLUMNS:
        facts.append(("aggregate", numbers(solution.aggregate, 10)))
    paragraphs = [heading(game), table(facts), ""]
    if rules.states.types:
        paragraphs += [_by_type(rules.states.types, solution), ""]

    shown = shown_states(law)
    if len(shown) < len(law):
        paragraphs.append(f"{len(shown)} of {len(law):,} states, evenly spaced in mass:")
    names = state_names(game, law)
    if policy.shape[1] <= MAX_COLUMNS:
        columns = rules.actions.names
        cells = [[f"{p:.6f}" for p in policy[x]] for x in shown]
    else:
        columns = ["actions (probability)"]
        likeliest = [
            [a for a in np.argsort(-policy[x])[:_LIKELIEST] if policy[x, a] > 0] for x in shown
        ]
        cells = [
            [", ".join(f"{a} ({policy[x, a]:.4g})" for a in actions)]
            for x, actions in zip(shown, likeliest, strict=True)
        ]
    rows = [[names[x], f"{law[x]:.8f}", *row] for x, row in zip(shown, cells, strict=True)]
    paragraphs.append(table([[state_heading(game), "mean field", *columns], *rows]))
    return "\n".join(paragraphs + notes)


def _by_step(game: Game, solution: Solution) -> list[str]:
    """A caption and a table of a finite-horizon solution at evenly spaced steps.

    The columns are the mass of each state, or with many states the mean and the variance. If the
    actions are few, the population's mean action or action frequencies follow.
    """
    flow = solution.mean_field
    policy = np.asarray(solution.policy)
    where = ""
    if isinstance(flow, Flow) and flow.tree.n_shocks:
        along = solution.scenario(flow.tree.shocks[flow.tree.likeliest_path()])
        flow = along.mean_field
        policy = np.asarray(along.policy)
        where = f" in the likeliest scenario, of chance {along.chance:.3g}"
    rules = rules_of(game)
    steps = shown_steps(len(policy))
    columns = {f"mean {state_heading(game)}": flow.mean(), "variance": flow.var()}
    if len(flow.points) <= MAX_COLUMNS:
        names = game.labels or [f"state {x}" for x in range(len(flow.points))]
        columns = dict(zip(names, flow.weights.T, strict=True))
    if where:
        columns = {"shock": along.shocks} | columns
    mean_actions = np.einsum("ts,tsa->at", flow.weights[:-1], policy)
    action_columns = {}
    if len(mean_actions) <= MAX_COLUMNS:
        action_columns = dict(zip(rules.actions.names, mean_actions, strict=True))
    all_series = [*columns.values(), *action_columns.values()]
    # Nobody acts at the last step, so its action columns are blank.
    rows = [
        [t, *(numbers(series[t], 6) if t < len(series) else "" for series in all_series)]
        for t in steps
    ]
    what = (
        "the share who take each action" if rules.actions.kind == "Discrete" else "the mean action"
    )
    head = ["step", *columns, *action_columns]
    return [f"The players by step{where}, with {what}:", table([head, *rows])]


def _by_type(types: Sequence[Type], solution: Solution) -> str:
    """A table of each type's share of the population, and of the law of states given the type."""
    rows = [["type", "share", "law within the type"]]
    for player_type in types:
        masses = solution.mean_field.weights[player_type.span]
        shown = numbers(masses[:MAX_COLUMNS] / masses.sum(), 6)
        if len(masses) > MAX_COLUMNS:
            shown += ", …"
        rows.append([player_type.name, f"{masses.sum():.6g}", shown])
    return table(rows)


def gaps(rows: list[dict[str, Any]], slopes: dict[str, float | None]) -> str:
    """Nash gaps as ``mfg gap`` prints them. Columns that would be empty are left out.

    Each row is a ``gap_row`` with the keys "players" and "deviator" added. ``slopes`` has the
    fitted slope of log gap on log N for each kind of deviator, or None.
    """

    def cells(row: dict[str, Any]) -> dict[str, str]:
        sampled = row["method"] == "monte_carlo" or row["kind"] == "estimate"
        bound = row["upper_bound"]
        cost = f"{row['cost']:.4g} ± {row['cost_error']:.1g}" if sampled else f"{row['cost']:.10g}"
        at_most = ""
        if row["kind"] != "exact" and bound is not None:
            at_most = rounded_outwards(0, bound)[1] if sampled else f"{bound:.10g}"
        return {
            "deviator": row["deviator"],
            "N": f"{row['players']:,}",
            "gap": f"{row['value']:.{3 if sampled else 10}g}",
            "kind": row["kind"].replace("_", " "),
            "95% interval": f"{row['low']:.3g} to {row['high']:.3g}" if sampled else "",
            "at most": at_most,
            "cost": cost,
        }

    lines = [cells(row) for row in rows]
    head = [name for name in lines[0] if any(line[name] for line in lines)]
    paragraphs = [table([head, *([line[name] for name in head] for line in lines)])]
    if any(line["95% interval"] and line["at most"] for line in lines):
        paragraphs.append(
            'With 95% confidence, a sampled gap lies between its interval\'s low end and "at most".'
        )
    for kind, slope in slopes.items():
        if slope is not None:
            paragraphs.append(f"Fitted slope, {kind}: gap ~ N^{slope:.2f}")
    cases_by_note = dict[str, list[str]]()
    for row in rows:
        for note in row["notes"]:
            cases_by_note.setdefault(note, []).append(f"N = {row['players']:,} {row['deviator']}")
    for note, cases in cases_by_note.items():
        if len(cases) == len(rows):
            paragraphs.append(f"Note: {note}")
        else:
            paragraphs.append(f"Note, {', '.join(cases)}: {note}")
    return "\n".join(paragraphs)


def summary(solution: Solution) -> dict[str, Any]:
    """The fields of a solution that ``--json`` prints."""
    names = "game parameters discount method settings converged kind exploitability"
    names += " horizon stationarity_error long_run_error cost period grid samples seconds notes"
    law = solution.mean_field
    return {name: getattr(solution, name) for name in names.split()} | {
        "iterations": len(solution.history),
        "mean": law.mean(),
        "variance": law.var(),
        "points": law.points,
        "mean_field": law.weights,
        "aggregate": np.asarray(solution.aggregate),
        "policy": None if solution.kind == "sampled" else np.asarray(solution.policy),
    }


@contextmanager
def progress_bar(title: str, open_ended: bool = False) -> Iterator[Progress | None]:
    """Show a progress bar on standard error while the block runs, and then erase it.

    Yields a callback ``progress(done, total)``, or None if standard error is not a terminal. An
    ``open_ended`` bar shows the count without a total.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    count = progress.TextColumn(
        "{task.completed:,.0f}" + ("" if open_ended else " of {task.total}")
    )
    columns = progress.TextColumn(title), progress.BarColumn(), count, progress.TimeElapsedColumn()
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None if open_ended else 0)
        yield lambda done, total: bar.update(
            task, completed=done, total=None if open_ended else total
        )
