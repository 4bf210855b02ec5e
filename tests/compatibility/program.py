"""An application that any release can run, and that does what a test tells it.

It reads pickled calls of `Program` from standard input, and writes their pickled outcomes. Only
plain values cross, so the test's own release takes no part.
"""

import asyncio
import pickle
import sys
from collections import defaultdict

import cacd_node

TIMEOUT = 60


class Program:
    def __init__(self, node):
        self._node = node
        self._begun = {}
        self._arrived = defaultdict(asyncio.Event)
        self._released = defaultdict(asyncio.Event)

    async def outcome(self, method, *arguments):
        try:
            async with asyncio.timeout(TIMEOUT):
                return "returned", await getattr(self, method)(*arguments)
        except Exception as error:
            return "raised", (type(error).__name__, getattr(error, "kind", None), str(error))

    async def begin(self, key, method, *arguments):
        self._begun[key] = asyncio.create_task(getattr(self, method)(*arguments))

    async def finish(self, key):
        return await self._begun.pop(key)

    async def cancel(self, key):
        task = self._begun.pop(key)
        task.cancel()
        await asyncio.wait([task])
        return task.cancelled()

    async def library(self):
        return cacd_node.__file__

    async def status(self):
        return await self._node.status()

    async def trace(self, dst):
        trace = await self._node.trace(dst)
        return trace.path, trace.codeword

    async def send(self, dst, topic, payload):
        return (await self._node.send(dst, payload, topic=topic)).hops

    async def post(self, dst, topic, payloads):
        for payload in payloads:
            await self._node.post(dst, payload, topic=topic)
        await self._node.flush()

    async def recv(self, topic, count):
        messages = [await self._node.recv(topic=topic) for _ in range(count)]
        return [(message.src, message.topic, message.payload) for message in messages]

    async def request(self, dst, topic, payload, timeout=TIMEOUT):
        reply = await self._node.request(dst, payload, topic=f"{topic}/serve", timeout=timeout)
        return reply.src, reply.payload

    async def answer(self, message):
        order, value = message.payload
        if order == "fail":
            raise LookupError(value)
        if order == "hold":
            self._arrived[value].set()
            await self._released[value].wait()
        return [message.src, value]

    async def holds(self, value):
        await self._arrived[value].wait()

    async def release(self, value):
        self._released[value].set()

    async def stream(self, dst, topic, data):
        """Returns the other end's first line, and all that it writes after that."""
        reader, writer = await self._node.open_stream(dst, topic=topic)
        greeting = await reader.readline()
        writer.write(data)
        writer.write_eof()
        answer = await reader.read()
        writer.close()
        await writer.wait_closed()
        return greeting, answer


async def reverse(reader, writer):
    writer.write(f"hello {writer.get_extra_info('peername')}\n".encode())
    writer.write((await reader.read())[::-1])


def write(value):
    pickle.dump(value, sys.stdout.buffer)
    sys.stdout.buffer.flush()


async def main():
    topic, way, settings = pickle.load(sys.stdin.buffer)
    async with getattr(cacd_node, way)(**settings) as node:
        program = Program(node)
        async with (
            node.listen(reverse, topic=topic),
            node.listen(reverse, topic=f"{topic}/private", allow=["nobody"]),
            asyncio.TaskGroup() as tasks,
        ):
            tasks.create_task(node.serve(program.answer, topic=f"{topic}/serve"))
            while True:
                call = await asyncio.to_thread(pickle.load, sys.stdin.buffer)
                write(await program.outcome(*call))


if __name__ == "__main__":
    asyncio.run(main())
