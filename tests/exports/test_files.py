import errno
import os

import pytest

from cacd_node.errors import CacdError
from cacd_tools.exports.files import check_writable, write_lines


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    def lines():
        yield "x" * 100_000
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "ring.svg"
    path.write_text("old")
    with pytest.raises(CacdError, match=r"(?i)ring\.svg: no space"):
        write_lines(path, lines())
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_replaced_file_keeps_its_mode_and_the_link_to_it(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    write_lines(link, ["new"])
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new\n", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        check_writable(pipe)
        write_lines(pipe, ["through"])
        assert reader.read() == "through\n"


def test_the_check_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "ring.svg")
    assert list(tmp_path.iterdir()) == []
