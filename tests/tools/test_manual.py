"""The manual's links lead somewhere, and the README leads to every page."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


def links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_has_its_target(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name} has no {anchor}"


def test_the_readme_links_to_every_page():
    assert set(ROOT.glob("docs/*.md")) <= {target for target, _ in links(PAGES[0])}


def test_the_tour_of_the_code_names_files_and_methods_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    files = [*ROOT.glob("cacd_node/**/*.py"), *ROOT.glob("bootstrap/**/*.py")]
    for path in re.findall(r"`([\w/]+\.py)`", page):
        assert any(file.match(path) for file in files), path
    trees = (ast.parse(file.read_text()) for file in files)
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    methods = {f"{it.name}.{getattr(part, 'name', '')}" for it in classes for part in it.body}
    assert set(re.findall(r"`([A-Z]\w+\.\w+)`", page)) - methods == set()
