"""What a study found, gathered from its folder and written as tidy tables."""

import csv
import io
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents import Solution
from agents.models import build_model
from agents.planning.equilibria import index_or_append
from agents.results.solution import table_strategy_of
from agents.results.storage import plain
from experiments.study.plan import Instance, Plan, Trial, digest, seed_from
from experiments.study.store import Store, write_text
from mfg_env import Game
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.spaces.flows import Flow

Row = dict[str, Any]
#: The attributes of a solution that become columns of results.csv.
_MEASURES = (
    "converged",
    "kind",
    "exploitability",
    "stationarity_error",
    "cost",
    "samples",
    "seconds",
)
#: The fields of a gap that become columns of gaps.csv.
_GAP_COLUMNS = ("value", "low", "high", "kind", "method", "cost", "cost_error", "replications")


def equilibria_key(plan: Plan, instance: Instance) -> str:
    """The key under which the search for a game's equilibria is stored."""
    return digest(instance.key, "equilibria", plan.starts)


def gap_key(trial: Trial, gap: dict[str, Any]) -> str:
    """The key under which one gap of a trial is stored. ``gap`` has arguments of ``nash_gap``."""
    return digest(trial.key, gap)


def gap_seed(trial: Trial, gap: dict[str, Any]) -> int:
    return seed_from(trial.identity, gap["n_players"], gap["deviator"])


@dataclass(frozen=True)
class Finding:
    """One trial's row, its solution and nearest equilibrium if there are any, and its gaps."""

    trial: Trial
    row: Row
    solution: Solution | None
    equilibrium: Solution | None
    gaps: list[Row]


def policy_distance(game: Game, solution: Solution, equilibrium: Solution) -> float:
    """The distance from a solution's policy to an equilibrium's, averaged over the latter's μ.

    In each state it is the total variation between the laws of discrete actions, or the Euclidean
    distance between mean Box actions. With a horizon it is also averaged over the steps.
    """
    reference = table_strategy_of(equilibrium)
    distances = rules_of(game).actions.distance(
        table_strategy_of(solution).at_nodes(reference.nodes), reference.table
    )
    weights = equilibrium.mean_field.weights
    if isinstance(equilibrium.mean_field, Flow):
        tree = equilibrium.mean_field.tree
        weights = (tree.chances[:, None] * weights)[: tree.n_inner].ravel() / tree.depth
    return float(weights @ distances[: len(weights)])


def gather(plan: Plan, store: Store, instance: Instance) -> list[Finding]:
    """Read the findings of all trials on one game from the store.

    Each solution is compared with the nearest equilibrium, among those that the search found and
    the one that was reached from the solution itself. Equilibria are numbered from 1.
    """
    game = instance.game
    equilibria = store.solutions(equilibria_key(plan, instance))
    findings = list[Finding]()
    numbered = [*equilibria]
    for trial in plan.trials:
        if trial.instance is not instance:
            continue
        facts = store.facts(trial.key)
        names = {"game": instance.label, "method": trial.label}
        row: Row = names | {"seed": trial.seed, "status": "failed" if "error" in facts else "done"}
        saved = store.solutions(trial.key)
        nearest = None
        solution = next(iter(saved), None)
        # A second saved solution is the equilibrium that was reached from the first.
        candidates = equilibria + (saved if facts.get("is_equilibrium") else saved[1:])
        row |= {name: getattr(solution, name, None) for name in _MEASURES}
        row |= dict.fromkeys(("w1", "policy_distance", "equilibrium", "iterations", "cost_scale"))
        if solution is not None:
            row |= {"iterations": len(solution.history), "cost_scale": _scale(instance, findings)}
        if solution is not None and candidates:
            distances = [
                game.distance(solution.mean_field, candidate.mean_field) for candidate in candidates
            ]
            nearest = candidates[int(np.argmin(distances))]
            row |= {"w1": min(distances), "equilibrium": index_or_append(nearest, numbered) + 1}
            row["policy_distance"] = policy_distance(game, solution, nearest)
        row |= {"game_name": game.name, "method_name": trial.method}
        row |= {f"parameter_{key}": value for key, value in game.parameters.items()}
        row |= {f"option_{key}": value for key, value in trial.options.items()}
        row |= {"solution": next(iter(facts["solutions"]), None), "error": facts.get("error")}
        row["notes"] = " ".join(solution.notes) if solution else None
        row["long_run_error"] = plain(solution.long_run_error) if solution else None
        gaps = []
        if solution is not None:
            gaps = [names | _gap_columns(store, trial, gap) for gap in plan.gaps_of(trial)]
        findings.append(Finding(trial, row, solution, nearest, gaps))
    return findings


def _gap_columns(store: Store, trial: Trial, gap: dict[str, Any]) -> Row:
    """The columns of gaps.csv for one stored gap, apart from the game and the trial's method."""
    facts = store.facts(gap_key(trial, gap))
    row: Row = {"seed": trial.seed, "players": gap["n_players"], "deviator": gap["deviator"]}
    row |= {"gap_method" if key == "method" else key: facts.get(key) for key in _GAP_COLUMNS}
    row["error"] = facts.get("error")
    row["notes"] = " ".join(facts.get("notes", ()))
    row["upper_bound"] = facts.get("upper_bound")
    return row


def _scale(instance: Instance, earlier: list[Finding]) -> float:
    """The scale of a game's costs. It is copied from the previous finding if that has it."""
    if earlier and earlier[-1].solution is not None:
        return float(earlier[-1].row["cost_scale"])
    return build_model(instance.game, instance.grid).scale


def curve_rows(finding: Finding) -> list[Row]:
    """The rows of curves.csv for one trial: one for each iteration whose errors were computed."""
    names = {key: finding.row[key] for key in ("game", "method", "seed")}
    columns = (
        "iteration",
        "samples",
        "exploitability",
        "stationarity_error",
        "distance",
        "long_run_error",
    )
    return [
        names | {column: getattr(step, column) for column in columns}
        for step in (finding.solution.history if finding.solution else ())
        if not math.isnan(step.exploitability)
    ]


def _cell(value: Any) -> Any:
    """A value as it is written to a CSV file. Lists and dicts become JSON."""
    value = plain(value)
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False)
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_csv(
    path: Path, rows: list[Row], first: tuple[str, ...] = ("game", "method", "seed")
) -> None:
    """Write rows with a column for every key that any of them has, starting with ``first``."""
    columns = dict.fromkeys([*first, *(key for row in rows for key in row)])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())
