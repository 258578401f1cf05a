"""One turn of the control loop, and those who are told of it."""

from typing import Protocol

from msgspec import Struct

from onboard.control.messages import Command, Inputs, Wish


class Timing(Struct, frozen=True):
    late_s: float = 0.0  # from the tick's deadline to its start
    vision_s: float = 0.0  # the slowest camera's work on its newest frame
    control_s: float = 0.0
    motors_s: float = 0.0


class Tick(Struct, frozen=True):
    inputs: Inputs
    command: Command
    timing: Timing = Timing()


class Watcher(Protocol):
    def write(self, tick: Tick) -> None:
        """Called from the loop after the wheels have their command. Never blocks and never raises."""

    def close(self) -> None: ...


class Operator(Protocol):
    def wish(self) -> Wish: ...
