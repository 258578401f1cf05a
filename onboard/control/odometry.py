"""Where the robot's own commands have taken it. Good for seconds, which is all that it is used for."""

import cmath
import math

from msgspec import Struct

from firmware_bridge.motors import Twist

# Longer than any frame that is still acted on is old.
HISTORY_S = 1.0


class Odometry(Struct):
    """Poses are in a frame of its own, fixed to the floor where the controller started."""

    x_m: float = 0.0
    y_m: float = 0.0
    heading_rad: float = 0.0  # not wrapped
    forward_mps: float = 0.0
    left_mps: float = 0.0
    turn_radps: float = 0.0
    history: list[tuple[float, float, float, float]] = []  # time, x, y, heading

    def advance(self, now_s: float, dt_s: float, command: Twist, lag_s: float) -> None:
        follow = 1 - math.exp(-dt_s / lag_s) if lag_s else 1.0
        self.forward_mps += (command.forward_mps - self.forward_mps) * follow
        self.left_mps += (command.left_mps - self.left_mps) * follow
        self.turn_radps += (command.turn_radps - self.turn_radps) * follow
        turn = self.turn_radps * dt_s
        move = complex(self.forward_mps, self.left_mps) * cmath.rect(dt_s, self.heading_rad + turn / 2)
        self.x_m += move.real
        self.y_m += move.imag
        self.heading_rad += turn
        if dt_s > 0 or not self.history:
            self.history.append((now_s, self.x_m, self.y_m, self.heading_rad))
        while self.history[0][0] < now_s - HISTORY_S and len(self.history) > 1:
            del self.history[0]

    def to_floor(self, point: complex, time_s: float) -> complex:
        """A point that was seen in the body frame at `time_s`."""
        after = before = self.history[-1]
        for before in reversed(self.history):
            if before[0] <= time_s:
                break
            after = before
        share = (time_s - before[0]) / (after[0] - before[0]) if after[0] > before[0] else 0.0
        origin = complex(
            before[1] + (after[1] - before[1]) * share, before[2] + (after[2] - before[2]) * share
        )
        return origin + point * cmath.rect(1, before[3] + (after[3] - before[3]) * share)

    def to_body(self, x_m: float, y_m: float) -> complex:
        return complex(x_m - self.x_m, y_m - self.y_m) * cmath.rect(1, -self.heading_rad)
