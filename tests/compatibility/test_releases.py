"""Each side runs its own code. Otherwise the other tests here would compare a release to itself."""

import subprocess
from pathlib import Path

import pytest

from benchmarks import releases as installer
from benchmarks.releases import CHECKOUT, RELEASES, ROOT
from tests.needs import need_release
from tests.tools.running import environment

SOURCES = {
    "cacd_node": "cacd_node",
    "cacd_bootstrap": "bootstrap/cacd_bootstrap",
    "cacd_tools": "cacd_tools",
}
COMMANDS = {"cacd": "cacd_tools", "cacd-node": "cacd_node", "cacd-bootstrap": "cacd_bootstrap"}


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).splitlines()


def imported_by(command, **variables):
    """Its version, and the files of our packages that it loads when started in the checkout."""
    env = environment(PYTHONVERBOSE=1, **variables)
    run = subprocess.run([command, "--version"], cwd=ROOT, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    lines = [line for line in run.stderr.splitlines() if line.startswith("# code object from ")]
    files = [Path(line.removeprefix("# code object from ").strip("'")) for line in lines]
    return run.stdout.split()[-1], [file for file in files if SOURCES.keys() & set(file.parts)]


@pytest.mark.parametrize("command", COMMANDS)
def test_an_old_command_imports_only_its_release(old, command):
    version, files = imported_by(old.scripts / command, PYTHONPATH=f"{ROOT}:{ROOT}/bootstrap")
    assert version == old.version
    assert any(COMMANDS[command] in file.parts for file in files)
    assert [file for file in files if not file.is_relative_to(old.packages)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_new_command_imports_only_the_checkout(command):
    version, files = imported_by(CHECKOUT.scripts / command)
    assert version == CHECKOUT.version, "run make install"
    assert any(COMMANDS[command] in file.parts for file in files)
    folders = [ROOT / source for source in SOURCES.values()]
    assert [file for file in files if not any(map(file.resolve().is_relative_to, folders))] == []


@pytest.mark.parametrize("package", SOURCES)
def test_the_installed_files_are_those_of_the_commit(old, package):
    listing = git("ls-tree", "-r", f"{RELEASES[old.version]}:{SOURCES[package]}")
    committed = {line.split()[3]: line.split()[2] for line in listing}
    folder = old.packages / package
    files = [file for file in folder.rglob("*") if file.is_file() and file.suffix != ".pyc"]
    names = [str(file.relative_to(folder)) for file in files]
    assert dict(zip(names, git("hash-object", "--no-filters", *files), strict=True)) == committed


def test_a_missing_commit_skips_unless_the_history_is_required(monkeypatch):
    monkeypatch.setitem(installer.RELEASES, "0.0.1", "1" * 40)
    monkeypatch.setenv("REQUIRE_FOR_TESTS", "")
    with pytest.raises(pytest.skip.Exception, match=r"the commit 1111111 of release 0\.0\.1"):
        need_release("0.0.1")
    monkeypatch.setenv("REQUIRE_FOR_TESTS", "history")
    with pytest.raises(pytest.fail.Exception, match="lists history"):
        need_release("0.0.1")
