"""The report's charts, each as the text of an SVG element."""

import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

Series = Mapping[str, Sequence[float]]

OPTIMUM = "optimum"
"""The key of the curve that `lines` draws dashed and in black."""

_BLUE = "#2f6db3"
_ORANGE = "#d9730d"
_GREY = "#cfd6de"
_KINDS = {"agreed": _BLUE, "carried": "#f0b429", "alone": "#b3362b", "left out": _ORANGE, "none": _GREY}
_MOST_LABELS = 40
_MOST_LEGEND = 12


class Bar(NamedTuple):
    label: str
    output: float
    low: float
    high: float
    optimum: float | None


def blank_axes(x_label: str = "", y_label: str = "", wide: bool = False, height: float = 3.4) -> Axes:
    axes = Figure(figsize=(10.8 if wide else 5.2, height), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _show_times(axes: Axes, times: Sequence[str], most: int) -> None:
    if times:
        shown = range(0, len(times), math.ceil(len(times) / most))
        labels = [re.sub(r"^(\d{4}-\d\d-\d\d)T(\d\d:\d\d).*", r"\2\n\1", times[place])[:20] for place in shown]
        axes.set_xticks([place + 1 for place in shown], labels)


def svg_of(axes: Axes) -> str:
    text = io.StringIO()
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    with warnings.catch_warnings(action="ignore"):  # The browser has the glyphs that matplotlib may lack.
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def _legend(axes: Axes) -> None:
    if 1 < len(axes.get_legend_handles_labels()[1]) <= _MOST_LEGEND:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def graph(ids: Sequence[str], links: Sequence[Sequence[str]], marked: Sequence[str]) -> str:
    places = nx.circular_layout(nx.empty_graph(ids))
    axes = blank_axes()
    few = len(ids) <= _MOST_LABELS
    axes.add_collection(
        LineCollection([[places[a], places[b]] for a, b in links], colors="#9fadbc", linewidths=0.9 if few else 0.3)
    )
    colours = [_ORANGE if name in marked else _BLUE for name in ids]
    axes.scatter(
        [places[name][0] for name in ids], [places[name][1] for name in ids], s=50 if few else 9, c=colours, zorder=2
    )
    for name in ids if few else marked[:_MOST_LABELS]:
        x, y = places[name]
        if x > 0.1:
            alignment = "left"
        elif x < -0.1:
            alignment = "right"
        else:
            alignment = "center"
        axes.text(1.1 * x, 1.12 * y, name[:20], ha=alignment, va="center")
    axes.set(xlim=(-1.7, 1.7), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()
    return svg_of(axes)


def lines(
    xs: Sequence[float], series: Series, x_label: str, y_label: str, log_x: bool = False, times: Sequence[str] = ()
) -> str:
    axes = blank_axes(x_label, y_label)
    _show_times(axes, times, 4)
    if log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    for label, ys in series.items():
        if label == OPTIMUM:
            axes.plot(xs, ys, "--", color="black", linewidth=1, label=label)
        else:
            axes.plot(xs, ys, linewidth=1.6 if len(series) <= _MOST_LEGEND else 0.6, label=f" {label[:24]}")
    _legend(axes)
    return svg_of(axes)


def dispatch(bars: Sequence[Bar], unit: str) -> str:
    axes = blank_axes("", unit, wide=True)
    places = range(len(bars))
    axes.bar(
        places, [bar.high - bar.low for bar in bars], bottom=[bar.low for bar in bars], color=_GREY, label="limits"
    )
    axes.bar(places, [bar.output for bar in bars], width=0.5, color=_BLUE, label="output")
    if bars and bars[0].optimum is not None:
        optima = [bar.optimum or 0.0 for bar in bars]
        axes.hlines(optima, [p - 0.4 for p in places], [p + 0.4 for p in places], color=_ORANGE, label="optimum")
    shown = places[:: 1 + len(bars) // _MOST_LABELS]
    axes.set_xticks(shown, [bars[place].label[:24] for place in shown], rotation=90 if len(bars) > 14 else 0)
    axes.set_xlim(-0.7, max(len(bars), 8) - 0.3)
    _legend(axes)
    return svg_of(axes)


def stacked(supplies: Series, curves: Series, unit: str, times: Sequence[str]) -> str:
    """Draw supply above the axis and consumption below it, period by period."""
    axes = blank_axes("period", unit, wide=True)
    _show_times(axes, times, 8)
    periods = np.arange(1, len(curves["demand"]) + 1)
    above = np.zeros(len(periods))
    below = np.zeros(len(periods))
    for label, supply in supplies.items():
        values = np.array(supply)
        axes.bar(periods, values, bottom=np.where(values >= 0, above, below), label=f" {label[:24]}")
        above = above + values.clip(0)
        below = below + values.clip(None, 0)
    for (label, ys), style in zip(curves.items(), ("-", "--", ":"), strict=False):
        axes.step(periods, ys, style, where="mid", color="black", linewidth=1.2, label=label)
    axes.margins(x=0.01)
    _legend(axes)
    return svg_of(axes)


def timeline(events: Sequence[tuple[float, str]]) -> str:
    kinds = sorted({kind for _, kind in events})
    axes = blank_axes("seconds", "", wide=True, height=0.9 + 0.3 * len(kinds))
    axes.xaxis.set_major_locator(MaxNLocator())
    axes.scatter(
        [seconds for seconds, _ in events], [kinds.index(kind) for _, kind in events], marker="|", s=150, color=_ORANGE
    )
    axes.set_yticks(range(len(kinds)), kinds)
    axes.set_ylim(-0.6, len(kinds) - 0.4)
    return svg_of(axes)


def over_slots(series: Series, unit: str, times: Sequence[str]) -> str:
    """Draw curves as steps. Each value holds for its slot, and NaN leaves a gap."""
    axes = blank_axes("", unit, wide=True, height=2.4)
    for label, values in series.items():
        axes.stairs(values, np.arange(1, len(times) + 2), baseline=None, linewidth=1.3, label=f" {label[:28]}")
    axes.set_xlim(1, len(times) + 1)
    _show_times(axes, times, 8)
    _legend(axes)
    return svg_of(axes)


def presence(kinds: Mapping[str, Sequence[str]], times: Sequence[str]) -> str:
    """A row for each owner, coloured by what it had in each slot."""
    names = list(kinds)[:_MOST_LABELS]
    axes = blank_axes("", "", wide=True, height=1.1 + 0.25 * len(names))
    for kind, colour in _KINDS.items():
        label = kind
        for row, name in enumerate(names):
            edges = np.flatnonzero(np.diff([0, *(each == kind for each in kinds[name]), 0])).reshape(-1, 2)
            if len(edges):
                bars = [(start + 1.0, float(end - start)) for start, end in edges]
                axes.broken_barh(bars, (row - 0.4, 0.8), color=colour, linewidth=0, label=label)
                label = ""
    axes.set_yticks(range(len(names)), [name[:24] for name in names])
    axes.set(xlim=(1, len(times) + 1), ylim=(len(names) - 0.4, -0.6))
    _show_times(axes, times, 8)
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=len(_KINDS))
    return svg_of(axes)
