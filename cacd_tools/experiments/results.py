"""What an experiment yields: named series of points, and how to label them."""

import csv
import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

Series = dict[str, list[tuple[float, float]]]


class Point(NamedTuple):
    series: str
    x: float
    y: float


class Size(NamedTuple):
    nodes: int
    runs: int  # layouts to average over
    node_counts: tuple[int, ...]  # for the experiment that varies them
    pairs: int  # routed on each layout, for each point


class Experiment(NamedTuple):
    name: str
    title: str
    x_label: str
    y_label: str
    measure: Callable[[Size, int, int], Iterator[Point]]  # the seeds of the demand and the layout
    log_x: bool = False
    per_peer: bool = False  # a dot for each peer, on two logarithmic axes
    runs_divisor: int = 1


Results = dict[Experiment, Series]


def averaged(points: Iterable[Point]) -> Series:
    samples: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for series, x, y in points:
        samples[series][x].append(y)
    return {name: sorted((x, fmean(ys)) for x, ys in at.items()) for name, at in samples.items()}


def csv_lines(results: Results) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["experiment", "series", "x", "y"])
    for experiment, series in results.items():
        for name, points in series.items():
            writer.writerows([experiment.name, name, f"{x:.6g}", f"{y:.6g}"] for x, y in points)
    return text.getvalue().splitlines()
