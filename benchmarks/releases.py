"""Earlier releases, installed from this repository's history, for the tests and the benchmarks.

Run alone, it exits 1 unless the history has them all. That needs only the standard library.
"""

import fcntl
import shutil
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
from dataclasses import dataclass
from pathlib import Path

# Oldest first.
RELEASES = {
    "0.1.0": "6978f3d855ec1c19a67f7c36c193eaa742c192e3",
}

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / ".venv" / "releases"


class NoHistory(Exception):
    """The text names what is missing, as in a shallow clone or an sdist."""


@dataclass(frozen=True)
class Release:
    version: str
    source: Path
    scripts: Path  # holds its three commands
    packages: Path  # holds the cacd_node that it imports

    @property
    def python(self) -> Path:
        """With -m or -c, it imports from the working directory first, unless it gets -P."""
        return self.scripts / "python"


CHECKOUT = Release(
    version=tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"],
    source=ROOT,
    scripts=Path(sysconfig.get_path("scripts")),
    packages=ROOT,
)


def install(version: str) -> Release:
    """Downloads nothing, and does the work once, however many processes ask."""
    commit, folder = RELEASES[version], CACHE / version
    if not _in_history(commit):
        raise NoHistory(f"git, and the commit {commit[:7]} of release {version} in the history")
    # An environment holds absolute paths, so it is made again when the checkout has moved.
    stamp, inputs = folder / "installed", repr([commit, folder, sys.version, sys.prefix])
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{version}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (stamp.exists() and stamp.read_text() == inputs):
            shutil.rmtree(folder, ignore_errors=True)
            _build(commit, folder)
            stamp.write_text(inputs)
    return Release(version, folder / "source", folder / "bin", _site_packages(folder))


def environment_with_our_dependencies(folder: Path) -> Path:
    """A folder that a .pth file names has its own .pth files ignored, the checkout's among them."""
    venv.create(folder, symlinks=True)
    packages = _site_packages(folder)
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    return packages


def _build(commit: str, folder: Path) -> None:
    packages, source = environment_with_our_dependencies(folder), folder / "source"
    # PYTHONPATH may name the checkout, and would otherwise come first.
    (packages / "first.pth").write_text(f"import sys; sys.path.insert(0, {str(packages)!r})\n")
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-xf", "-"], input=archive, cwd=source, check=True)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install", "--quiet", *offline]
    subprocess.run([*pip, "--ignore-installed", source], cwd=folder, check=True)


def _site_packages(environment: Path) -> Path:
    (packages,) = environment.glob("lib/python*/site-packages")
    return packages


def _in_history(commit: str) -> bool:
    # Without its own .git, an unpacked sdist would be taken for part of a repository around it.
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        return False
    command = ["git", "cat-file", "-e", f"{commit}^{{commit}}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0


if __name__ == "__main__":
    sys.exit(0 if all(map(_in_history, RELEASES.values())) else 1)
