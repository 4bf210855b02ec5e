"""The quick set of seeds, and proof that the simulation can fail and can be replayed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cacd_node.core.link.links import Links
from cacd_node.core.transport.channel import Channel
from cacd_node.core.transport.receiving import Receiver
from cacd_node.trust.noise import Opener, Sealer
from cacd_node.wire.packet import Reset
from tests.simulation.ledger import Violation
from tests.simulation.scenario import simulate

QUICK = range(25)


@pytest.mark.parametrize("seed", QUICK)
def test_the_promise_holds_and_the_overlay_heals(seed):
    assert simulate(seed).ledger.outcomes()["Receipt"]


def test_a_seed_replays_byte_for_byte_whatever_the_order_of_sets():
    def story(hash_seed):
        return subprocess.check_output(
            [sys.executable, "-m", "tests.simulation", "--replay", "3"],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            cwd=Path(__file__).parents[2],
        )

    assert story("1") == story("2")


def keep_duplicates(monkeypatch):
    received = Receiver._received

    def forgetful(self, origin, data):
        channel = self._channels.get(data.channel)
        if channel and data.seq == channel.expected - 1:
            channel.expected -= 1
        received(self, origin, data)

    monkeypatch.setattr(Receiver, "_received", forgetful)


def deliver_early_chunks(monkeypatch):
    def at_once(self, channel, data):
        if not data.total:
            self._inbox.put(channel.topic, channel.src, data.parts)

    monkeypatch.setattr(Receiver, "_hold", at_once)


def resend_everything_to_a_restarted_peer(monkeypatch):
    reset = Channel.reset
    monkeypatch.setattr(
        Channel, "reset", lambda self, it, key: reset(self, Reset(*it[:2], 1e9), key)
    )


def trust_any_ciphertext(monkeypatch):
    monkeypatch.setattr(Sealer, "seal", lambda self, associated, plaintext: plaintext)
    monkeypatch.setattr(
        Opener, "open", lambda self, nonce, associated, ciphertext: bytes(ciphertext)
    )


def never_retransmit(monkeypatch):
    monkeypatch.setattr(Channel, "_timed_out", lambda self: None)


def never_redial(monkeypatch):
    closed = Links.closed

    def for_good(self, connection_id, reason):
        closed(self, connection_id, reason)
        for link in self._links.values():
            if link.contact and link.trouble == reason:
                link.alarm.clear()

    monkeypatch.setattr(Links, "closed", for_good)


@pytest.mark.parametrize(
    ("bug", "symptom"),
    [
        (keep_duplicates, "arrived twice"),
        (deliver_early_chunks, "arrived after a later one|arrived twice"),
        (resend_everything_to_a_restarted_peer, "arrived twice"),
        (trust_any_ciphertext, "altered|nobody sent|has not arrived"),
        (never_retransmit, "still under way|in the healed overlay"),
        (never_redial, "has not the links|is not ready"),
    ],
)
def test_a_planted_bug_is_caught(bug, symptom, monkeypatch):
    bug(monkeypatch)
    with pytest.raises(Violation, match=symptom):
        any(simulate(seed) is None for seed in range(100))
