"""What every emulated board has: bytes in, bytes out, time as an input, and wheels."""

import math
from abc import ABC, abstractmethod
from typing import Protocol

from firmware_bridge.settings import Drive
from firmware_bridge.wheels import Wheels, wheel_names

BATTERY_V = 12.1


class Board(Protocol):
    wheels_mps: Wheels  # as `firmware_bridge.wheels.to_twist` takes them
    travel_m: Wheels  # of each rim since the start, signed

    def exchange(self, data: bytes, now_s: float) -> bytes:
        """Run until `now_s`, then take `data`. Returns what the board has said. Call it every few ms."""


class Emulator(ABC):
    """A Board whose wheels take up a command at once. The simulator adds the motors' lag."""

    def __init__(self, drive: Drive, timeout_s: float) -> None:
        self.drive = drive
        self.timeout_s = timeout_s
        self.wheels_mps: Wheels = (0.0,) * len(wheel_names(drive))
        self.travel_m = self.wheels_mps
        self.now_s = -math.inf
        self.fed_s = -math.inf  # when the timeout last began anew

    def exchange(self, data: bytes, now_s: float) -> bytes:
        if any(self.wheels_mps):
            driven_s = max(min(now_s, self.fed_s + self.timeout_s) - self.now_s, 0.0)
            pairs = zip(self.travel_m, self.wheels_mps, strict=True)
            self.travel_m = tuple(travel + speed * driven_s for travel, speed in pairs)
            if now_s >= self.fed_s + self.timeout_s:
                self.time_out()
        self.now_s = now_s
        return self.answer(data)

    def time_out(self) -> None:
        self.wheels_mps = (0.0,) * len(self.wheels_mps)

    def sense(self, wheels: Wheels) -> Wheels:
        """What the encoders make of the wheels' speed or travel. Override it to miswire them."""
        return wheels

    @abstractmethod
    def answer(self, data: bytes) -> bytes:
        """Obey `data`, and return the replies and any reports that are due."""
