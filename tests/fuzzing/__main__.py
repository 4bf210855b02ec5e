"""Coverage-guided fuzzing of each target in turn: python -m tests.fuzzing [--seconds N] [TARGET...]

The corpus, logs and failing inputs stay in .fuzz/, so each run goes on from the last.
"""

import argparse
import logging
import os
import re
import sys
import warnings
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from random import Random

import atheris

with (
    redirect_stderr(StringIO()),  # a line for each module
    atheris.instrument_imports(include=["cacd_node", "cacd_bootstrap"]),
):
    from tests.fuzzing.scripts import mutated
    from tests.fuzzing.targets import TARGETS

FOLDER = Path(".fuzz")
LIMITS = ["-max_len=16384", "-len_control=0", "-timeout=10", "-rss_limit_mb=512"]


def mutate(data, max_size, seed):
    rng = Random(seed)
    return atheris.Mutate(data, max_size) if rng.random() < 0.3 else mutated(data, rng)[:max_size]


def fuzz(name, seconds):
    """Ends the process, as libFuzzer does."""
    corpus = FOLDER / name
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-print_final_stats=1"]

    def run(data):
        TARGETS[name].run(data)

    atheris.Setup([sys.argv[0], *LIMITS, *options, str(corpus)], run, custom_mutator=mutate)
    atheris.Fuzz()


def survives(name, seconds):
    log = FOLDER / f"{name}.log"
    if (child := os.fork()) == 0:  # instrumenting takes too long to repeat for each target
        with log.open("w") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
        fuzz(name, seconds)
    failed, text = os.waitpid(child, 0)[1], log.read_text(errors="replace")
    runs = re.search(r"number_of_executed_units: (\d+)", text)
    verdict = f"FAILED, see {log}" if failed else "ok"
    print(f"{name:<14}{int(runs[1]) if runs else 0:>10,} inputs  {verdict}", flush=True)
    return not failed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzzing", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=12, help="for each target")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run just this input")
    options = parser.parse_args()
    if options.seconds < 1 or not TARGETS.keys() >= set(options.targets):
        parser.error(f"give at least one second, and targets among: {', '.join(TARGETS)}")
    logging.disable()
    warnings.simplefilter("ignore")
    names = options.targets or list(TARGETS)
    if options.replay:
        for name in names:
            TARGETS[name].run(options.replay.read_bytes())
        return
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / ".gitignore").write_text("*\n")
    for name in names:
        TARGETS[name].seeds()  # the children share what this builds
    verdicts = [survives(name, options.seconds) for name in names]
    sys.exit(not all(verdicts))


main()
