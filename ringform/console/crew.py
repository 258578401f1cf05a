"""What the console needs of a ring, and the real ring that provides it."""

import asyncio
import time
from collections.abc import AsyncIterator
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
        self._orders: dict[RobotClient, asyncio.Future[Result]] = {}  # the newest that each was sent
        self._stops: set[asyncio.Task[Result]] = set()  # all that are on their way
        self._stopping = False

    def results(self) -> list[Result]:
        self._watched_s = time.monotonic()
        return self._results

    async def start(self) -> list[Result]:
        self._stopping = False
        for stop in self._stops:
            stop.cancel()
        return await self._order(self._clients)

    async def stop(self) -> list[Result]:
        self._stopping = True
        return await self._order(self._clients)

    async def snapshot(self, robot: int, camera: int, width_px: int) -> bytes:
        return await self._clients[robot - 1].snapshot(camera, width_px)

    async def follow(self, index: int) -> None:
        client = self._clients[index]
        while True:
            order = self._orders.get(client)
            # A robot that missed a stop gets it when it is back, unless a start has come since.
            if self._stopping and order and order.done() and order.result().error:
                self._results[index] = order.result()
                await self._order([client])
            elif time.monotonic() - self._watched_s < WATCHED_S:
                self._results[index] = await attempt(asking(RobotClient.status), client)
            await asyncio.sleep(POLL_S)

    async def _order(self, to: list[RobotClient]) -> list[Result]:
        for client in to:
            if older := self._orders.get(client):
                older.cancel()  # a start that is still on its way must not land after this
            self._orders[client] = self._send(client)
        tasks = [self._orders[client] for client in to]
        await asyncio.wait(tasks)
        return [task.result() for task in tasks if not task.cancelled()]

    def _send(self, client: RobotClient) -> asyncio.Future[Result]:
        if not self._stopping:
            return asyncio.create_task(attempt(asking(RobotClient.start), client))
        stop = asyncio.create_task(attempt(asking(RobotClient.stop), client))
        self._stops.add(stop)
        stop.add_done_callback(self._stops.discard)
        # Only a start calls it off. Otherwise, on slow Wi-Fi, hammering on Stop would let none arrive.
        return asyncio.shield(stop)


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
