import os
import re
import subprocess
from importlib.metadata import version

import pytest

from cacd_tools.cli import COMMANDS
from cacd_tools.output import print_table
from tests.tools.running import SCRIPTS, assert_one_line, cacd, output_of, started


@pytest.mark.parametrize("program", ["cacd", "cacd-node", "cacd-bootstrap"])
def test_the_version_is_the_distributions(program):
    printed = subprocess.check_output([SCRIPTS / program, "--version"], text=True)
    assert printed == f"{program} {version('cacd')}\n"


def test_help_describes_every_command():
    listed = output_of("--help").decode().partition("Commands:\n")[2]
    assert re.findall(r"^  (\w+) +[A-Z]", listed, re.M) == list(COMMANDS)
    assert "..." not in listed


def test_status_loads_no_heavy_library(tmp_path):
    imports = cacd("status", "--state-dir", tmp_path, PYTHONPROFILEIMPORTTIME=1).stderr.decode()
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "rich", "aiohttp"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nonsense\x1b[2J", "no such command"),
        ("status --nonsense", "--nonsense"),
        ("status --state-dir ~no-such-user/state", "names no user's home folder"),
        ("send", "missing argument 'DST'"),
        ("send b@d hi", "'b@d' is not a peer name"),
        ("send bob hi --timeout nan", "'nan' is not a number above zero"),
        ("send bob hi --topic \x07", "is not a topic"),
        ("send bob hi --file notes", "give TEXT or --file, not both"),
        ("send bob --lines --json-lines", "not both"),
        ("send bob --file absent", "cannot read absent: no such file"),
        ("send bob --lines --file .", "is a directory"),
        ("send bob --file /dev/zero", "/dev/zero is over the payload limit"),
        ("forward 0 bob", "write it like bob:8080"),
        ("expose 80 --allow b@d", "'b@d' is not a peer name"),
        ("recv -n 0", "'-n'"),
        ("ping bob -c many", "'-c'"),
        ("trace cw:2", "is not a codeword"),
        ("peers --url http://127.0.0.1:99999 --admin-token a", "is not a URL"),
        ("peers --url file:///absent --admin-token a", "is not a URL"),
        ("peers --url http://127.0.0.1:1", "--url needs --admin-token"),
        ("peers --url http://127.0.0.1:1 --admin-token é", "admin token is malformed"),
        ("token create --admin-token a --admin-token-file b", "not both"),
        ("token create --admin-token-file absent", "cannot read absent"),
        ("testbed --nodes 1", "at least 2 peers"),
        ("testbed --nodes 200000", "MiB of memory"),
        ("testbed --duration 0", "'--duration'"),
        ("testbed --rate inf", "'--rate'"),
        ("testbed --routing fastest", "'fastest' is not one of"),
        ("testbed --demand absent.csv", "absent.csv"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_two(arguments, cause, tmp_path):
    result = cacd(*arguments.split(" "), XDG_STATE_HOME=tmp_path)
    assert_one_line(result, 2, cause)
    assert result.stdout == b""


@pytest.mark.parametrize(
    "arguments", ["send bob hi", "recv", "ping bob", "trace bob", "status", "peers", "token create"]
)
def test_without_a_daemon_each_command_names_the_folder_that_it_tried(arguments, tmp_path):
    assert_one_line(cacd(*arguments.split(), XDG_STATE_HOME=tmp_path), 1, str(tmp_path / "cacd"))


def test_a_closed_pipe_is_no_error_to_report():
    reader, writer = os.pipe()
    os.close(reader)
    with started("cacd", "--version", stdout=writer, stderr=subprocess.PIPE) as process:
        os.close(writer)
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_a_closed_output_is_named():
    command = ["sh", "-c", '"$0" --version >&-', SCRIPTS / "cacd"]
    assert_one_line(subprocess.run(command, capture_output=True), 2, "standard output is closed")


def test_a_table_keeps_long_and_hostile_cells_whole_and_on_one_line(capsys):
    print_table(["name", "count"], [["[bold]\x1b\n", 7], ["x" * 200, 1234567]])
    assert [line.split() for line in capsys.readouterr().out.splitlines()] == [
        ["name", "count"],
        [r"[bold]\x1b\n", "7"],
        ["x" * 200, "1234567"],
    ]
