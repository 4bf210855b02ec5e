import os
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from cacd_node.errors import InvalidArgument, StateError
from cacd_node.process.folder import StateFolder, default_state_dir, user_path

HOLD_THE_LOCK = """
import pathlib, sys
from cacd_node.process.folder import StateFolder, user_path
folder = StateFolder(pathlib.Path(sys.argv[1]))
print(flush=True)
sys.stdin.read()
"""


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path / "new" / "state")) as folder:
        yield folder


def test_files_are_written_replaced_and_removed(folder):
    assert folder.read("key") is None
    folder.write("key", b"the first")
    folder.write("key", b"second")
    assert folder.read("key") == b"second"
    folder.remove("key")
    folder.remove("key")
    assert [path.name for path in folder.path.iterdir()] == ["lock"]


def test_only_the_owner_can_read_it(folder):
    folder.write("key", b"secret")
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder.path, folder.path / "key")]
    assert modes == [0o700, 0o600]


def test_a_failed_write_keeps_the_old_content(folder):
    folder.write("key", b"old")
    (folder.path / "key.new").mkdir()
    with pytest.raises(StateError, match=r"cannot write .*key: is a directory"):
        folder.write("key", b"new")
    assert folder.read("key") == b"old"


def test_a_second_user_is_told_who_holds_it_until_it_is_closed(tmp_path):
    with closing(StateFolder(tmp_path)), pytest.raises(StateError, match=f"process {os.getpid()}"):
        StateFolder(tmp_path)
    StateFolder(tmp_path).close()


def test_a_killed_holder_leaves_no_stale_lock(tmp_path):
    command = [sys.executable, "-c", HOLD_THE_LOCK, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(StateError, match=f"in use by process {holder.pid}"):
            StateFolder(tmp_path)
        holder.kill()
    StateFolder(tmp_path).close()


@pytest.mark.parametrize(("path", "cause"), [("file", "is a file"), ("file/a", "not a directory")])
def test_a_file_in_the_way_is_named(tmp_path, path, cause):
    (tmp_path / "file").touch()
    with pytest.raises(StateError, match=cause):
        StateFolder(tmp_path / path)


def test_the_default_follows_xdg(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", "/state")
    assert default_state_dir("node") == Path("/state/cacd/node")
    monkeypatch.setenv("XDG_STATE_HOME", "")
    assert default_state_dir("bootstrap") == Path.home() / ".local/state/cacd/bootstrap"


def test_a_home_folder_of_no_user_is_a_clear_error():
    with pytest.raises(InvalidArgument, match="no user's home folder"):
        user_path("~no-such-user/x")
    assert user_path("~/x").is_absolute()
