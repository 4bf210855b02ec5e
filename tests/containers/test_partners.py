"""Whom the traffic generator talks to."""

from collections import Counter
from runpy import run_path

import pytest

from tests.containers.project import ROOT

NAMES = [f"node-{number}" for number in range(1, 51)]


@pytest.fixture
def partners_of(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "deploy/docker")
    return run_path(str(ROOT / "deploy/docker/traffic.py"))["partners_of"]


def test_a_tenth_of_the_peers_are_in_over_a_third_of_the_pairs(partners_of):
    chosen = Counter(partner for name in NAMES for partner in partners_of(name, NAMES))
    assert sum(count for _, count in chosen.most_common(5)) > chosen.total() / 3


def test_leaves_change_no_pair_among_those_that_stay(partners_of):
    stayers = NAMES[:30]
    for name in stayers:
        kept = [partner for partner in partners_of(name, NAMES) if partner in stayers]
        assert partners_of(name, stayers)[: len(kept)] == kept


def test_a_lone_peer_talks_to_nobody(partners_of):
    assert partners_of("node-1", ["node-1"]) == []
