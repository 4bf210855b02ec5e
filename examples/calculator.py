"""A server that answers requests, and its client. Each uses the daemon in CACD_STATE_DIR.

python calculator.py serve          # at bob
python calculator.py ask bob 84 2   # anywhere
"""

import asyncio
import sys

from cacd_node import Message, RemoteError, connect


async def divide(request: Message) -> float:
    dividend: float = request.payload["dividend"]
    divisor: float = request.payload["divisor"]
    return dividend / divisor  # the result is the reply


async def serve() -> None:
    async with connect() as node:
        await node.serve(divide, topic="divide")


async def ask(server: str, dividend: float, divisor: float) -> None:
    async with connect() as node:
        question = {"dividend": dividend, "divisor": divisor}
        reply = await node.request(server, question, topic="divide")
        print(reply.payload)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve"]:
            asyncio.run(serve())
        case ["ask", server, dividend, divisor]:
            try:
                asyncio.run(ask(server, float(dividend), float(divisor)))
            except RemoteError as error:  # the handler raised, and the server carries on
                sys.exit(str(error))
        case _:
            sys.exit(__doc__)
