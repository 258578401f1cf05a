"""The compiled firmware as a Board. `Terminal(AvrBoard(drive))` puts it on a pseudo-terminal."""

import struct
import subprocess
import threading
from contextlib import suppress
from enum import IntEnum

from msgspec import Struct

from firmware_bridge.settings import Drive
from firmware_bridge.wheels import Wheels, counts_per_m
from sim.avr.build import built

# As in bench.c.
_REQUEST = struct.Struct("=dII")
_REPLY = struct.Struct("=6dQ")


class Motor(Struct, frozen=True):
    """A gear motor with its share of the robot. It sticks until given half as much again as its friction."""

    top_speed_mps: float = 0.6
    lag_s: float = 0.06
    friction_duty: float = 0.08


class Fault(IntEnum):
    NONE = 0
    HANG = 1  # the program spins with interrupts off
    RESET = 2


class AvrBoard:
    """simavr runs in a child process, in step with the times given to `exchange`."""

    def __init__(self, drive: Drive, motor: Motor | None = None) -> None:
        motor = motor or Motor()
        self.pwm: tuple[float, ...] = (0.0, 0.0)  # -1 to 1, left then right
        self.wheels_mps: Wheels = (0.0, 0.0)
        self.travel_m: Wheels = (0.0, 0.0)
        self._started_s: float | None = None
        self._fault = Fault.NONE
        self._lock = threading.Lock()
        arguments = (*built(), counts_per_m(drive), motor.top_speed_mps, motor.lag_s, motor.friction_duty)
        # In a session of its own, so that Ctrl-C leaves it running while the hosts send their stops.
        self._bench = subprocess.Popen(
            list(map(str, arguments)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )

    def exchange(self, data: bytes, now_s: float) -> bytes:
        requests, replies = self._bench.stdin, self._bench.stdout
        assert requests and replies
        with self._lock:
            if self._started_s is None:
                self._started_s = now_s
            fault, self._fault = self._fault, Fault.NONE
            requests.write(_REQUEST.pack(now_s - self._started_s, fault, len(data)) + data)
            requests.flush()
            reply = replies.read(_REPLY.size)
            if len(reply) < _REPLY.size:
                raise ChildProcessError(f"simavr ended with status {self._bench.wait()}")
            *state, length = _REPLY.unpack(reply)
            self.pwm, self.wheels_mps, self.travel_m = tuple(state[:2]), tuple(state[2:4]), tuple(state[4:])
            return replies.read(length)

    def inject(self, fault: Fault) -> None:
        """Takes effect at the next exchange."""
        with self._lock:
            self._fault = fault

    def close(self) -> None:
        # Leaving the block closes its input, which ends it. The pipe is broken only if it has ended already.
        with self._lock, suppress(BrokenPipeError), self._bench:
            pass
