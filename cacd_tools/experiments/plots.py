"""Only this module needs matplotlib, which is optional."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from cacd_tools.experiments import measures
from cacd_tools.experiments.results import Experiment, Results, Series

_PANEL = (6.0, 3.8)  # inches
_DPI = 100

# Okabe and Ito's colours and a marker each for what was measured; grey lines for references.
_STYLES: dict[str, dict[str, Any]] = {
    measures.LAYOUT: {"color": "#0072b2", "marker": "o"},
    measures.PAPER: {"color": "#0072b2", "marker": "o"},
    measures.FORWARD: {"color": "#56b4e9", "marker": "v"},
    measures.GREEDY: {"color": "#009e73", "marker": "s"},
    measures.BLIND: {"color": "#d55e00", "marker": "^"},
    measures.CHORD: {"color": "#cc79a7", "marker": "D"},
    measures.ENTROPY: {"color": "#555555", "linestyle": ":"},
    measures.BOUND: {"color": "#555555", "linestyle": "--"},
    measures.LEMMA: {"color": "#555555", "linestyle": "--"},
    measures.REACHABLE: {"color": "#555555", "linestyle": "--"},
}


def save(results: Results, path: Path) -> None:
    columns, rows = min(2, len(results)), (len(results) + 1) // 2
    figure = Figure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
    for number, (experiment, series) in enumerate(results.items(), 1):
        _draw(figure.add_subplot(rows, columns, number), experiment, series)
    figure.savefig(path, dpi=_DPI)


def _draw(axes: Axes, experiment: Experiment, series: Series) -> None:
    for name, points in series.items():
        style = _STYLES[name]
        if experiment.per_peer and "marker" in style:
            style = style | {"linestyle": "none", "alpha": 0.7, "markeredgewidth": 0}
        axes.plot(*zip(*points, strict=True), label=name, markersize=4, **style)
    axes.set(title=experiment.title, xlabel=experiment.x_label, ylabel=experiment.y_label)
    if experiment.log_x or experiment.per_peer:
        axes.set_xscale("log")
    if experiment.per_peer:
        axes.set_yscale("log", nonpositive="mask")
        _label_plainly(axes.xaxis)
        _label_plainly(axes.yaxis)
    else:
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _label_plainly(axis: Axis) -> None:
    """On a short logarithmic axis, matplotlib's own labels run into each other."""
    axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
