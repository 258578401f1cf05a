"""What the console needs of a ring, and the real ring that provides it."""

import asyncio
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Protocol

from onboard.ring.ring import Ring
from ringform.fleet.client import RobotClient, connect
from ringform.fleet.results import Result, asking, attempt

POLL_S = 0.2
TIMEOUT_S = 2.0
WATCHED_S = 5.0  # the robots are left alone when no page has asked for this long


class Crew(Protocol):
    def results(self) -> list[Result]:
        """The newest news of each robot. Never waits."""

    async def start(self) -> list[Result]: ...

    async def stop(self) -> list[Result]: ...

    async def snapshot(self, robot: int, camera: int, width_px: int) -> bytes:
        """A JPEG. Raises RobotError."""


class RealCrew:
    """Each robot has a task of its own, so that one that is silent holds up no other."""

    def __init__(self, clients: list[RobotClient]) -> None:
        self._clients = clients
        self._results = [Result(c.robot.number, c.address, False, "asking it now.") for c in clients]
        self._watched_s = time.monotonic()
        self._owed_a_stop: set[RobotClient] = set()
        self._sending: list[asyncio.Task[Result]] = []

    def results(self) -> list[Result]:
        self._watched_s = time.monotonic()
        return self._results

    async def start(self) -> list[Result]:
        self._owed_a_stop = set()
        return await self._order([attempt(asking(RobotClient.start), client) for client in self._clients])

    async def stop(self) -> list[Result]:
        self._owed_a_stop = set(self._clients)
        return await self._order([self._stop(client) for client in self._clients])

    async def snapshot(self, robot: int, camera: int, width_px: int) -> bytes:
        return await self._clients[robot - 1].snapshot(camera, width_px)

    async def follow(self, index: int) -> None:
        client = self._clients[index]
        while True:
            if client in self._owed_a_stop:
                self._results[index] = await self._stop(client)
            elif time.monotonic() - self._watched_s < WATCHED_S:
                self._results[index] = await attempt(asking(RobotClient.status), client)
            await asyncio.sleep(POLL_S)

    async def _stop(self, client: RobotClient) -> Result:
        """A robot that misses a stop gets it when it is back, unless a start has come since."""
        owed = self._owed_a_stop
        result = await attempt(asking(RobotClient.stop), client)
        if not result.error:
            owed.discard(client)
        return result

    async def _order(self, calls: list[Coroutine[None, None, Result]]) -> list[Result]:
        for task in self._sending:  # a start that is still on its way must not land after a stop
            task.cancel()
        tasks = self._sending = [asyncio.create_task(call) for call in calls]
        await asyncio.wait(tasks)
        return [task.result() for task in tasks if not task.cancelled()]


@asynccontextmanager
async def real_crew(ring: Ring) -> AsyncIterator[Crew]:
    async with connect(ring, TIMEOUT_S) as clients, asyncio.TaskGroup() as group:
        crew = RealCrew(clients)
        tasks = [group.create_task(crew.follow(index)) for index in range(len(clients))]
        try:
            yield crew
        finally:
            for task in tasks:
                task.cancel()
