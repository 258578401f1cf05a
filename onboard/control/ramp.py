"""Limits on acceleration and turn rate, and pulses for wheels that will not crawl."""

import math

from msgspec import Struct

from firmware_bridge.motors import STOP, Twist
from firmware_bridge.settings import Drive


class Ramp(Struct):
    twist: Twist = STOP  # the last command, before any pulsing
    owed: float = 0.0  # of a pulse

    def towards(
        self, velocity: complex, turn_radps: float, drive: Drive, dt_s: float
    ) -> tuple[complex, float]:
        last = complex(self.twist.forward_mps, self.twist.left_mps)
        most_mps = drive.max_accel_mps2 * dt_s
        if abs(velocity - last) > most_mps:
            velocity = last + (velocity - last) * most_mps / abs(velocity - last)
        most_radps, top_radps = most_mps / (drive.track_m / 2), math.radians(drive.max_turn_dps)
        turn_radps = min(
            max(turn_radps, self.twist.turn_radps - most_radps), self.twist.turn_radps + most_radps
        )
        return velocity, min(max(turn_radps, -top_radps), top_radps)

    def send(self, twist: Twist, creep_mps: float, drive: Drive) -> Twist:
        """`twist`, or if its wheels would be under `creep_mps`, pulses of that speed with its mean."""
        self.twist = twist
        wheel_mps = abs(twist.forward_mps) + abs(twist.left_mps) + abs(twist.turn_radps) * drive.track_m / 2
        creep_mps = min(
            creep_mps, drive.max_speed_mps / 3, math.radians(drive.max_turn_dps) * drive.track_m / 2
        )
        if not 0 < wheel_mps < creep_mps:
            return twist
        self.owed += wheel_mps / creep_mps
        if self.owed < 1:
            return STOP
        self.owed -= 1
        boost = creep_mps / wheel_mps
        return Twist(twist.forward_mps * boost, twist.left_mps * boost, twist.turn_radps * boost)
