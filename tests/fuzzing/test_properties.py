from random import Random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cacd_node.errors import CacdError
from cacd_node.results import Receipt, Trace
from cacd_node.wire.control import Welcome
from tests.fuzzing.scripts import mutated
from tests.fuzzing.targets import TARGETS

# cryptography warns of some odd certificates that it still reads.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", TARGETS)
def test_near_misses_and_noise_raise_nothing_undocumented(name):
    run, seeds = TARGETS[name].run, TARGETS[name].seeds()

    def near_miss(seed, rounds):
        rng = Random(seed)
        data = rng.choice(seeds)
        for _ in range(rounds):
            data = mutated(data, rng)
        return data

    near_misses = st.builds(near_miss, st.integers(0, 1 << 32), st.integers(1, 3))

    @given(data=st.data())
    @settings(derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
    def survives(data):
        noise = data.draw(st.integers(0, 9)) == 9
        run(data.draw(st.binary() if noise else near_misses))

    survives()


def _after_each_seed(name):
    return [TARGETS[name].run(seed) for seed in TARGETS[name].seeds()]


# If the protocol moved on and left the seeds behind, every input would die at the first check.


@pytest.mark.parametrize("name", ["neighbour", "session"])
def test_the_seeds_reach_channels_and_probes(name):
    subjects = _after_each_seed(name)
    assert {Receipt, Trace} <= {type(outcome) for each in subjects for outcome in each.outcomes}
    assert any(each.core.counters["messages_received"] > 1 for each in subjects)
    assert not any(each.core.counters["protocol_errors"] for each in subjects)


def test_the_seeds_make_a_link():
    assert all(each.core._links.live for each in _after_each_seed("new-link"))


def test_the_seeds_get_a_new_peer_its_place():
    assert any(each.core.status()["codeword"] for each in _after_each_seed("coordinator"))


@pytest.mark.parametrize("name", ["stranger", "member", "store"])
def test_the_seeds_are_welcomed_by_the_coordinator(name):
    subjects = _after_each_seed(name)
    assert any(isinstance(message, Welcome) for each in subjects for message in each.sent)
    assert not any(each.core.counters["protocol_errors"] for each in subjects)


def test_the_seeds_are_whole_state_folders():
    assert all(map(all, _after_each_seed("state-files")))


def test_the_seeds_are_understood_at_both_ends_of_the_local_socket():
    assert not any(stream.misbehaved for stream in _after_each_seed("local-daemon"))
    assert not any(isinstance(each, CacdError) for each in _after_each_seed("local-client")[0])
