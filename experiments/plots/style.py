"""One style for all figures: series differ in colour, marker and dashes."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from agents.results.writing import atomic

#: Okabe and Ito's palette for colour-blind readers, with grey for black and a darker yellow.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555", "#C9B800")
#: The colours of a few actions, in an order that gives light ones to the first areas.
ACTION_COLOURS = tuple(COLOURS[index] for index in (5, 1, 2, 4, 3, 0, 7, 6))
_MARKERS = "osD^vPX<>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
#: Errors below this are rounding. They are drawn at this value, so that a log axis can show them.
FLOOR = 1e-16
#: The least distance between two panels, as a share of the figure's width. It keeps the label of a
#: colour bar apart from that of the next panel.
_PANEL_GAP = 0.06
#: About how many characters of a legend fit across a panel, and how many an entry's symbol takes.
_LEGEND_WIDTH = 52
_SYMBOL_WIDTH = 6
#: The distance in points from a title to the panel or the legend below it.
_TITLE_PAD = 6
_POINTS_PER_INCH = 72
#: A decorator for functions that make a figure. The escaping that ``text`` does is right only
#: under these settings of matplotlib.
without_tex = matplotlib.rc_context({"text.usetex": False, "text.parse_math": True})


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    """Matplotlib's keyword arguments for the index-th series, overridden by ``changes``."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        **changes,
    }


def text(label: object, width: int = 100) -> str:
    """Wrap and escape a user's label. Matplotlib would read $ as maths and hide a leading _."""
    wrapped = "\n".join(textwrap.fill(line, width) for line in str(label).splitlines())
    wrapped = wrapped.replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def new_figure(
    rows: int, columns: int, title: str, size: tuple[float, float] = (3.9, 3.0)
) -> tuple[Figure, list[list[Axes]]]:
    """A titled figure and its grid of panels, each of ``size`` (width, height) in inches."""
    layout = ConstrainedLayoutEngine(wspace=_PANEL_GAP)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout=layout)
    figure.suptitle(text(title, int(12 * size[0] * columns)), fontsize=10.5)
    grid: list[list[Axes]] = figure.subplots(rows, columns, squeeze=False).tolist()
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", labelsize=9)
    return figure, grid


def render(figure: Figure, kind: str) -> bytes:
    """The figure as a PNG, PDF or SVG file, with fonts that journals accept."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        # A label in a script that the font lacks would give one warning a letter.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=170)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the file's suffix, and return what was written."""
    data = render(figure, path.suffix[1:].lower())
    with atomic(path) as file:
        file.write(data)
    return data


def legend_above(axes: Axes, **keys: Any) -> None:
    """Put the legend above a panel, where it hides no data, in as many columns as fit."""
    handles = keys.get("handles") or axes.get_legend_handles_labels()[0]
    longest = max((len(str(handle.get_label())) for handle in handles), default=0)
    axes.legend(
        fontsize=8,
        frameon=False,
        ncols=max(_LEGEND_WIDTH // (longest + _SYMBOL_WIDTH), 1),
        loc="lower center",
        bbox_to_anchor=(0.5, 0.99),
        borderaxespad=0,
        columnspacing=1,
        **keys,
    )


def title_above(axes: Axes, title: str, **keys: Any) -> None:
    """Give a panel a title that clears its legend. Call it after ``legend_above``."""
    legend = axes.get_legend()
    pixels = 0.0 if legend is None else legend.get_window_extent().height
    axes.set_title(title, pad=_TITLE_PAD + _POINTS_PER_INCH * pixels / axes.figure.dpi, **keys)
