"""A `Node` of each release, and a client of each on a daemon of each, under either coordinator."""

from contextlib import ExitStack
from itertools import product

import pytest

from tests.compatibility.cases import CASES
from tests.compatibility.mixing import Overlay
from tests.tools.running import cacd


@pytest.fixture(scope="module", params=["old", "new"], ids="{} coordinator".format)
def overlay(request, releases, tmp_path_factory):
    with ExitStack() as stack:
        overlay = Overlay(stack, tmp_path_factory.mktemp("mix"), releases[request.param])
        for age, release in releases.items():
            overlay.daemon(f"{age}-daemon", release)
            overlay.node(f"{age}-node", release)
        for client, daemon in product(releases, repeat=2):
            overlay.client(f"{client}-client-of-{daemon}", releases[client], f"{daemon}-daemon")
        overlay.ready()
        yield overlay


@pytest.mark.parametrize("case", CASES)
def test_every_pair(overlay, case):
    case(overlay)
    overlay.assert_no_protocol_errors()


def test_a_new_coordinator_says_who_runs_which_release(overlay, request):
    notes = cacd("peers", "--state-dir", overlay.coordinator.folder).stderr.decode()
    is_new = request.node.callspec.params["overlay"] == "new"
    assert ("release 0.1.0: old-daemon, old-node\n" in notes) == is_new
    if is_new:
        features = {peer["name"]: peer["features"] for peer in overlay.admin("peers")["peers"]}
        assert (features["old-node"], features["new-node"][0]) == ([], "deadlines")
