"""A coordinator that falls behind keeps answering, and holds its own delays against nobody."""

import asyncio
import socket
import ssl
import threading
from contextlib import ExitStack, suppress
from random import Random
from unittest.mock import Mock, call

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.liveness import Liveness
from cacd_bootstrap.core.matrix import Matrix
from cacd_bootstrap.core.saved import Saved
from cacd_bootstrap.runtime import server
from cacd_bootstrap.runtime.arrivals import Arrivals
from cacd_node.process import acceptor
from cacd_node.wire import control
from cacd_node.wire.features import ALL_FEATURES
from cacd_node.wire.framing import LENGTH
from tests.coordinator.harness import World
from tests.coordinator.process import Daemon
from tests.peer.cluster import until

LONG = 2 * (limits.SILENT_SWEEPS + limits.EVICTION_SWEEPS)


def test_silence_counts_only_once_what_had_arrived_is_handled():
    world = World()
    peers = world.populate(3)
    for lag in range(1, LONG):
        world.now += 1
        world.core.tick(world.now, lag)
        world.drain()
    assert not any(peer.closed for peer in peers.values())
    peers["p0"].frozen = True
    world.run(limits.SILENT_SWEEPS + 2)
    assert peers["p0"].closed


def test_a_roll_call_waits_for_an_answer_that_may_have_arrived():
    world = World()
    holder = world.populate(1)["p0"]
    copy = world.join("p0", incarnation=2)
    world.now += limits.ROLL_CALL_TIMEOUT
    world.core.tick(world.now, 1)
    holder.answer_roll_call()
    assert "copied" in copy.refusal.reason


def test_pulses_that_were_held_up_together_are_one_testimony():
    world = World()
    peers = world.populate(2)
    peers["p0"].drop()
    peers["p1"].frozen = True
    for _ in range(limits.MISSED_PULSES):
        peers["p1"].pulse()
    world.run(LONG)
    assert "p0" in world.segments


def test_a_peer_that_has_not_been_told_of_a_link_is_no_witness_to_it():
    world = World()
    world.populate(2)
    world.core._backlog.postpone(world.now + LONG)
    newcomer = world.join("new")
    world.run(1)
    newcomer.drop()
    world.run(10)
    assert world.core.assignments_waiting
    assert not world.core._members["new"].is_missed
    world.run(2 * LONG)
    assert "new" not in world.segments


def test_steady_joins_do_not_keep_every_peer_from_being_told(monkeypatch):
    monkeypatch.setattr(limits, "MOST_IN_AN_EPOCH", 2)
    monkeypatch.setattr(limits, "JOIN_BURST", 20)
    world = World()
    world.core._admission._newcomers.take = lambda: True
    peers = []
    for step in range(40):
        peers += [world.join(f"p{step}-{each}") for each in range(2 if step else 6)]
        world.core._epochs.batch.hurry(peers[-1].name, world.now)
        world.core.tick(world.now)
        world.drain()
        world.now += limits.SLICE_INTERVAL
        assert world.core._epochs._waiting
    assert any(peer.held for peer in peers)


def test_new_names_wait_while_many_peers_have_yet_to_be_told(monkeypatch):
    monkeypatch.setattr(limits, "JOIN_BURST", 3)
    monkeypatch.setattr(limits, "MOST_UNTOLD", 2)
    world = World()
    world.core._backlog.postpone(10)
    world.populate(2)
    world.join("third")
    world.run(1)
    while not (late := world.join(f"late-{len(world.peers)}")).closed:
        pass
    world.run(3)
    assert not world.join("late").refusal.final
    world.run(10)
    assert not late.refusal.final
    assert world.join("late").name == "late"


def test_a_relay_is_asked_again_once_the_plan_has_dropped_its_link(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 60)
    world = World(Config(open_to_all=True, flat=True))
    peers = world.populate(20, features=ALL_FEATURES)
    for name, peer in peers.items():
        peer.linked, peer.frozen = list(world.topology.adjacent[name]), True
        peer.pulse()
    far = next(name for name in peers if name not in ("p0", *world.topology.adjacent["p0"]))
    peers["p0"].drop()
    world.core._members.note_links(world.core._members[far].control, {"p0"})
    assert peers[far].inbox[-1].pause
    world.run(limits.SWEEP_INTERVAL)
    assert not peers[far].inbox[-1].pause


