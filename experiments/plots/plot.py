"""``plot``: the command's figures, for Python."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from agents import Gap, Guarantee, PriceOfAnarchy, Solution
from experiments.common.display import heading
from experiments.common.gap_rows import gap_row
from experiments.plots.anarchy import anarchy_figure
from experiments.plots.convergence import guarantee_figure
from experiments.plots.gaps import Series, gap_figure
from experiments.plots.runs import run_figure
from experiments.plots.solutions import pairs_figure, solution_figure
from experiments.plots.subjects import Subject, subject_of, subject_of_solution
from mfg_env import Game, Run


def plot(result: object, *, game: Game | None = None) -> Figure:
    """Draw a result as the ``mfg`` command does. Save it with the figure's ``savefig``.

    Args:
        result: A ``Solution``, a ``Run``, a ``Gap``, a ``Guarantee`` or a ``PriceOfAnarchy``; a
            list of solutions, or of gaps to draw against N; or a dict from names to solutions, or
            to gaps or lists of them.
        game: Gives gaps a title, and a loaded solution its labels. A ``Guarantee`` needs it.

    >>> import agents, mfg_env
    >>> len(plot(agents.solve(mfg_env.make_game("sis"))).axes)
    2
    """
    if isinstance(result, Solution):
        return solution_figure(_subject(result, game), result)
    if isinstance(result, PriceOfAnarchy):
        return anarchy_figure(_subject(result.optimum, game), result)
    if isinstance(result, Run):
        return run_figure(result)
    if isinstance(result, Guarantee):
        if game is None:
            raise TypeError("A guarantee is drawn against a run: call plot(guarantee, game=game).")
        return guarantee_figure(game, result)
    named = _named(result)
    items = [item for group in named.values() for item in group]
    if items and all(isinstance(item, Gap) for item in items):
        return gap_figure("Nash gaps" if game is None else heading(game), _series(named))
    if items and all(isinstance(item, Solution) for item in items):
        rows = {f"equilibrium {i}": solution for i, solution in enumerate(items, 1)}
        if isinstance(result, Mapping) and len(items) == len(result):
            rows = dict(zip(map(str, result), items, strict=True))
        return pairs_figure(_subject(items[0], game), rows)
    raise TypeError(
        "plot takes a Solution, a Run, a Gap, a Guarantee or a PriceOfAnarchy, or a list or dict "
        f"of solutions or of gaps; got {result!r}."
    )


def _subject(solution: Solution, game: Game | None) -> Subject:
    """The title, states and actions to draw with: from the game if given, or else the solution."""
    return subject_of_solution(solution) if game is None else subject_of(game)


def _named(result: object) -> dict[str, list[Any]]:
    """Turn one result, a list or a dict into lists of results by name.

    Results without a key, or whose key is not a string (a number of players, say), go under "".
    """
    named: dict[str, list[Any]] = {}
    entries = result.items() if isinstance(result, Mapping) else [("", result)]
    for key, value in entries:
        if isinstance(value, Mapping):
            value = list(value.values())
        group = list(value) if isinstance(value, Sequence) else [value]
        name = key if isinstance(key, str) else ""
        named.setdefault(name, []).extend(group)
    return named


def _series(named: dict[str, list[Gap]]) -> Series:
    """The rows of one curve for each name and each kind of deviator, in increasing order of N."""
    has_several_deviators = len({gap.deviator for gaps in named.values() for gap in gaps}) > 1
    series: Series = {}
    for name, gaps in named.items():
        for gap in sorted(gaps, key=lambda gap: gap.n_players):
            label = (
                f"{name}, {gap.deviator}"
                if name and has_several_deviators
                else name or gap.deviator
            )
            series.setdefault(label, []).append({"players": gap.n_players} | gap_row(gap))
    return series
