"""Name look-ups that cannot hold each other up."""

import asyncio
import socket
import threading
from concurrent.futures import Future
from typing import Any

from aiohttp.abc import AbstractResolver, ResolveResult


class Resolver(AbstractResolver):
    """A thread for each look-up.

    An absent robot's .local name takes seconds to fail. In asyncio's small pool a few of those would keep a
    stop from the robots that are there, and the command from exiting.
    """

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found: Future[list[Any]] = Future()
        found.set_running_or_notify_cancel()

        def look_up() -> None:
            try:
                # Robots listen on IPv4, and asking mDNS for IPv6 too can take five seconds.
                found.set_result(socket.getaddrinfo(host, port, socket.AF_INET, socket.SOCK_STREAM))
            except (OSError, UnicodeError) as error:
                found.set_exception(socket.gaierror(str(error)))

        threading.Thread(target=look_up, name=f"resolve {host}", daemon=True).start()
        return [
            ResolveResult(
                hostname=host,
                host=address[0],
                port=port,
                family=kind,
                proto=proto,
                flags=socket.AI_NUMERICHOST,
            )
            for kind, _, proto, _, address in await asyncio.wrap_future(found)
        ]

    async def close(self) -> None:
        """There is nothing to close: the threads end by themselves."""
