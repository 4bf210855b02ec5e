"""The command blocks of docs/deploy.md, and releases to install by them."""

import re
import shutil
import site
import tomllib
import zipfile
from importlib.metadata import version
from typing import NamedTuple

from tests.deploy.machines import CHECKOUT

_IN_A_RELEASE = ("README.md", "LICENSE", "requirements.lock")
_FOLDERS = ("bootstrap", "cacd_node", "cacd_tools", "deploy")


class Block(NamedTuple):
    hosts: list[str]
    script: str


def blocks_by_heading():
    sections, text = {}, (CHECKOUT / "docs" / "deploy.md").read_text()
    for section in re.split(r"^###? ", text, flags=re.MULTILINE):
        for script in re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL):
            hosts = re.match(r"# on (.*)", script)[1].split(", ")
            sections.setdefault(section.partition("\n")[0], []).append(Block(hosts, script))
    return sections


def copy_as_release(folder, number):
    for name in _FOLDERS:
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / name, folder / name, ignore=ignored)
    for name in _IN_A_RELEASE:
        shutil.copy(CHECKOUT / name, folder)
    project = (CHECKOUT / "pyproject.toml").read_text()
    (folder / "pyproject.toml").write_text(
        re.sub(r"(?m)^version = .*", f'version = "{number}"', project)
    )
    return folder


def write_dependencies(folder):
    """No index can be reached, so pip gets wheels that only point at the tests' own libraries."""
    folder.mkdir()
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    for requirement in project["project"]["dependencies"] + project["build-system"]["requires"]:
        name = re.match(r"[\w-]+", requirement)[0]
        stem = f"{name.replace('-', '_')}-{version(name)}"
        about = {
            "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version(name)}\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "RECORD": "",
        }
        with zipfile.ZipFile(folder / f"{stem}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}.pth", "\n".join(site.getsitepackages()))
            for file, content in about.items():
                wheel.writestr(f"{stem}.dist-info/{file}", content)
    return folder
