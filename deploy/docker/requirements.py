"""Prints what it takes to build and run cacd, so that an image can install that before the code."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
    print(*project["build-system"]["requires"], *project["project"]["dependencies"], sep="\n")
