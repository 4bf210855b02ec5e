"""A file of any size over a stream. Each end uses the daemon in CACD_STATE_DIR.

python file_transfer.py offer FILE alice   # at bob, for alice alone
python file_transfer.py fetch bob > COPY   # at alice
"""

import asyncio
import sys
from pathlib import Path

from cacd_node import connect

PIECE = 256 * 1024


async def offer(path: Path, friends: list[str]) -> None:
    async def send_file(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with await asyncio.to_thread(path.open, "rb") as file:
            while piece := await asyncio.to_thread(file.read, PIECE):
                writer.write(piece)
                await writer.drain()  # waits for a slow reader, so memory stays flat

    async with connect() as node, node.listen(send_file, topic="file", allow=friends) as listener:
        print(f"offering {path.name}", flush=True)
        await listener.serve_forever()


async def fetch(owner: str) -> None:
    async with connect() as node:
        reader, writer = await node.open_stream(owner, topic="file")
        # A broken stream raises, so the end of the loop means that the file is whole.
        while piece := await reader.read(PIECE):
            sys.stdout.buffer.write(piece)
        writer.close()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["offer", path, *friends] if friends:
            asyncio.run(offer(Path(path), friends))
        case ["fetch", owner]:
            asyncio.run(fetch(owner))
        case _:
            sys.exit(__doc__)
