"""Programs that read from a daemon, and end abruptly."""

import asyncio
import subprocess
import sys
from math import inf

import pytest

from tests.peer.cluster import freeze, until
from tests.tools.running import SCRIPTS, environment

TAKE_ONE = """
import asyncio, os
from cacd_node import connect

async def main():
    async with connect() as node:
        async for message in node:
            os.write(1, message.payload)
            os._exit(0)  # no goodbye

asyncio.run(main())
"""

pytestmark = pytest.mark.parametrize(
    "program",
    [[sys.executable, "-c", TAKE_ONE], [SCRIPTS / "cacd", "recv", "-n", "1"]],
    ids=["connect", "cacd recv"],
)

MESSAGES = [b"one", b"two", b"three", b"four"]


def start(cluster, program, daemon):
    env = environment(CACD_STATE_DIR=daemon.folder)
    reader = cluster.stack.enter_context(subprocess.Popen(program, stdout=subprocess.PIPE, env=env))
    cluster.stack.callback(reader.kill)
    return reader


async def start_waiting(cluster, program, daemon):
    """A call that waits is one more task in the daemon."""
    await until((daemon.folder / "assignment.json").exists)
    fewest = inf

    def has_another_task(status):
        nonlocal fewest
        fewest = min(fewest, status["tables"]["tasks"])
        return status["tables"]["tasks"] > fewest

    has_another_task(await daemon.status())
    reader = start(cluster, program, daemon)
    await daemon.shows(has_another_task)
    return reader


async def fill(client):
    for message in MESSAGES:
        await client.send(client.id, message)


async def rest(client):
    return [(await client.recv()).payload for _ in range((await client.status())["unread"])]


async def test_a_reader_that_takes_one_message_and_exits_leaves_the_rest(cluster, program):
    daemon = cluster.process("bob")
    client = await cluster.client(daemon)
    await fill(client)
    for message in MESSAGES[:2]:
        reader = start(cluster, program, daemon)
        assert (await asyncio.to_thread(reader.communicate))[0] == message
    assert await rest(client) == MESSAGES[2:]


async def test_a_reader_that_is_killed_while_it_waits_takes_nothing(cluster, program):
    daemon = cluster.process("bob")
    client = await cluster.client(daemon)
    reader = await start_waiting(cluster, program, daemon)
    reader.kill()
    reader.wait()

    # The next one dies with a message on its way to it.
    await client.status()
    reader = await start_waiting(cluster, program, daemon)
    freeze(reader)
    await fill(client)
    await daemon.shows(lambda status: status["unread"] == len(MESSAGES) - 1)
    reader.kill()
    await daemon.shows(lambda status: status["unread"] == len(MESSAGES))
    assert await rest(client) == MESSAGES
