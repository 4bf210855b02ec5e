"""Our handshake against the independent noiseprotocol package, in both roles."""

from random import Random

import pytest
from noise.connection import Keypair, NoiseConnection

from cacd_node.trust import noise
from cacd_node.trust.identity import Identity

ALICE, BOB, EVE = (Identity(bytes([number]) * 32) for number in range(3))
PROLOGUE = b"who talks to whom"


def theirs(own, other, *, initiator):
    connection = NoiseConnection.from_name(noise.PROTOCOL)
    connection.set_as_initiator() if initiator else connection.set_as_responder()
    connection.set_prologue(PROLOGUE)
    private = own.session_private_key.private_bytes_raw()
    connection.set_keypair_from_private_bytes(Keypair.STATIC, private)
    connection.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, other.session_key)
    connection.start_handshake()
    return connection


def initiator(own=ALICE, other=BOB, prologue=PROLOGUE):
    return noise.Initiator(
        prologue, own.session_private_key, other.session_key, b"e" * 32, b"offer"
    )


def respond(message):
    static = BOB.session_private_key
    responder = noise.Responder(PROLOGUE, static, ALICE.session_key, message)
    assert responder.payload == b"offer"
    return responder.respond(b"f" * 32, b"payload")


def assert_they_converse(ciphers, connection):
    for nonce in range(300):
        assert connection.decrypt(ciphers.sealer.seal(b"", b"there")) == b"there"
        assert ciphers.opener.open(nonce, b"", connection.encrypt(b"back")) == b"back"


def alterations(message):
    yield from (message[:length] for length in range(len(message)))
    for index, byte in enumerate(message):
        yield message[:index] + bytes([byte ^ 0x80]) + message[index + 1 :]
    yield bytes(32) + message[32:]  # a point of low order


def test_as_the_initiator():
    ours, connection = initiator(), theirs(BOB, ALICE, initiator=False)
    assert connection.read_message(ours.message) == b"offer"
    payload, ciphers = ours.finish(bytes(connection.write_message(b"payload")))
    assert payload == b"payload"
    assert_they_converse(ciphers, connection)


def test_as_the_responder():
    connection = theirs(ALICE, BOB, initiator=True)
    response, ciphers = respond(bytes(connection.write_message(b"offer")))
    assert connection.read_message(response) == b"payload"
    assert_they_converse(ciphers, connection)


def test_only_the_expected_keys_and_prologue_get_a_response():
    others = [initiator(own=EVE), initiator(other=EVE), initiator(prologue=b"")]
    for message in [*alterations(initiator().message), *(each.message for each in others)]:
        with pytest.raises(noise.Forgery):
            respond(message)


def test_forged_responses_do_not_spoil_the_real_one():
    ours = initiator()
    response, _ = respond(ours.message)
    for forged in alterations(response):
        with pytest.raises(noise.Forgery):
            ours.finish(forged)
    assert ours.finish(response)[0] == b"payload"


def test_the_replay_window_agrees_with_a_set_of_every_nonce():
    rng, sealer, opener = Random(0), noise.Sealer(bytes(32)), noise.Opener(bytes(32))
    sealed = [sealer.seal(b"", b"text") for _ in range(20_000)]
    with pytest.raises(noise.Forgery):
        opener.open(2**64 - 1, b"", sealed[0])  # which must not move the window
    seen, latest = set(), 0
    while (nonce := max(0, latest + rng.randint(-1100, rng.choice([5] * 500 + [3000])))) < 20_000:
        if nonce in seen or latest - nonce >= noise.REPLAY_WINDOW:
            with pytest.raises(noise.Forgery):
                opener.open(nonce, b"", sealed[nonce])
        else:
            assert opener.open(nonce, b"", sealed[nonce]) == b"text"
            seen.add(nonce)
            latest = max(latest, nonce)
    assert len(seen) > 1000
