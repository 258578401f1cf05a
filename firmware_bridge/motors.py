"""What the control loop knows of a motor controller."""

from typing import Protocol

from msgspec import Struct


class Twist(Struct, frozen=True):
    """A velocity in the body frame. Turning is counter-clockwise, seen from above."""

    forward_mps: float = 0.0
    left_mps: float = 0.0
    turn_radps: float = 0.0


STOP = Twist()


class Feedback(Struct, frozen=True, omit_defaults=True):
    problem: str = ""  # why the wheels cannot be driven, and the fix; empty when they can
    twist: Twist | None = None  # from measured wheel speeds, where the board reports them
    battery_v: float | None = None
    warning: str = ""  # worth telling the user once, but no reason to stop
    connecting: bool = False  # the problem is only that the board's first answer is not yet due


class MotorError(Exception):
    """The settings or the port rule out driving. The message names the cause and the fix."""


class Motors(Protocol):
    def drive(self, twist: Twist) -> None:
        """Make `twist` the newest command. Never blocks and never raises."""

    def feedback(self) -> Feedback:
        """The newest news from the board. Never blocks and never raises."""

    def close(self) -> None:
        """Stop the wheels, then let go of the port."""
