"""The API's routes. docs/fleet.md describes them."""

import asyncio
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

import msgspec
from aiohttp import web

from onboard.control.messages import Wish
from onboard.log.folder import list_logs, place_of
from onboard.remote import limits, signing
from onboard.remote.snapshot import snapshot

if TYPE_CHECKING:
    from onboard.remote.station import Station

SAVE_S = 0.5  # how long an order's answer waits for the disk; the order itself does not wait
_JSON = "application/json"


class _Refusal(Exception):
    def __init__(self, status: int, why: str) -> None:
        self.status, self.why = status, why


class Api:
    def __init__(self, station: "Station", secret: bytes) -> None:
        self._station, self._secret = station, secret
        self._verifier = signing.Verifier(secret, station.robot.number)
        self._known: WeakSet[asyncio.BaseTransport] = WeakSet()
        self._unsigned = limits.Allowance(limits.UNSIGNED_PER_S)
        self._signed = limits.Allowance(limits.SIGNED_PER_S)
        self._snapshots = limits.Allowance(limits.SNAPSHOTS_PER_S)
        self._stopped_s = 0.0
        # A thread for each, so that orders are saved in turn, and a hung disk holds up only its own work.
        self._saver, self._reader, self._painter = (ThreadPoolExecutor(1, "api") for _ in range(3))

    def knows(self, transport: asyncio.BaseTransport) -> bool:
        """Whether a signed request has come over this connection."""
        return transport in self._known

    async def handle(self, request: web.BaseRequest) -> web.Response:
        header = request.headers.get("Authorization", "")
        signed, status = False, 200
        try:
            challenge_s = await self._admit(request, header)
            signed = True
            content_type, body = await self._route(request, challenge_s)
        except _Refusal as refusal:
            status, content_type, body = refusal.status, _JSON, msgspec.json.encode({"error": refusal.why})
        except Exception as error:  # the operator is the one who can do something about it
            status, content_type, body = 500, _JSON, msgspec.json.encode({"error": f"it failed: {error!r}"})
        answer = web.Response(status=status, body=body, content_type=content_type)
        # On refusals too, so that a flood of them cannot keep a challenge from someone who wants to stop.
        answer.headers[signing.CHALLENGE_HEADER] = self._verifier.challenge(time.monotonic())
        if signed:
            answer.headers[signing.SIGNATURE_HEADER] = signing.answer_signature(
                self._secret, header, status, body
            )
        if status == 401:
            answer.headers["WWW-Authenticate"] = "Ringform"
        if status == 413:
            answer.force_close()
        return answer

    async def _admit(self, request: web.BaseRequest, header: str) -> float:
        if request.body_exists:
            raise _Refusal(413, "no request has a body")
        try:
            challenge_s = self._verifier.accept(request.method, request.raw_path, header, time.monotonic())
        except signing.Unauthorized as error:
            if self._unsigned.take(time.monotonic()):
                raise _Refusal(401, str(error)) from error
            await asyncio.sleep(0.2)  # with the cap on connections, this bounds the rate of refusals too
            raise _Refusal(429, str(error)) from error
        if request.transport:
            self._known.add(request.transport)
        return challenge_s

    async def _route(self, request: web.BaseRequest, challenge_s: float) -> tuple[str, bytes]:
        route, station = (request.method, request.path), self._station
        if route == ("POST", "/v1/stop"):
            self._stopped_s = time.monotonic()
            await self._order(Wish.STOP)
        elif not self._signed.take(time.monotonic()):
            raise _Refusal(429, "too many requests")
        elif route == ("POST", "/v1/start"):
            if challenge_s <= self._stopped_s:  # Wi-Fi may deliver an old start after a newer stop
                raise _Refusal(409, "this start is older than the last stop; send it again")
            await self._order(Wish.GO)
        elif route == ("GET", "/v1/snapshot"):
            return "image/jpeg", await self._snapshot(request)
        elif request.method == "GET" and re.fullmatch("/v1/logs(/.*)?", request.path, re.DOTALL):
            return await self._logs(request)
        elif route != ("GET", "/v1/status"):
            raise _Refusal(404, "no such route")
        if station.recorder and (unix_ms := _number(request, "unix_ms", 0)):
            station.recorder.set_laptop_time(unix_ms / 1000)
        return _JSON, msgspec.json.encode(station.status(), enc_hook=float)

    async def _order(self, wish: Wish) -> None:
        self._station.order(wish)
        await asyncio.wait([asyncio.wrap_future(self._saver.submit(self._station.save))], timeout=SAVE_S)

    async def _snapshot(self, request: web.BaseRequest) -> bytes:
        camera, width_px = _number(request, "camera", 1), _number(request, "width_px", 640)
        views = self._station.views()
        if not 1 <= camera <= len(views):
            raise _Refusal(404, f"there is no camera {camera}")
        if (view := views[camera - 1]) is None:
            raise _Refusal(503, f"camera {camera} has no frame yet")
        if not self._snapshots.take(time.monotonic()):
            raise _Refusal(429, "too many snapshots")
        return await asyncio.wrap_future(self._painter.submit(snapshot, view, self._station.robot, width_px))

    async def _logs(self, request: web.BaseRequest) -> tuple[str, bytes]:
        folder, robot = self._station.log_dir, self._station.robot.number
        if folder is None:
            raise _Refusal(404, "it keeps no logs; run it with --log-dir")
        try:
            if request.path == "/v1/logs":
                entries = await asyncio.wrap_future(self._reader.submit(list_logs, folder, robot))
                return _JSON, msgspec.json.encode(entries)
            name = request.path.removeprefix("/v1/logs/")
            if not place_of(name, robot):
                raise _Refusal(404, "no such log")
            offset, length = _number(request, "offset", 0), _number(request, "length", limits.PIECE_BYTES)
            reading = self._reader.submit(_read_piece, folder / name, offset, min(length, limits.PIECE_BYTES))
            return "application/octet-stream", await asyncio.wrap_future(reading)
        except OSError as error:
            status = 404 if isinstance(error, FileNotFoundError) else 500
            raise _Refusal(status, f"cannot read its logs: {error.strerror}") from error


def _number(request: web.BaseRequest, name: str, default: int) -> int:
    text = request.query.get(name, str(default))
    if not re.fullmatch("[0-9]{1,14}", text):
        raise _Refusal(400, f"{name} must be a whole number")
    return int(text)


def _read_piece(path: Path, offset: int, length: int) -> bytes:
    if path.is_symlink() or not path.is_file():
        raise _Refusal(404, "no such log")
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW)) as file:
        return os.pread(file.fileno(), length, offset)
