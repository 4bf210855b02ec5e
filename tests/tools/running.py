"""Running the installed commands as a user would."""

import json
import os
import subprocess
import sysconfig
import time
from contextlib import contextmanager
from pathlib import Path

SCRIPTS = Path(sysconfig.get_path("scripts"))
PATIENCE = 90


def environment(**variables):
    return {key: text for key, text in os.environ.items() if not key.startswith("CACD_")} | {
        key: str(value) for key, value in variables.items()
    }


def cacd(*arguments, stdin=b"", scripts=SCRIPTS, **variables):
    return subprocess.run(
        [scripts / "cacd", *arguments],
        input=stdin,
        capture_output=True,
        env=environment(**variables),
        timeout=PATIENCE,
    )


def output_of(*arguments, **options):
    result = cacd(*arguments, **options)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def json_of(*arguments, **options):
    return json.loads(output_of(*arguments, "--json", **options))


def assert_one_line(result, code, cause):
    lines = result.stderr.decode().splitlines()
    assert (result.returncode, len(lines)) == (code, 1), lines
    assert cause in lines[0]
    assert lines[0].isprintable()


@contextmanager
def started(program, *arguments, env=None, **options):
    with subprocess.Popen(
        [SCRIPTS / program, *arguments], env=env or environment(), **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result
