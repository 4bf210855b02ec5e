"""A `Node` of each release, and a client of each on a daemon of each, under either coordinator."""

from contextlib import ExitStack
from itertools import product

import pytest

from tests.compatibility.cases import CASES
from tests.compatibility.mixing import Overlay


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
