"""Nash gaps against the number of players."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.gap_rows import gap_slope, is_positive
from experiments.plots.style import look, new_figure, text

Series = dict[str, list[dict[str, Any]]]


def draw_gaps(axes: Axes, series: Series, order: list[str]) -> None:
    """Exact gaps are filled and lower bounds hollow. Gaps not told apart from 0 lie on the axis."""
    handles, everything = [], [row for rows in series.values() for row in rows]
    logarithmic = any(map(is_positive, everything))
    # Later series are smaller, so that equal gaps do not hide each other.
    for size, (name, rows) in zip(np.linspace(9, 5, len(series)), series.items(), strict=True):
        index, shown = order.index(name), [row for row in rows if is_positive(row)]
        x, y = (np.array([row[key] for row in shown], dtype=float) for key in ("players", "value"))
        axes.plot(x, y, **look(index, marker="", linewidth=1.3))
        for row in rows:
            n, value = float(row["players"]), row["value"]
            face = look(index)["color"] if row["kind"] == "exact" else "white"
            point = look(index, linestyle="", markerfacecolor=face, markersize=size)
            if is_positive(row) or not logarithmic:
                bars = [[max(value - row["low"], 0)], [max(row["high"] - value, 0)]]
                axes.errorbar(
                    n, value, bars if row["high"] > row["low"] else None, capsize=3, **point
                )
            else:
                axes.plot(
                    n, 0, transform=axes.get_xaxis_transform(), clip_on=False, zorder=3, **point
                )
        slope = gap_slope(rows)
        label = text(name, 34) + ("" if slope is None else f", slope {slope:.2f}".replace("-", "−"))
        handles.append(Line2D([], [], label=label, **look(index)))
    key: dict[str, Any] = {"color": "black", "marker": "o", "linestyle": ""}
    if any(row["kind"] == "exact" for row in everything):
        handles.append(Line2D([], [], label="filled: exact", **key))
    if any(row["kind"] != "exact" for row in everything):
        sampled = any(row["high"] > row["low"] for row in everything)
        label = "hollow: lower bound" + ", with 95% interval" * sampled
        handles.append(Line2D([], [], label=label, markerfacecolor="white", **key))
    if logarithmic and not all(map(is_positive, everything)):
        handles.append(
            Line2D([], [], label="on the axis: 0, or not told apart from it", linestyle="")
        )
    counts = [float(row["players"]) for row in everything]
    axes.set(
        xscale="log",
        yscale="log" if logarithmic else "linear",
        xlim=(min(counts) / 1.5, max(counts) * 1.5),
    )
    if max(counts) < 10 * min(counts) or max(counts) < 100:  # Too few powers of ten to read.
        axes.set_xticks(sorted(set(counts)), [f"{n:,.0f}" for n in sorted(set(counts))])
        axes.set_xticks([], minor=True)
    axes.set(xlabel="players N", ylabel="Nash gap")
    axes.grid(alpha=0.25)
    axes.legend(
        handles=handles, fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17)
    )


def gap_figure(title: str, series: Series) -> Figure:
    return gap_panels(title, {"": series}, list(series))


def gap_panels(title: str, panels: dict[str, Series], order: list[str]) -> Figure:
    """One panel for each kind of deviator."""
    height = 3.6 + 0.18 * max(map(len, panels.values()))
    figure, (row,) = new_figure(1, len(panels), title, (5.4 if len(panels) == 1 else 4.4, height))
    for axes, (name, series) in zip(row, panels.items(), strict=True):
        draw_gaps(axes, series, order)
        axes.set_title(name, fontsize=10)
    return figure
