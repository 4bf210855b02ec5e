"""Running coroutines together, with plain errors instead of exception groups."""

import asyncio
from collections.abc import Coroutine
from typing import Any, NoReturn, TypeVar

_Result = TypeVar("_Result")


async def alongside(
    work: Coroutine[Any, Any, _Result], *background: Coroutine[Any, Any, NoReturn]
) -> _Result:
    """The result of `work`, unless something in the background fails first. No task is left."""
    main = asyncio.create_task(work)
    tasks: list[asyncio.Task[Any]] = [main, *map(asyncio.create_task, background)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return (main if main in done else done.pop()).result()
    finally:
        await _cancel(tasks)


async def all_of(*works: Coroutine[Any, Any, _Result]) -> list[_Result]:
    """Like `asyncio.gather`, but the first failure ends the rest."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        await _cancel(tasks)


async def forever() -> NoReturn:
    """Background work that is done waits here, because its end would end `alongside`."""
    while True:
        await asyncio.Event().wait()


async def _cancel(tasks: list[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
