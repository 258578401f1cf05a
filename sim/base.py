"""A wheeled base on the floor."""

import cmath
import math

from firmware_bridge.motors import STOP, Twist
from firmware_bridge.settings import Drive
from firmware_bridge.wheels import to_twist, to_wheels
from onboard.ring.tables import Sim


class Base:
    def __init__(self, drive: Drive, errors: Sim, x_m: float, y_m: float, heading_rad: float) -> None:
        self._drive, self._errors = drive, errors
        self.place = complex(x_m, y_m)
        self.heading_rad = heading_rad
        self.grip = 1.0  # the share of the wheels' motion that moves the robot
        self._wanted, self._lag_s = STOP, errors.motor_lag_s
        self._velocity, self._turn_radps = 0j, 0.0

    def drive(self, twist: Twist) -> None:
        """A command, which the wheels follow with their lag and their errors."""
        errors = self._errors
        if errors.dead_zone_mps:
            wheels = to_wheels(self._drive, twist)
            twist = to_twist(self._drive, tuple(w if abs(w) >= errors.dead_zone_mps else 0.0 for w in wheels))
        scale = 1 + errors.wheel_error
        left_mps = twist.left_mps if self._drive.kind == "mecanum" else 0.0
        turn_radps = twist.turn_radps / (1 + errors.track_error)
        self._wanted = Twist(twist.forward_mps * scale, left_mps * scale, turn_radps * scale)
        self._lag_s = errors.motor_lag_s

    def move(self, twist: Twist) -> None:
        """A motion that was measured on wheels outside the simulator, taken as it is."""
        self._wanted, self._lag_s = twist, 0.0

    def advance(self, dt_s: float) -> None:
        # The exact solution of a first-order lag: what is left of the difference at the end, and on average.
        left = math.exp(-dt_s / self._lag_s) if self._lag_s else 0.0
        mean = (1 - left) * self._lag_s / dt_s
        velocity, turn_radps = (
            complex(self._wanted.forward_mps, self._wanted.left_mps),
            self._wanted.turn_radps,
        )
        turn_rad = (turn_radps + (self._turn_radps - turn_radps) * mean) * dt_s * self.grip
        along = cmath.rect(dt_s * self.grip, self.heading_rad + turn_rad / 2)
        self.place += (velocity + (self._velocity - velocity) * mean) * along
        self.heading_rad += turn_rad
        self._velocity = velocity + (self._velocity - velocity) * left
        self._turn_radps = turn_radps + (self._turn_radps - turn_radps) * left
