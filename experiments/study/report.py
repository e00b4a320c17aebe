"""The report: one HTML page with its figures inside, and each figure also as PNG and PDF."""

import base64
import re
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

import agents
from experiments.common.gap_rows import gap_band, rounded_outwards
from experiments.plots.convergence import contraction_figure, curves_figure
from experiments.plots.gaps import gap_panels
from experiments.plots.solutions import pairs_figure
from experiments.plots.style import save
from experiments.plots.subjects import subject_of
from experiments.study import captions
from experiments.study.plan import Instance, Plan
from experiments.study.results import Finding, Row
from experiments.study.store import write_text
from experiments.study.tasks import versions
from mfg_env.definition.game.support import kind_of

#: Only the first so many games get figures. The others get their tables alone.
_ILLUSTRATED = 24
#: The most methods whose mean field and policy are drawn for one game.
_MOST_METHODS_DRAWN = 12
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 72rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 3rem; border-bottom: 2px solid #0072B2 }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem; margin: 1rem 0 }
th, td { padding: .3rem .45rem; text-align: right; border-bottom: 1px solid #ddd;
  font-variant-numeric: tabular-nums; overflow-wrap: normal }
th { font-size: .8rem; vertical-align: bottom } td { white-space: nowrap }
th.name, td.name { text-align: left; white-space: normal }
p, figcaption { max-width: 62rem }
figure { margin: 1.5rem 0 } img { max-width: 100%; height: auto }
figcaption, .small { color: #555; font-size: .9rem }
.failed { border-left: 4px solid #D55E00; padding-left: 2rem }
"""
_LEGEND = (
    "Tables give medians over seeds. The rank goes by the largest of the stationarity error, the "
    "long-run error and the exploitability relative to the scale of the costs, since an "
    "equilibrium needs all near 0. "
    "Distances are to the nearest equilibrium found. Where methods end near different ones, the "
    "table numbers them, and their gaps are those of different equilibria. A gap given as one "
    "number is exact. One given as a range lies in it, with 95% confidence if it was sampled. One "
    "marked ≥ has only a lower bound, with the half-width of its 95% interval."
)
_COLUMNS = {
    "exploitability": "Exploitability",
    "stationarity_error": "Stationarity error",
    "long_run_error": "Long-run error",
    "w1": "W1 to equilibrium",
    "policy_distance": "Policy distance",
    "samples": "Samples",
    "seconds": "Seconds",
}
#: The findings on one game, one a seed, by the label of their method.
_Methods = dict[str, list[Finding]]


def _table(head: list[str], rows: list[list[str]], name_columns: tuple[int, ...]) -> str:
    """An HTML table. The columns whose indices are in ``name_columns`` are aligned left."""

    def line(tag: str, cells: list[str]) -> str:
        marks = [' class="name"' if i in name_columns else "" for i in range(len(cells))]
        return "".join(f"<{tag}{m}>{escape(c)}</{tag}>" for m, c in zip(marks, cells, strict=True))

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{line("th", head)}</tr>{body}</table></div>'


def _error(finding: Finding) -> float:
    """The error that ranks a run: the largest of its three, with exploitability made relative."""
    row = finding.row
    relative_exploitability = row["exploitability"] / row["cost_scale"]
    return float(
        max(relative_exploitability, row["stationarity_error"], row["long_run_error"] or 0)
    )


def _ranking(methods: _Methods) -> str:
    """An HTML table of each method's medians over seeds, with the smallest error first."""
    rows = []
    reached = {run.row["equilibrium"] for runs in methods.values() for run in runs}
    has_several_equilibria = len(reached) > 1
    ranked = sorted(methods, key=lambda name: median(map(_error, methods[name])))
    for rank, name in enumerate(ranked, 1):
        runs = methods[name]
        cells = [str(rank), name]
        for column in _COLUMNS:
            values = [run.row[column] for run in runs if run.row[column] is not None]
            number_format = ",.0f" if column == "samples" else ".2g"
            cells.append(format(median(values), number_format) if values else "–")
        verdict = f"{sum(run.row['converged'] for run in runs)} of {len(runs)}"
        if (first := runs[0].solution) is not None:
            verdict += (
                f" (period {first.period})" if first.period else f" to {first.settings['tol']:g}"
            )
        cells.append(verdict)
        if has_several_equilibria:
            nearest = {run.row["equilibrium"] for run in runs} - {None}
            cells.append(", ".join(map(str, sorted(nearest))))
        rows.append(cells)
    head = ["Rank", "Method", *_COLUMNS.values(), "Converged"]
    if has_several_equilibria:
        head.append("Nearest equilibrium")
    return _table(head, rows, (1,))


def _typical_gaps(methods: _Methods) -> dict[str, dict[str, list[Row]]]:
    """For each deviator, method and N, the row of the seed with the median gap."""
    panels: dict[str, dict[str, list[Row]]] = {}
    for name, runs in methods.items():
        for rows in zip(*(run.gaps for run in runs), strict=True):
            done = [row for row in rows if not row["error"]]
            if done:
                done.sort(key=lambda row: row["value"])
                panel = panels.setdefault(f"{done[0]['deviator']} deviator", {})
                panel.setdefault(name, []).append(done[len(done) // 2])
    return panels


def _gap_table(panels: dict[str, dict[str, list[Row]]]) -> str:
    """An HTML table of Nash gaps: a row for each N, and a column for each method and deviator."""

    def cell(row: Row) -> str:
        low, high = gap_band(row)
        if row["kind"] != "exact" and high is not None:
            return " to ".join(rounded_outwards(low, high))
        spread = f" ± {(row['high'] - row['low']) / 2:.1g}" if row["high"] > row["low"] else ""
        return f"{'' if row['kind'] == 'exact' else '≥ '}{row['value']:.3g}{spread}"

    series = [(kind, name, rows) for kind, panel in panels.items() for name, rows in panel.items()]
    counts = sorted({row["players"] for *_, rows in series for row in rows})
    cells = [{row["players"]: cell(row) for row in rows} for *_, rows in series]
    head = [name if len(panels) == 1 else f"{name}, {kind}" for kind, name, _ in series]
    about = f"Nash gap, {next(iter(panels))}" if len(panels) == 1 else "Nash gap"
    lines = [[f"N = {n:,}", *(column.get(n, "–") for column in cells)] for n in counts]
    return _table([about, *head], lines, (0,))


def _sentences(notes: Iterable[str]) -> list[str]:
    """The distinct sentences in the notes that mention an upper bound."""
    sentences = (sentence for note in notes for sentence in re.split(r"(?<=\.) ", note))
    return list(dict.fromkeys(sentence for sentence in sentences if "upper bound" in sentence))


def _figures(
    instance: Instance, methods: _Methods, order: list[str]
) -> Iterator[tuple[str, Figure, str]]:
    """Yield each figure of one game, as the end of its file's name, the figure and its caption."""
    game = instance.game
    title = instance.label
    runs = {
        name: [finding.solution for finding in findings if finding.solution]
        for name, findings in methods.items()
    }
    first_runs = [solutions[0] for solutions in runs.values()]
    if game.assumptions:
        for run in first_runs:
            if run.method == "value_iteration" and not run.settings["damping"]:
                guarantee = agents.guarantee(game)
                caption = captions.of_contraction(game, run, guarantee)
                yield "contraction", contraction_figure(game, run, guarantee), caption
                break
    if any(run.method not in ("auto", "regularised") for run in first_runs):
        yield "curves", curves_figure(title, runs, order), captions.of_curves(runs)
    # Each method is shown by its seed with the median error.
    typical = {
        name: sorted(findings, key=_error)[len(findings) // 2]
        for name, findings in list(methods.items())[:_MOST_METHODS_DRAWN]
    }
    shown = {name: finding.solution for name, finding in typical.items() if finding.solution}
    nearest = {
        name: finding.equilibrium for name, finding in typical.items() if finding.equilibrium
    }
    figure = pairs_figure(subject_of(game), shown, nearest, title)
    yield "policies", figure, captions.of_policies(typical, len(methods))
    if panels := _typical_gaps(methods):
        yield "gaps", gap_panels(title, panels, order), captions.of_gaps(panels)


class Report:
    """Builds the report one game at a time, so that not all solutions are in memory at once."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan = plan
        self._folder = folder
        self._order = list(dict.fromkeys(trial.label for trial in plan.trials))
        self._sections: list[str] = []
        self._written: set[str] = set()

    def add(self, instance: Instance, findings: list[Finding]) -> None:
        """Add the section of one game, with its tables, and save its figures."""
        number = len(self._sections) + 1
        methods = dict[str, list[Finding]]()
        for finding in findings:
            if finding.solution is not None:
                methods.setdefault(finding.trial.label, []).append(finding)
        parts = [f'<h2 id="game-{number}">{escape(instance.label)}</h2>']
        parts.append(_ranking(methods) if methods else "<p>No run on this game finished.</p>")
        if panels := _typical_gaps(methods):
            parts.append(_gap_table(panels))
            notes = (row["notes"] for finding in findings for row in finding.gaps if row["notes"])
            parts += [f'<p class="small">{escape(note)}</p>' for note in _sentences(notes)]
        if kind_of(instance.game).states == "Box":
            parts.append('<p class="small">The errors are those of the game on a grid.</p>')
        if methods and number <= _ILLUSTRATED:
            slug = re.sub("[^a-z0-9]+", "-", instance.label.lower()).strip("-")[:40]
            for kind, figure, caption in _figures(instance, methods, self._order):
                parts.append(self._figure(f"{number:02d}-{slug}-{kind}", figure, caption))
        self._sections.append("\n".join(parts))

    def _figure(self, name: str, figure: Figure, caption: str) -> str:
        """Save a figure as PNG and PDF, and return HTML that embeds it with its caption."""
        png = save(figure, self._folder / "figures" / f"{name}.png")
        image = base64.b64encode(png).decode()
        figure.set_layout_engine(None)  # Laying it out a second time would take as long as drawing.
        save(figure, self._folder / "figures" / f"{name}.pdf")
        self._written.add(name)
        caption = escape(caption)
        return (
            f'<figure><img alt="{caption}" width="{figure.get_figwidth() * 105:.0f}" '
            f'src="data:image/png;base64,{image}"><figcaption>{caption} '
            f"File: figures/{name}.pdf</figcaption></figure>"
        )

    def write(self, failures: list[str]) -> Path:
        """Write the page and return its path. Figures left by an earlier report are removed."""
        for old in (self._folder / "figures").glob("[0-9][0-9]-*"):
            ours = old.stem.endswith(("-curves", "-policies", "-gaps", "-contraction"))
            if ours and old.suffix in (".png", ".pdf") and old.stem not in self._written:
                old.unlink()
        title = escape(self._plan.title)
        instances = self._plan.instances
        links = [
            f'<a href="#game-{i}">{escape(instance.label)}</a>'
            for i, instance in enumerate(instances, 1)
        ]
        failed = "".join(f"<li>{escape(failure)}</li>" for failure in failures)
        packages = ", ".join(f"{name} {version}" for name, version in versions().items())
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
            f"<p>{len(self._plan.trials):,} runs on {' · '.join(links)}</p>",
            f'<p class="small">{_LEGEND}</p>',
            f'<h2>Failed</h2><ul class="failed">{failed}</ul>' if failures else "",
            *self._sections,
            f'<p class="small">{escape(packages)}</p></html>',
        ]
        path = self._folder / "report.html"
        write_text(path, "\n".join(page))
        return path