def test_the_matrix_is_the_faded_sum_of_its_reports_and_a_snapshot_stays_as_it_was():
    matrix, rng, expected = Matrix(Saved(), Outbox()), Random(0), {}
    for _ in range(200):
        before = matrix.total
        matrix.fade(1, 1)
        expected = {pair: weight * matrix.total / before for pair, weight in expected.items()}
        snapshot, total = matrix.rows(), matrix.total
        for src in "abcd":
            dst, count = rng.choice("vwxyz"), rng.randrange(1, 20)
            matrix.add(src, {dst: count}, 9)
            expected[src, dst] = expected.get((src, dst), 0) + count
        assert sum(it.scale * sum(it.weights.values()) for it in snapshot) == pytest.approx(total)
    rows = list(matrix.rows())
    assert {(it.src, to): it.scale * w for it in rows for to, w in it.weights.items()} == (
        pytest.approx(expected)
    )
    assert matrix.total < 0.3 * 200 * 4 * 10


def test_connections_take_turns_and_one_that_runs_ahead_is_not_read():
    handled, stream = [], Mock()
    arrivals = Arrivals(lambda *event: not handled.append(event))
    arrivals.put(1, stream, [b"a"] * limits.FRAMES_IN_A_TURN)
    arrivals.put(2, Mock(), [b"x", b"y"])
    arrivals.put(1, stream, ["closed"])
    assert stream.set_reading.call_args_list == [call(False)]
    assert arrivals.lag > 0
    list(arrivals.turns())
    assert handled[limits.FRAMES_IN_A_TURN - 1 :] == [
        (1, b"a"),
        (2, b"x"),
        (2, b"y"),
        (1, "closed"),
    ]
    assert (stream.set_reading.call_args, arrivals.lag) == (call(True), 0)


def test_the_frames_of_a_connection_that_was_refused_take_no_further_turn():
    shell, stream = server.Server(World().core, Mock(), Mock()), Mock(remote_host="192.0.2.1")
    shell.opened(stream)
    stream.on_frames([b"??"] * 2000)
    assert len(list(shell.arrivals.turns())) == 1


def test_the_neighbours_of_an_absent_peer_are_asked_again_and_again(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 60)
    world = World(Config(open_to_all=True, flat=True))
    gone, other = world.populate(2, features=ALL_FEATURES).values()
    other.frozen = True
    gone.drop()
    for _ in range(2):
        via = world.core._members[other.name].control
        world.core.liveness.beat(via, control.Beat(epoch=0, pause=60))
        world.run(limits.ASKING_SWEEPS)
        assert not other.inbox[-1].pause


def test_a_peer_joins_while_others_send_more_than_can_be_handled(tmp_path):
    frame = control.Report(sent={f"p{number}": 1 for number in range(8)}).encode()
    burst = (LENGTH.pack(len(frame)) + frame) * 200

    def flood(client):
        with suppress(OSError):
            while daemon.process.poll() is None:
                client.tls.sendall(burst)

    with ExitStack() as stack:
        daemon = Daemon(stack, tmp_path / "state", "--open")
        clients = [daemon.join(f"p{number}") for number in range(8)]
        for client in clients:
            client.assignment()
        threads = [threading.Thread(target=flood, args=[client]) for client in clients]
        for thread in threads:
            thread.start()
        assert daemon.join("new").assignment().name == "new"
        daemon.process.kill()
        for thread in threads:
            thread.join()
    assert "fell silent" not in daemon.log


async def test_a_herd_waits_in_the_kernel_and_closes_no_handshake_that_is_young(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HANDSHAKES", 32)
    clock, core = [0], World().core
    for module in (acceptor, server):
        monkeypatch.setattr(module, "monotonic", lambda: clock[0])
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        for _ in range(60):
            stack.enter_context(socket.create_connection(listener.getsockname()))
        shell = server.Server(core, Mock(), Mock())
        running = asyncio.create_task(shell.run(listener, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)))
        for _ in range(100):
            await shell.committed()
        assert core.counters["refused_handshakes"] == 0
        clock[0] += limits.JOINING_GRACE
        await until(lambda: core.counters["refused_handshakes"] == 60 - 32)
        running.cancel()
        await asyncio.wait([running])
