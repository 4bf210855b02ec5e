"""`cacd experiments`: every experiment of the paper, as plots and as numbers."""

from collections.abc import Callable
from pathlib import Path

import click

from cacd_node.errors import CacdError, InvalidArgument
from cacd_node.wire.stream import describe
from cacd_tools.commands.demand_options import seed_option
from cacd_tools.commands.option_types import USER_PATH
from cacd_tools.experiments.catalogue import EXPERIMENTS, FULL, QUICK
from cacd_tools.experiments.results import Point, Results, Size, averaged, csv_lines
from cacd_tools.exports.files import check_writable, write_lines
from cacd_tools.output import json_option, print_json, print_line
from cacd_tools.testbed.progress import stage


@click.command()
@click.option(
    "--out",
    type=USER_PATH,
    default="cacd-experiments",
    show_default=True,
    metavar="DIR",
    help="Where the plots and results.csv go.",
)
@click.option("--quick", is_flag=True, help="Fewer peers and runs: seconds, but noisy.")
@seed_option
@json_option
def experiments(out: Path, quick: bool, seed: int, as_json: bool) -> None:
    """Redo the experiments of the paper, and plot them."""
    save = _plotter()
    pictures = {out / f"{each.name}.png": [each] for each in EXPERIMENTS}
    pictures[out / "overview.png"] = list(EXPERIMENTS)
    numbers = out / "results.csv"
    _prepare(out, [*pictures, numbers])
    size = QUICK if quick else FULL
    results = _run_all(size, seed)
    write_lines(numbers, csv_lines(results))
    for path, shown in pictures.items():
        save({each: results[each] for each in shown}, path)
    files = [str(path) for path in (*pictures, numbers)]
    if as_json:
        named = {each.name: series for each, series in results.items()}
        print_json({"nodes": size.nodes, "runs": size.runs, "files": files, "results": named})
    else:
        for file in files:
            print_line(file)


def _plotter() -> Callable[[Results, Path], None]:
    try:
        from cacd_tools.experiments.plots import save
    except ImportError as error:
        raise CacdError(
            f"the plots need matplotlib ({error}): install cacd with its plots extra, "
            "as in pip install '.[plots]'"
        ) from None
    return save


def _prepare(folder: Path, files: list[Path]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InvalidArgument(f"cannot make the folder {folder}: {describe(error)}") from None
    for path in files:
        check_writable(path)


def _run_all(size: Size, seed: int) -> Results:
    results = {}
    for number, experiment in enumerate(EXPERIMENTS, 1):
        title = f"{number}/{len(EXPERIMENTS)} {experiment.name}"
        runs = max(1, size.runs // experiment.runs_divisor)
        points: list[Point] = []
        with stage(title, runs) as update:
            for run in range(runs):
                points.extend(experiment.measure(size, seed, seed + run))
                update(run + 1, f"{run + 1} of {runs} runs")
        results[experiment] = averaged(points)
    return results
