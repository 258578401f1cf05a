"""A Waveshare base, with either of its two firmwares."""

import json
import math
from typing import Literal

import msgspec

from firmware_bridge.codecs.codec import Splitter
from firmware_bridge.emulators.board import BATTERY_V, Emulator
from firmware_bridge.settings import Drive


class _Command(msgspec.Struct):
    T: int
    L: float | None = None
    R: float | None = None
    cmd: int | None = None


class WaveshareBoard(Emulator):
    def __init__(
        self, drive: Drive, firmware: Literal["ros", "general"] = "ros", encoders: bool = True
    ) -> None:
        super().__init__(drive, timeout_s=3.0)
        self._ros = firmware == "ros"
        self._encoders = encoders
        self._echo, self._stream = not self._ros, self._ros
        self._interval_s = 0.05 if self._ros else 0.0
        self._reported_s = -math.inf
        self._lines = Splitter(b"\n", limit=512)

    def answer(self, data: bytes) -> bytes:
        said = b""
        for text in self._lines.feed(data):
            try:
                command = msgspec.json.decode(text, type=_Command)
            except (msgspec.DecodeError, UnicodeDecodeError):
                continue  # as the board does
            said += text + b"\n" if self._echo else b""
            said += self._obey(command)
        if self._stream and self.now_s - self._reported_s >= self._interval_s:
            self._reported_s = self.now_s
            said += self._report()
        return said

    def _obey(self, command: _Command) -> bytes:
        match command:
            case _Command(T=1, L=float(left), R=float(right)):
                self.fed_s = self.now_s
                if not self._encoders:
                    self.wheels_mps = tuple(min(max(round(v * 512), -255), 255) / 512 for v in (left, right))
                elif max(abs(left), abs(right)) <= 2:
                    self.wheels_mps = (left, right)
            case _Command(T=130):
                return self._report()
            case _Command(T=131, cmd=int(value)):
                self._stream = bool(value)
            case _Command(T=136, cmd=int(value)):
                self.timeout_s = value / 1000
            case _Command(T=142, cmd=int(value)):
                self._interval_s = value / 1000
            case _Command(T=143, cmd=int(value)):
                self._echo = bool(value)
        return b""

    def _report(self) -> bytes:
        left, right = (
            self.sense(self.wheels_mps) if self._encoders else (round(v * 512) for v in self.wheels_mps)
        )
        report = {"T": 1001, "L": left, "R": right, "v": round(BATTERY_V * 100) if self._ros else BATTERY_V}
        return json.dumps(report, separators=(",", ":")).encode() + b"\r\n"
