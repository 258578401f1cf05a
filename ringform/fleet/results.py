"""One request to every robot at once, and what came of it for each."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from importlib.metadata import version
from pathlib import Path

from msgspec import Struct

from onboard.remote.status import Status, formation_digest
from onboard.ring.ring import Ring
from ringform.fleet.client import Offline, RobotClient, RobotError, connect
from ringform.fleet.download import download
from ringform.text import printable


class Result(Struct, frozen=True):
    robot: int
    address: str
    online: bool
    error: str = ""  # why the request failed, and the fix; empty if it did not
    status: Status | None = None
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    new_bytes: int = 0


Errand = Callable[[RobotClient], Awaitable[Result]]
_VERSION = version("ringform")


def asking(call: Callable[[RobotClient], Awaitable[Status]]) -> Errand:
    async def errand(client: RobotClient) -> Result:
        status = await call(client)
        warnings = list(status.problems)
        if status.version != _VERSION:
            warnings.append(
                f"It runs ringform {status.version}, and this is {_VERSION}. Run `ringform card`."
            )
        elif status.formation != formation_digest(client.robot):
            warnings.append("Its [formation] or [tags] differ from this ring file's. Run `ringform card`.")
        return Result(client.robot.number, client.address, True, status=status, warnings=tuple(warnings))

    return errand


def fetching(folder: Path, newest_only: bool) -> Errand:
    async def errand(client: RobotClient) -> Result:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            paths, new_bytes = await download(client, folder, newest_only)
        except OSError as error:
            raise RobotError(f"cannot write in {folder}: {error.strerror}. Check --out.") from error
        files = tuple(printable(str(path)) for path in paths)
        return Result(client.robot.number, client.address, True, files=files, new_bytes=new_bytes)

    return errand


async def attempt(errand: Errand, client: RobotClient) -> Result:
    try:
        return await errand(client)
    except RobotError as error:
        return Result(client.robot.number, client.address, not isinstance(error, Offline), str(error))


def ask_all(ring: Ring, errand: Errand, timeout_s: float, only: Collection[int] = ()) -> list[Result]:
    numbers = sorted({ring.robot(number).number for number in only}) or range(1, len(ring.robots) + 1)

    async def ask() -> list[Result]:
        async with connect(ring, timeout_s) as clients:
            return await asyncio.gather(*(attempt(errand, clients[number - 1]) for number in numbers))

    return asyncio.run(ask())
